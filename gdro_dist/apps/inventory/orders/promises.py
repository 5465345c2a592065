"""What orders.csv promises beside each order, corrected by what happened in the periods that were played."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from gdro_dist.calibration.ceilings import Scores

CEILING_LEVEL = 0.9
_SLOW = 1.0  # units a period, below which a product is a slow seller
_PRIOR_EVENTS, _KEPT_SCORES = 3.0, 999


@dataclass(frozen=True)
class OrderRisk:
    """Under the model, for each order: the chance of a stock-out, the cost's mean and spread, and the mean demand."""

    chance: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    demand: np.ndarray

    def odds(self) -> np.ndarray:
        return logit(self.chance.clip(2e-3, 1 - 2e-3))


@dataclass(frozen=True)
class Promises:
    shifts: list[float]  # of the log odds of a stock-out, for other products and for slow sellers
    scores: list[float]
    least_spread: float

    @classmethod
    def fitted(cls, risk: OrderRisk, cost: np.ndarray, ran_out: np.ndarray) -> "Promises":
        def shift(rows: np.ndarray) -> float:
            odds, count = risk.odds()[rows], ran_out[rows].sum()
            if not len(odds):
                return 0.0
            expected = expit(odds).sum()
            wanted = expected + (count - expected) * expected / (expected + _PRIOR_EVENTS)
            return brentq(lambda by: expit(odds + by).sum() - np.clip(wanted, 1e-6, len(odds) - 1e-6), -40, 40)

        scores = Scores.of(cost, risk.mean, risk.spread)
        kept = np.sort(scores.values)[
            np.linspace(0, len(scores.values) - 1, min(_KEPT_SCORES, len(scores.values))).astype(int)
        ]
        shifts = [shift(np.isfinite(cost) & ((risk.demand < _SLOW) == slow)) for slow in (False, True)]
        return cls(shifts, kept.round(4).tolist(), scores.least_spread)

    def columns(self, risk: OrderRisk) -> dict[str, np.ndarray]:
        chance = expit(risk.odds() + np.array(self.shifts)[(risk.demand < _SLOW).astype(int)])
        found = {"stockout_probability": chance}
        if len(self.scores) >= CEILING_LEVEL / (1 - CEILING_LEVEL):
            ceiling = Scores(np.array(self.scores), self.least_spread).ceiling(risk.mean, risk.spread, CEILING_LEVEL)
            found["cost_ceiling"] = ceiling.clip(0)
        return found
