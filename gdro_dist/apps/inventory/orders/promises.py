"""What orders.csv promises beside each order, corrected by what happened in the periods that were played."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

from gdro_dist.calibration.ceilings import Scores

CEILING_LEVEL = 0.9
_SLOW = 1.0  # units a period, below which a product is a slow seller
_PRIOR_EVENTS, _KEPT_SCORES = 3.0, 999
_LEAST_SLOPE = 0.2  # so that more stock always lowers the stated chance


@dataclass(frozen=True)
class OrderRisk:
    """Under the model, for each order: the chance of a stock-out, the cost's mean and spread, and the mean demand."""

    chance: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    demand: np.ndarray
    headroom: np.ndarray  # the stock beyond the mean demand that it must meet, in standard deviations of that demand

    def odds(self) -> np.ndarray:
        return logit(self.chance.clip(2e-3, 1 - 2e-3))


def _platt_scaling(odds: np.ndarray, slow: np.ndarray, ran_out: np.ndarray) -> tuple[list[float], float]:
    """The shifts and the slope with which expit(shift + slope · odds) best predicts `ran_out`; all are [N].

    A model's low chances are too low and its high ones too high, which a shift alone cannot mend. The prior is worth
    a few stock-outs, and is for no correction.
    """
    if not len(odds):
        return [0.0, 0.0], 1.0
    centre = np.average(odds, weights=expit(odds))
    terms = np.stack([~slow, slow, odds - centre], 1)

    def misfit(by: np.ndarray) -> tuple[float, np.ndarray]:
        corrected = odds + terms @ by
        value = _PRIOR_EVENTS * by @ by / 2 - log_expit(np.where(ran_out, corrected, -corrected)).sum()
        return value, _PRIOR_EVENTS * by + (expit(corrected) - ran_out) @ terms

    by = minimize(misfit, np.zeros(3), jac=True, bounds=[(None, None), (None, None), (_LEAST_SLOPE - 1, None)]).x
    return (by[:2] - by[2] * centre).tolist(), float(1 + by[2])


@dataclass(frozen=True)
class Promises:
    shifts: list[float]  # of the log odds of a stock-out, for other products and for slow sellers
    scores: list[float]
    least_spread: float
    slope: float = 1.0  # of those log odds

    @classmethod
    def fitted(cls, risk: OrderRisk, cost: np.ndarray, ran_out: np.ndarray) -> "Promises":
        scores = Scores.of(cost, risk.mean, risk.spread)
        places = np.linspace(0, len(scores.values) - 1, min(_KEPT_SCORES, len(scores.values)))
        kept = np.sort(scores.values)[places.astype(int)]
        known = np.isfinite(cost)
        shifts, slope = _platt_scaling(risk.odds()[known], risk.demand[known] < _SLOW, ran_out[known])
        return cls(shifts, kept.round(4).tolist(), scores.least_spread, slope)

    def columns(self, risk: OrderRisk) -> dict[str, np.ndarray]:
        chance = expit(self.slope * risk.odds() + np.array(self.shifts)[(risk.demand < _SLOW).astype(int)])
        # Cantelli's bound, since the samples cannot tell ample stock from a product that the model has given up on.
        columns = {"stockout_probability": np.minimum(chance, 1 / (1 + risk.headroom.clip(0) ** 2))}
        if len(self.scores) >= CEILING_LEVEL / (1 - CEILING_LEVEL):
            ceiling = Scores(np.array(self.scores), self.least_spread).ceiling(risk.mean, risk.spread, CEILING_LEVEL)
            columns["cost_ceiling"] = ceiling.clip(0)
        return columns
