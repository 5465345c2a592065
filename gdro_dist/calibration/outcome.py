"""What `calibrate` returns."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.calibration.ceilings import Scores, check_level
from gdro_dist.calibration.policy import Policy
from gdro_dist.core.errors import InputError
from gdro_dist.core.printing import Summarised
from gdro_dist.methods.base import RobustMethod
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True, repr=False)
class Calibration(Summarised):
    """What `calibrate` chose.

    method: the one that was chosen, with its radius.
    curve: the objective and the mean worst-case loss at each radius that was solved.
    scores: how far realized costs lay from expected ones on validation, for `ceiling`.
    gain: what the choice saves on radius 0, estimated by cross-validation.
    trials: each radius or rule that was tried, with its objective.
    comparison: of several methods, a row for each, the simplest first.
    why: the reason that it was chosen among them.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> list(chosen.curve)
    ['radius', 'objective', 'worst_case_loss']
    """

    method: RobustMethod
    curve: pd.DataFrame
    scores: Scores | None = None
    gain: float = math.nan
    _policy: Policy | None = None
    trials: pd.DataFrame | None = None
    comparison: pd.DataFrame | None = None
    why: str = ""

    def __repr__(self) -> str:
        tracks, saving = self._policy is not None and self._policy.tracks, ""
        if math.isfinite(self.gain) and self.radius:
            nominal = self.curve["objective"][0]
            saving = f" By cross-validation, it saves {self.gain:.3g} on the {nominal:.4g} of radius 0."
        if self.trials is not None and (self.trials["rule"] != "fixed").any() and isinstance(self.radius, float):
            saving += " No rule beat a fixed radius by enough, so none is used."
        name, saving = type(self.method).__name__, f"{saving} {self.why}".rstrip()
        return f"Calibration: {name} at radius {self.radius}, {'with' if tracks else 'without'} tracking.{saving}"

    def policy(self, level: float = 0.9) -> Policy:
        """A new `Policy` that goes on from the end of the calibration, with a ceiling at this `level`."""
        if self._policy is None or self.scores is None:
            raise InputError("A policy needs a calibration that gd.calibrate made. Call that.")
        shared = {id(part): part for part in (self._policy.problem, self._policy.model, self._policy.method)}
        policy = copy.deepcopy(self._policy, shared)
        policy._start_ceiling(self.scores, level)
        return policy

    def plot(self) -> Any:
        """Matplotlib axes with the objective against the radius, and the choice."""
        from gdro_dist.core.figures import radius_curve

        radii = self.scores.radii if self.scores and self.scores.radii is not None else np.array([self.radius])
        chosen = radii.min(), radii.max()
        return radius_curve(type(self.method).__name__, self.curve["radius"], self.curve["objective"], chosen)

    @property
    def radius(self) -> Any:
        """A number; or with `adaptive`, perhaps a rule that gives each context its own."""
        return self.method.radius

    def ceiling(self, solution: Solution, level: float = 0.9) -> Tensor:
        """[B]: a cost that each decision's realized cost stays under with probability `level`.

        `solution` comes from `self.method`, on new contexts like those of the calibration. Under drift or tracking,
        use the ceiling of `policy()`, which adapts.
        """
        if self.scores is None:
            raise InputError("A ceiling needs a calibration that gd.calibrate made. Call that.")
        if self._policy is not None and self._policy.tracks:
            raise InputError("This ceiling is for a tracked model, and solve does not track. Decide with policy().")
        mean, spread, radii = solution.loss_moments()
        return torch.from_numpy(self.scores.ceiling(mean, spread, check_level(level), radii)).to(solution.nominal_loss)
