"""The ceilings of a tuned run: each method's validation scores, and the column that they give its results."""

import numpy as np
import pyarrow as pa

from gdro_dist.calibration.ceilings import AdaptiveCeiling, Scores
from gdro_dist.runs.store import Store

_FILE = "validation/scores.json"


def save_scores(store: Store, scores: dict[str, Scores]) -> None:
    store.write_json(_FILE, {label: [own.least_spread, own.values.tolist()] for label, own in scores.items()})


class Ceilings:
    """With a `delay`, the contexts come in time order, and the ceilings adapt as their costs become known."""

    def __init__(self, store: Store, level: float, delay: int | None) -> None:
        saved, self.level = store.read_json(_FILE) or {}, level
        self.scores = {label: Scores(np.array(values), least) for label, (least, values) in saved.items() if values}
        self.adaptive = (
            {} if delay is None else {k: AdaptiveCeiling(level, delay, own) for k, own in self.scores.items()}
        )

    def added_to(self, table: pa.Table) -> pa.Table:
        """With `ceiling`, and `under_ceiling`: the share of each context's realized costs that kept to it."""
        if not self.scores or "loss_spread" not in table.column_names:
            return table
        cost, mean, spread = (table[name].to_numpy() for name in ("cost", "nominal_loss", "loss_spread"))
        methods, ceiling = table["method"].to_pandas(), np.full(len(table), np.nan)
        for label, scores in self.scores.items():
            rows = (methods == label).to_numpy()
            if label in self.adaptive:
                ceiling[rows] = self.adaptive[label].follow(cost[rows], mean[rows], spread[rows])
            else:
                ceiling[rows] = scores.ceiling(mean[rows], spread[rows], self.level)
        has_draws = "cost_draws" in table.column_names
        costs = (
            table["cost_draws"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
            if has_draws
            else cost[:, None]
        )
        under = np.where(np.isnan(ceiling), np.nan, (costs <= ceiling[:, None]).mean(1))
        return table.append_column("ceiling", pa.array(ceiling)).append_column("under_ceiling", pa.array(under))
