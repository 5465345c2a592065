"""Choosing among calibrated methods on validation: the simplest that the best does not beat by more than noise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gdro_dist.calibration.criterion import Criterion
from gdro_dist.core.estimates import cvar_terms, standard_error

_LEAST_CAUTION = 0.5  # standard errors


@dataclass(frozen=True)
class Contender:
    label: str
    complexity: tuple[int, ...]  # lower is simpler
    costs: pd.Series  # realized on validation, indexed by block, context and draw
    tracks: bool = False


@dataclass(frozen=True)
class Recommendation:
    label: str
    why: str
    table: pd.DataFrame  # a row per contender, the simplest first


def _share(gap: float, size: float) -> str:
    return f"{gap / abs(size):.1%}" if size else f"{gap:.3g}"


def recommend(contenders: list[Contender], criterion: Criterion) -> Recommendation:
    ranked = sorted(contenders, key=lambda each: each.complexity)
    terms = pd.concat({each.label: each.costs for each in ranked}, axis=1, join="inner")
    terms = terms.loc[:, np.isfinite(terms).all()] if np.isfinite(terms).all().any() else terms.fillna(0)
    if criterion.objective == "cvar":
        terms = terms.apply(lambda costs: cvar_terms(costs.to_numpy(), criterion.cvar_level))
    objective, blocks = terms.mean(), terms.index.get_level_values(0).to_numpy()
    best, measure = objective.idxmin(), "CVaR" if criterion.objective == "cvar" else "mean cost"
    noise = terms.apply(lambda own: standard_error((own - terms[best]).to_numpy(), blocks))
    above = objective - objective[best]
    is_beaten = above > max(criterion.caution, _LEAST_CAUTION) * noise
    label = (~is_beaten).idxmax()
    simpler = objective.iloc[: objective.index.get_loc(label)]
    if label != best:
        gap = _share(above[label], objective[best])
        why = f"it is the simplest method whose {measure} on validation was within noise of the lowest"
        why += f", at {gap} above {best}'s"
    elif len(simpler):
        gap = _share(simpler.min() - objective[label], simpler.min())
        why = f"its {measure} on validation was {gap} below that of {simpler.idxmin()}, the best simpler method"
        why += ", which is more than noise"
    else:
        why = f"it is the simplest method, and none had a lower {measure} on validation"
    tracked = [each.label for each in ranked if each.tracks and not is_beaten.get(each.label, True)]
    if tracked and label not in tracked:
        why += f". If the world may change, take {tracked[0]}, which did as well and follows a drift"
    columns = {"objective": objective, "above_the_lowest": above, "standard_error": noise}
    table = pd.DataFrame(columns).assign(beaten=is_beaten.map({True: "yes", False: "no"}))
    return Recommendation(label, f"We recommend {label}: {why}.", table.rename_axis("method").reset_index())
