"""Choosing among calibrated methods on validation: the simplest that is within a standard error of the best."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gdro_dist.calibration.criterion import Criterion
from gdro_dist.core.estimates import cvar_terms, mean_interval, standard_error

_LEAST_CAUTION = 0.5  # standard errors
_MEASURES = {"cvar": "CVaR", "mean": "mean cost", "coverage": "mean cost"}


@dataclass(frozen=True)
class Contender:
    label: str
    complexity: tuple[int, ...]  # lower is simpler
    costs: pd.Series  # realized on validation, indexed by block, context and draw
    tracks: bool = False
    trials: int = 1  # among which its setting was the best


@dataclass(frozen=True)
class Recommendation:
    label: str
    why: str
    table: pd.DataFrame  # a row per contender, the simplest first


def _share(gap: float, size: float) -> str:
    return f"{gap / abs(size):.1%}" if size else f"{gap:.3g}"


def across_seeds(tables: list[pd.DataFrame], criterion: Criterion) -> Recommendation:
    """From each seed's table of a `Recommendation`, among the methods that all seeds calibrated.

    A method that a seed left out had radius 0 there, and so costs what its simplest does.
    """
    objectives = pd.DataFrame([table.set_index("method")["objective"] for table in tables]).reset_index(drop=True)
    objectives = objectives.apply(lambda row: row.fillna(row.dropna().iloc[0]), axis=1)
    if len(objectives) == 1:  # one seed shows no noise between seeds
        objectives = pd.concat([objectives] * 2, ignore_index=True)
    places = pd.concat([table.reset_index()[["method", "index"]] for table in tables]).groupby("method")["index"].max()
    listed = [Contender(str(label), (places[label],), costs) for label, costs in objectives.items()]
    return recommend(listed, criterion.model_copy(update={"objective": "objective over the seeds"}))


def recommend(contenders: list[Contender], criterion: Criterion, is_ordered: bool = False) -> Recommendation:
    """Where the contexts are ordered in time, a method that tracks wins a tie."""
    ranked = sorted(contenders, key=lambda entry: entry.complexity)
    terms = pd.concat({entry.label: entry.costs for entry in ranked}, axis=1, join="inner")
    terms = terms.loc[:, np.isfinite(terms).all()] if np.isfinite(terms).all().any() else terms.fillna(0)
    if criterion.judged_by == "cvar":
        terms = terms.apply(lambda costs: cvar_terms(costs.to_numpy(), criterion.cvar_level))
    objective, blocks = terms.mean(), terms.index.get_level_values(0).to_numpy()
    best, measure = objective.idxmin(), _MEASURES.get(criterion.judged_by, criterion.judged_by)
    noise = terms.apply(lambda term: standard_error((term - terms[best]).to_numpy(), blocks))
    above = objective - objective[best]
    is_beaten = above > max(criterion.caution, _LEAST_CAUTION) * noise
    label = simplest = (~is_beaten).idxmax()
    tracked = [entry.label for entry in ranked if entry.tracks and not is_beaten.get(entry.label, True)]
    simpler = objective.iloc[: objective.index.get_loc(label)]
    if is_ordered and tracked and simplest not in tracked:
        label, why = tracked[0], f"it tied with {simplest} on validation, and tracking wins a tie"
        why += ", because it costs almost nothing while the world stands still and saves much when it moves"
    elif label != best:
        why = f"it is the simplest method whose {measure} on validation was too near the lowest to choose between"
        why += f", at {_share(above[label], objective[best])} above {best}'s"
    elif len(simpler):
        gap, rival = _share(simpler.min() - objective[label], simpler.min()), simpler.idxmin()
        gains = (terms[rival] - terms[label]).to_numpy()
        low = mean_interval(gains, blocks, is_ordered=is_ordered, tries=sum(entry.trials for entry in ranked) - 1)[0]
        why = f"its {measure} on validation was {gap} below that of {rival}, the best simpler method"
        if low > 0:
            why += ", which is more than noise, even for the best of so many trials"
        else:
            why += ", which is enough to choose by, though within noise"
    else:
        why = f"it is the simplest method, and none had a lower {measure} on validation"
    if tracked and label not in tracked:
        why += f". If the world may change, take {tracked[0]}, which did as well and follows a drift"
    columns = {"objective": objective, "above_the_lowest": above, "standard_error": noise}
    table = pd.DataFrame(columns).assign(beaten=is_beaten.map({True: "yes", False: "no"}))
    return Recommendation(label, f"We recommend {label}: {why}.", table.rename_axis("method").reset_index())
