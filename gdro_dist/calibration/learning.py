"""What a policy has learnt: its tracker, its ceiling and its alarm, as one pass over the ledger's rows gives them.

The pass starts where the calibration ended, and takes the rows in the ledger's order. So the result does not depend on
when an outcome came, or on whether it was once wrong. A changed row makes the pass start again, from a checkpoint if
the row is recent.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gdro_dist.calibration.ceilings import AdaptiveCeiling
from gdro_dist.calibration.clock import Clock
from gdro_dist.calibration.health import DriftAlarm
from gdro_dist.calibration.ledger import errors_in
from gdro_dist.calibration.tracking import Tracker

Reading = TypeVar("Reading")
_BEHIND = 24  # rows, besides the usual delay, by which the checkpoint trails the latest outcome


@dataclass
class Learnt:
    """After the ledger's first `position` rows.

    A forecast is judged as it stood when the decision was made, which is taken to be `ceiling.lag` outcomes ago.
    """

    tracker: Tracker | None
    ceiling: AdaptiveCeiling
    alarm: DriftAlarm = field(default_factory=DriftAlarm)
    candidates: list[Tensor] = field(default_factory=list)  # the tracker's, before each of the latest outcomes
    thresholds: list[list[float]] = field(default_factory=list)  # the ceiling's, likewise
    position: int = 0

    def copy(self) -> "Learnt":
        """No part changes an array or a list in place, so these can be shared."""
        return replace(self, **{name: copy.copy(getattr(self, name)) for name in ("tracker", "ceiling", "alarm")})

    def _learn(self, row: Any) -> None:
        error, kept = errors_in(row), self.ceiling.lag + 1
        if np.isfinite(error).any():
            self.alarm.watch(error)
            if self.tracker is not None:
                self.candidates = [*self.candidates, self.tracker.forecast(len(error))[1]][-kept:]
                self.tracker.learn(torch.tensor(row["quantiles"]).double(), torch.tensor(error), self.candidates[0])
        if row["stray"] < 0 and np.isfinite(row["scored_cost"] + row["moments"].sum()):
            self.thresholds = [*self.thresholds, self.ceiling.thresholds()][-kept:]
            promise = self.ceiling.promise(*row["moments"])
            self.ceiling.learn(promise._replace(threshold=self.thresholds[0][promise.group]), row["scored_cost"])

    def ceiling_of(self, row: Any) -> float:
        """For a new decision. Past scores say nothing of a context that lies far outside theirs."""
        return self.ceiling.promise(*row["moments"]).ceiling if row["stray"] < 0 else np.inf

    def advance(self, rows: np.ndarray, stop: int) -> None:
        for row in rows[self.position : stop]:
            self._learn(row)
        self.position = max(self.position, stop)

    def state(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("tracker", "ceiling", "alarm")}
        return vars(self) | {name: part and vars(part) for name, part in parts.items()}

    @classmethod
    def of(cls, state: dict[str, Any]) -> "Learnt":
        tracker, ceiling = state["tracker"] and Tracker(**state["tracker"]), AdaptiveCeiling(**state["ceiling"])
        return replace(cls(**state), tracker=tracker, ceiling=ceiling, alarm=DriftAlarm(**state["alarm"]))


@dataclass
class Learning:
    start: Learnt
    checkpoint: Learnt
    latest: Learnt

    @classmethod
    def after(cls, start: Learnt) -> "Learning":
        start = replace(start.copy(), position=0)
        return cls(start, start.copy(), start.copy())

    def forget_from(self, place: int) -> None:
        """That row has changed."""
        if place < self.checkpoint.position:
            self.checkpoint = self.start.copy()
        if place < self.latest.position:
            self.latest = self.checkpoint.copy()

    def of(self, rows: np.ndarray) -> Learnt:
        """All that these rows teach."""
        has_outcome = ~np.isnan(rows["outcome"][self.latest.position :]).all(1)
        if has_outcome.any():
            stop = self.latest.position + int(np.flatnonzero(has_outcome)[-1]) + 1
            self.checkpoint.advance(rows, stop - _BEHIND - self.start.ceiling.lag)
            if self.checkpoint.position > self.latest.position:
                self.latest = self.checkpoint.copy()
            self.latest.advance(rows, stop)
        return self.latest


def replayed(start: Learnt, rows: np.ndarray, clock: Clock, read: Callable[[Learnt, Any], Reading]) -> list[Reading]:
    """read(what was learnt by then, row) at each row's decision, if the outcomes had come as the clock says."""
    learning, known = Learning.after(start), rows.copy()
    known["outcome"] = known["scored_cost"] = np.nan

    def arrive(place: int, _: Reading) -> None:
        known[place] = rows[place]
        learning.forget_from(place)

    return clock.replay(lambda place: read(learning.of(known[:place]), rows[place]), arrive)


def tracking_along(start: Learnt, rows: np.ndarray, clock: Clock) -> Tensor | None:
    """The tracker's states [B, 2, D] at the rows' decisions."""

    def state(learnt: Learnt, row: Any) -> Tensor:
        assert learnt.tracker is not None
        return learnt.tracker.forecast(len(row["outcome"]))[0]

    return None if start.tracker is None else torch.stack(replayed(start, rows, clock, state))
