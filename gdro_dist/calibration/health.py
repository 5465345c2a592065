"""An alarm for when the model's errors stop looking like those of its calibration.

Each new error is ranked among the earlier ones. While the errors are exchangeable, those ranks are uniform. A
Shiryaev–Roberts sum of bets against that then needs, on average, at least its threshold's number of outcomes to reach
that threshold (Vovk, 2021; Shin, Ramdas and Rinaldo, 2023).

Half of the stake is on the whole outcome, and half on its coordinates, each by itself. So a coordinate that is never
recorded hides nothing, and an alarm can say where the change is.
"""

from dataclasses import dataclass, field

import numpy as np

OUTCOMES_PER_FALSE_ALARM = 2000
RECENT = 60  # outcomes, which an alarm and the other figures are for
STRAY = "lie far outside those of the calibration"
_BETS = np.array([[0.2], [0.5]])  # κ of the bet κ · p^(κ − 1): one for a collapse, and one for a creep
_MOST_KEPT, _MOST_NUMBERS = 2000, 200_000  # errors, and numbers in them all
_CAUSES = (
    "lie further from the model's forecasts",
    "lie above the model's forecasts",
    "lie below the model's forecasts",
)


def _statistics(errors: np.ndarray) -> np.ndarray:
    """[N, 3 + 2D] of errors [N, D]: the mean square, the mean and minus that; then each error, and minus each."""
    mean = errors.mean(1, keepdims=True)
    return np.hstack([np.square(errors).mean(1, keepdims=True), mean, -mean, errors, -errors]).astype(np.float32)


@dataclass
class DriftAlarm:
    """Errors are in the frozen model's standard deviations, and NaN where unknown. No array is changed in place."""

    past: np.ndarray = field(default_factory=lambda: np.zeros((0, len(_CAUSES)), np.float32))  # of `_statistics`
    sums: np.ndarray = field(default_factory=lambda: np.zeros((len(_BETS), len(_CAUSES))))
    cause: str | None = None  # of the last alarm
    coordinate: int | None = None  # that had changed most by then
    since: int = 0  # outcomes since then

    def remember(self, errors: np.ndarray) -> None:
        """Errors [N, D] to rank later ones among."""
        statistics = _statistics(errors)
        if more := statistics.shape[1] - self.past.shape[1]:  # the first errors tell how many coordinates there are
            self.past = np.pad(self.past, ((0, 0), (0, more)), constant_values=np.nan)
            self.sums = np.pad(self.sums, ((0, 0), (0, more)))
        kept = min(_MOST_KEPT, max(_MOST_NUMBERS // statistics.shape[1], RECENT))
        self.past = np.vstack([self.past, statistics])[-kept:]

    def watch(self, error: np.ndarray) -> None:
        """One outcome's error [D]."""
        self.remember(error[None])
        is_known, self.since = ~np.isnan(self.past[-1]), self.since + 1
        ranks = (self.past >= self.past[-1]).sum(0).clip(1) / (~np.isnan(self.past)).sum(0).clip(1)
        self.sums = np.where(is_known, (1 + self.sums) * _BETS * ranks ** (_BETS - 1), self.sums)

        whole, parts = np.split(self.sums.mean(0), [len(_CAUSES)])
        if (whole.mean() + parts.mean()) / 2 < OUTCOMES_PER_FALSE_ALARM:
            return
        sides = parts.reshape(2, -1)
        self.coordinate = int(sides.sum(0).argmax())
        above, below = whole[1:] + sides.sum(1)
        has_one_side = max(above, below) > max(100 * min(above, below), whole[0] / 100)
        self.cause = _CAUSES[0 if not has_one_side else 1 if above > below else 2]
        self.sums, self.since = 0 * self.sums, 0

    @property
    def is_raised(self) -> bool:
        return self.cause is not None and self.since < RECENT


@dataclass(frozen=True, repr=False)
class Health:
    """A policy's record over its last 60 outcomes. It prints as a few sentences.

    alarm: the world has left what was calibrated.
    cause: of the alarm, in words.
    coverage: the share of the costs that stayed under their ceilings.
    level: the share that should.
    drift: the frozen model's mean error, in its own standard deviations.
    cost: the mean realized cost.
    nominal_cost: of the frozen model's own decisions.
    coordinate: the outcome's column, or the context's, that the alarm is most about.

    >>> policy = gd.Policy(problem, model, gd.Nominal())
    >>> policy.health().alarm
    False
    """

    outcomes: int  # those that are known only in part count too, but have no cost
    alarm: bool
    cause: str | None
    coverage: float
    level: float
    drift: float
    cost: float
    nominal_cost: float
    coordinate: str | None = None

    def __repr__(self) -> str:
        if not (self.outcomes or self.alarm):
            return "No outcome has been observed yet."
        verdict = "No change in the model's errors has been detected."
        if self.alarm:
            where = "" if self.coordinate is None else f", most of all in {self.coordinate}"
            subject = "the latest contexts" if self.cause == STRAY else "outcomes now"
            verdict = f"The world has left what was calibrated: {subject} {self.cause}{where}."
            verdict += " Check the inputs." if self.cause == STRAY else " Retrain and calibrate again."
        if not self.outcomes:
            return verdict
        text = (
            f"{verdict} In a steady world, a false alarm comes at most once in {OUTCOMES_PER_FALSE_ALARM:,} outcomes "
            f"on average.\nOver the last {self.outcomes} outcomes, the model was off by {self.drift:+.2f} standard "
            "deviations."
        )
        if np.isnan(self.cost):
            return f"{text} None of them is complete, so there are no costs."
        return (
            f"{text} {self.coverage:.0%} of the costs stayed under the {self.level:.0%} ceiling. The mean cost was "
            f"{self.cost:.4g}, against {self.nominal_cost:.4g} for the nominal decision."
        )
