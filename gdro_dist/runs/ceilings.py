"""The ceilings of a tuned run: each method's validation scores, and the column that they give its results."""

import collections

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gdro_dist.calibration.ceilings import AdaptiveCeiling, Promise, Scores
from gdro_dist.experiments.metrics import cost_draws
from gdro_dist.runs.store import Store

_FILE = "validation/scores.json"


def save_scores(store: Store, scores: dict[str, Scores]) -> None:
    parts = {label: (score.least_spread, score.values, score.radii) for label, score in scores.items()}
    store.write_json(_FILE, {label: [np.asarray(part).tolist() for part in arrays] for label, arrays in parts.items()})


def saved_scores(store: Store) -> dict[str, Scores]:
    """Formats 2 and 3 kept no radii."""
    saved = (store.read_json(_FILE) or {}).items()
    return {
        label: Scores(np.array(values), least, *map(np.array, radii))
        for label, (least, values, *radii) in saved
        if values
    }


class Ceilings:
    """With a `delay`, the contexts come in time order, and the ceilings adapt as their costs become known."""

    def __init__(self, store: Store, level: float, delay: int | None) -> None:
        self.scores, self.level, self.delay = saved_scores(store), level, delay
        self.adaptive = {label: AdaptiveCeiling.after(score, level, delay or 0) for label, score in self.scores.items()}
        self.waiting = {label: collections.deque[tuple[Promise, float]]() for label in self.scores}

    def _next(self, label: str, cost: float, *moments: float) -> float:
        """The rows come a table at a time, so the costs that are not yet known wait here."""
        ceiling, waiting = self.adaptive[label], self.waiting[label]
        waiting.append((promise := ceiling.promise(*moments), cost))
        if len(waiting) > ceiling.lag:
            ceiling.learn(*waiting.popleft())
        return promise.ceiling

    def added_to(self, table: pa.Table) -> pa.Table:
        """With `ceiling`, and `under_ceiling`: the share of each context's realized costs that kept to it."""
        if not self.scores or "loss_spread" not in table.column_names:
            return table
        # Up to format 4 there was no audit, so the nominal loss was the claimed one.
        means = [table[name] for name in ("claimed_nominal_loss", "nominal_loss") if name in table.column_names]
        cost, *moments = (
            part.to_numpy() for part in (table["cost"], pc.coalesce(*means), table["loss_spread"], table["radius"])
        )
        methods, ceiling = table["method"].to_pandas(), np.full(len(table), np.nan)
        for label, scores in self.scores.items():
            rows = (methods == label).to_numpy()
            mean, spread, radii = (column[rows] for column in moments)
            if self.delay is None:
                ceiling[rows] = scores.ceiling(mean, spread, self.level, radii)
            else:
                ceiling[rows] = [self._next(label, *row) for row in zip(cost[rows], mean, spread, radii)]
        under = np.where(np.isnan(ceiling), np.nan, (cost_draws(table) <= ceiling[:, None]).mean(1))
        return table.append_column("ceiling", pa.array(ceiling)).append_column("under_ceiling", pa.array(under))
