"""An alarm for when the model's errors stop looking like those of its calibration.

Each new error is ranked among all earlier ones. While the errors are exchangeable, those ranks are uniform. A
Shiryaev–Roberts sum of bets against that then needs, on average, at least its threshold's number of outcomes to reach
that threshold (Vovk, 2021; Shin, Ramdas and Rinaldo, 2023).
"""

from dataclasses import dataclass, field

import numpy as np

OUTCOMES_PER_FALSE_ALARM = 2000
RECENT = 60  # outcomes, which an alarm and the other figures are for
_BETS = np.array([[0.2], [0.5]])  # κ of the bet κ · p^(κ − 1): one for a collapse, and one for a creep
_MOST_KEPT = 5000
_CAUSES = (
    "lie further from the model's forecasts",
    "lie above the model's forecasts",
    "lie below the model's forecasts",
)


@dataclass
class DriftAlarm:
    errors: list[list[float]] = field(default_factory=list)  # each outcome's size of error, its mean, and minus that
    sums: np.ndarray = field(default_factory=lambda: np.zeros((len(_BETS), len(_CAUSES))))
    cause: str | None = None  # of the last alarm
    since: int = 0  # outcomes since then

    def remember(self, error: np.ndarray) -> None:
        """`error` [D] is in the frozen model's standard deviations."""
        mean = float(error.mean())
        self.errors = [*self.errors[1 - _MOST_KEPT :], [float(np.square(error).mean()), mean, -mean]]

    def watch(self, error: np.ndarray) -> None:
        self.remember(error)
        ranks = (np.array(self.errors) >= self.errors[-1]).mean(0)
        self.sums, self.since = (1 + self.sums) * _BETS * ranks ** (_BETS - 1), self.since + 1
        if self.sums.mean() >= OUTCOMES_PER_FALSE_ALARM:
            size, above, below = self.sums.sum(0)
            self.cause = _CAUSES[0 if max(above, below) < size / 100 else 1 if above > below else 2]
            self.sums, self.since = 0 * self.sums, 0

    @property
    def is_raised(self) -> bool:
        return self.cause is not None and self.since < RECENT


@dataclass(frozen=True, repr=False)
class Health:
    """A policy's record over its last 60 outcomes. It prints as a few sentences.

    >>> policy = gd.Policy(problem, model, gd.Nominal())
    >>> policy.health().alarm
    False
    """

    outcomes: int
    alarm: bool  # the world has left what was calibrated
    cause: str | None
    coverage: float  # the share of the costs that stayed under their ceilings
    level: float  # the share that should
    drift: float  # the frozen model's mean error, in its own standard deviations
    cost: float
    nominal_cost: float  # of the frozen model's own decisions

    def __repr__(self) -> str:
        if not self.outcomes:
            return "No outcome has been observed yet."
        verdict = "No change in the model's errors has been detected."
        if self.alarm:
            verdict = f"The world has left what was calibrated: outcomes now {self.cause}. Retrain and calibrate again."
        return (
            f"{verdict} In a steady world, a false alarm comes at most once in {OUTCOMES_PER_FALSE_ALARM:,} outcomes "
            f"on average.\nOver the last {self.outcomes} outcomes, {self.coverage:.0%} of the costs stayed under the "
            f"{self.level:.0%} ceiling, and the model was off by {self.drift:+.2f} standard deviations. The mean cost "
            f"was {self.cost:.4g}, against {self.nominal_cost:.4g} for the nominal decision."
        )
