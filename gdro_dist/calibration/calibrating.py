"""`calibrate`: what `gdro tune` does, from Python."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.api.request import Request, Rows, Setup
from gdro_dist.calibration.ceilings import Scores, check_level
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.history import delay_of, realized, tracked_batch, with_outcomes, with_tracking
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.calibration.risk import AdaptiveRadius, Score, nominal_cost, risk_of, spread
from gdro_dist.calibration.routine import choose_rule
from gdro_dist.calibration.rules import Rule
from gdro_dist.calibration.trials import search
from gdro_dist.core.errors import InputError, require_count, suggestion
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution

_SCORES: dict[str, Score] = {"nominal_cost": nominal_cost, "spread": spread}


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` chose.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> list(chosen.curve)
    ['radius', 'objective', 'worst_case_loss']
    """

    method: RobustMethod  # with its radius
    curve: pd.DataFrame  # the objective and the mean worst-case loss at each radius that was solved
    scores: Scores | None = None  # how far realized costs lay from expected ones on validation, for `ceiling`

    @property
    def radius(self) -> Any:
        """A number; or with `adaptive`, perhaps a rule that gives each context its own."""
        return self.method.radius

    def ceiling(self, solution: Solution, level: float = 0.9) -> Tensor:
        """[B]: a cost that each decision's realized cost stays under with probability `level`.

        `solution` comes from `self.method`, on new contexts like those of the calibration. Under drift, use
        `backtest(ceiling=...)`, which adapts.
        """
        if self.scores is None or solution.loss_spread is None:
            raise InputError("A ceiling needs a calibration and a solution from this release. Make them again.")
        mean, own = (each.cpu().double().numpy() for each in (solution.nominal_loss, solution.loss_spread))
        return torch.from_numpy(self.scores.ceiling(mean, own, check_level(level))).to(solution.nominal_loss)


def _scale_of_chunk(setup: Setup, rows: Rows, draws: Draws) -> tuple[float, float, int]:
    assert rows.outcomes is not None
    filled = torch.where(rows.outcomes.isnan(), draws.center[:, 0].cpu().to(rows.outcomes), rows.outcomes)
    return *error_and_variance([(draws, filled)], getattr(setup.method, "scale", None)), len(filled)


def _path_of_chunk(
    radii: list[float] | None, score: Score | None, setup: Setup, rows: Rows, draws: Draws
) -> dict[str, Any]:
    """Tables [B, R] at each of the radii, every solve starting from the last; or at the method's own radius."""
    batch, columns = replace(tracked_batch(setup, rows, draws), decisions_only=True), []
    for radius in radii or [0.0]:
        found = setup.method.solve_batch(replace(batch, radius=batch.radius + radius))
        own = {name: getattr(found, name).cpu() for name in ("worst_case_loss", "nominal_loss", "loss_spread")}
        columns.append(realized(batch, found.decision, rows) | own)
    tables = {name: torch.stack([each[name] for each in columns], 1).double().numpy() for name in columns[0]}
    return tables | {"risk": np.zeros(len(batch.radius)) if score is None else risk_of(score, batch.finished())}


def _solved(request: Request, radii: list[float] | None, score: Score | None, title: str) -> dict[str, np.ndarray]:
    """For the contexts whose outcomes are known."""
    fresh = getattr(request.setup.method, "enforce_fresh", False)
    parts = list(request.each_chunk(functools.partial(_path_of_chunk, radii, score), title, fresh))
    assert request.rows.outcomes is not None
    known = ~request.rows.outcomes.isnan().any(1).numpy()
    return {name: np.concatenate([each[name] for each in parts])[known] for name in parts[0]} | {
        "place": known.nonzero()[0]
    }


def calibrate(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: RobustMethod | None = None,
    objective: str = "mean",
    cvar_level: float = 0.9,
    confidence: float = 0.9,
    track: bool = False,
    delay: int = 0,
    block: int = 1,
    max_radius: float | None = None,
    seed: int = 0,
    adaptive: bool = False,
    risk: str | Score = "nominal_cost",
) -> Calibration:
    """Choose `method`'s radius (GDRO's by default) on contexts and outcomes that the model was not trained on.

    objective: "mean" or "cvar" of the realized cost; or "coverage", the smallest radius whose worst-case loss
        covers the mean realized cost with this `confidence`.
    track, delay: choose the radius for a model that is tracked, as in `backtest`.
    block: how many consecutive contexts depend on each other, such as 7 for the days of a week.
    adaptive: also try rules under which the radius rises with a context's `risk`. That is "nominal_cost", "spread",
        or a function (problem, contexts, scenarios, decision) -> [B].

    For a problem with chance constraints, the choice is the smallest radius that keeps their levels on these outcomes.

    Returns a `Calibration`. Raises `InputError` for bad input, or with fewer than two known outcomes.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> chosen.radius > 0  # the outcomes are more spread than the model believes
    True
    """
    method = GDRO() if method is None else method
    if not isinstance(method, RobustMethod):
        raise InputError(f"method must have a radius to choose, such as gd.GDRO(); got {method!r}.")
    if isinstance(risk, str) and risk not in _SCORES:
        raise InputError(f"There is no risk score '{risk}'. {suggestion(risk, _SCORES)}")
    require_count("block", block)
    criterion = Criterion.parse(
        dict(objective=objective, cvar_level=cvar_level, confidence=confidence, adaptive=adaptive)
    )
    score = (_SCORES[risk] if isinstance(risk, str) else risk) if adaptive else None
    request = with_outcomes(problem, nominal, contexts, outcomes, replace(method, radius=0.0), seed)
    assert request.rows.outcomes is not None
    if (~request.rows.outcomes.isnan().any(1)).sum() < 2:
        raise InputError("Calibrating needs at least 2 contexts with their outcomes.")
    block, request = (
        max(block, 1 + delay_of(request, delay) * bool(problem.delay)),
        with_tracking(request, delay) if track else request,
    )
    errors, variances, sizes = zip(*request.each_chunk(_scale_of_chunk, "Measuring the model"))
    scale = float(np.average(errors, weights=sizes)), float(np.average(variances, weights=sizes))
    radii = path_of(method, problem, scale, criterion.path_points, max_radius)
    path, levels = _solved(request, radii, score, "Radius path"), tuple(each.level for each in problem.constraints)
    excess = np.stack([own for name, own in path.items() if name.startswith("excess")]) if levels else None
    parts = (
        path["cost"],
        path["risk"],
        path["place"] // block,
        criterion,
        False,
        path["worst_case_loss"],
        excess,
        levels,
    )
    validation, cold = ValidationCosts(np.array(radii), *parts), {0.0: path}

    def with_radius(own: RobustMethod | Any, radius: float | Rule) -> RobustMethod:
        return replace(own, radius=AdaptiveRadius(radius, score) if isinstance(radius, Rule) and score else radius)

    def solve(candidate: Candidate) -> np.ndarray:
        if candidate.radius not in cold:
            chosen = with_radius(request.setup.method, candidate.radius)
            again = replace(request, setup=replace(request.setup, method=chosen)).with_rows(
                radius=chosen.radii(request.count)
            )
            cold[candidate.radius] = _solved(again, None, None, "Checking the choice")  # type: ignore[index]
        return cold[candidate.radius]["cost"][:, 0]  # type: ignore[index]

    radius = choose_rule(validation, search(validation, seed), type(method).__name__, solve).candidate.radius
    objectives = list(map(validation.objective, path["cost"].T))
    curve = pd.DataFrame({"radius": radii, "objective": objectives, "worst_case_loss": path["worst_case_loss"].mean(0)})
    curve = curve if excess is None else curve.assign(violation=(excess > 0).mean(1).max(0))
    scores = Scores.of(*(cold[radius][name][:, 0] for name in ("cost", "nominal_loss", "loss_spread")))  # type: ignore[index]
    return Calibration(with_radius(method, radius), curve, scores)
