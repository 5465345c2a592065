"""`calibrate`: a method and its radius, chosen on past outcomes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.adversaries.heads import Residual
from gdro_dist.api.pipeline import Rows
from gdro_dist.api.request import Request, Setup
from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.context_records import ContextRange
from gdro_dist.calibration.criterion import OF_THE_COST, Criterion
from gdro_dist.calibration.history import errors_of, in_time_order, realized, with_outcomes
from gdro_dist.calibration.keys import names_in_calibration
from gdro_dist.calibration.ladder import first_rungs
from gdro_dist.calibration.outcome import Calibration
from gdro_dist.calibration.policy import Policy
from gdro_dist.calibration.recommendation import Contender, recommend
from gdro_dist.calibration.risk import SCORES, AdaptiveRadius, Score, TrackedRadius, Undercoverage, risk_of
from gdro_dist.calibration.routine import Calibrator, cross_validated_gain, error_and_variance, filled_in, shortfall
from gdro_dist.calibration.rules import AnyRule, OwnRule
from gdro_dist.calibration.trials import Trial
from gdro_dist.core.errors import InputError, notice, require_count, suggestion
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.base import DecisionProblem

_KEPT = ("worst_case_loss", "nominal_loss", "loss_spread", "radius")  # of each solution along the path


def _scale_of_chunk(setup: Setup, rows: Rows, draws: Draws) -> tuple[float, float, int]:
    pair = draws, filled_in(rows.outcomes, draws)
    return *error_and_variance([pair], getattr(setup.method, "scale", None)), len(rows.radius)


def _path_of_chunk(
    radii: list[float] | None, score: Score | None, setup: Setup, rows: Rows, draws: Draws
) -> dict[str, Any]:
    """Tables [B, R] at each of the radii, or at the method's own radius."""
    batch, columns = replace(setup.batch(rows, draws), decisions_only=True), []
    for radius in radii or [0.0]:
        solution = setup.method.answer(replace(batch, radius=batch.radius + radius))
        kept = {name: getattr(solution, name).cpu() for name in _KEPT}
        columns.append(realized(batch.problem, draws, solution.decision, rows.outcomes) | kept)  # type: ignore[arg-type]
    tables = {name: torch.stack([column[name] for column in columns], 1).double().numpy() for name in columns[0]}
    return tables | {"risk": np.zeros(len(batch.radius)) if score is None else risk_of(score, batch.finished())}


def _solved(request: Request, radii: list[float] | None, score: Score | None, title: str) -> dict[str, np.ndarray]:
    """For the contexts whose outcomes are known."""
    parts = list(
        request.each_chunk(
            functools.partial(_path_of_chunk, radii, score), title, request.setup.method.needs(is_audited=False)
        )
    )
    known = ~request.outcomes.isnan().any(1).numpy()
    tables = {name: np.concatenate([part[name] for part in parts])[known] for name in parts[0]}
    return tables | {"place": known.nonzero()[0]}


@dataclass
class _Ladder:
    """The tables [N, R] that have been solved so far."""

    request: Request
    blocks: np.ndarray
    criterion: Criterion
    score: Score | None
    own_rule: OwnRule | None
    radii: list[float] = field(default_factory=list)
    path: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def judged(self) -> str:
        return "cost" if self.criterion.judged_by in OF_THE_COST else self.criterion.judged_by

    def _first(self, path: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Without the contexts whose cost is not finite at radius 0. Their outcomes then count as unknown."""
        if self.judged not in path:
            raise InputError(f"There is no objective '{self.judged}'. {suggestion(self.judged, [*OF_THE_COST, *path])}")
        is_finite = np.isfinite(path[self.judged][:, 0])
        if is_finite.all():
            return path
        places, labels = path["place"][~is_finite], self.request.labels.contexts
        names = ", ".join(str(labels[place] if labels else place) for place in places[:10])
        if is_finite.sum() < 2:
            raise InputError(f"The cost is not finite for the context(s) {names}. Keep the loss defined.")
        notice(f"The cost is not finite for {len(places)} context(s), which are left out: {names}.")
        self.request = self.request.with_rows(
            outcomes=self.request.outcomes.index_fill(0, torch.tensor(places), np.nan)
        )
        return {name: values[is_finite] for name, values in path.items()}

    def solve(self, radii: list[float]) -> ValidationCosts:
        solved = _solved(self.request, radii, None if self.path else self.score, "Radius path")
        if self.path:
            self.path |= {name: np.hstack([self.path[name], part]) for name, part in solved.items() if part.ndim == 2}
        else:
            self.path = self._first(solved)
        order = np.argsort([*self.radii, *radii])
        self.radii = sorted([*self.radii, *radii])
        path = self.path = {name: part[:, order] if part.ndim == 2 else part for name, part in self.path.items()}
        levels = tuple(chance.level for chance in self.request.setup.problem.constraints)
        excess = np.stack([values for name, values in path.items() if name.startswith("excess")]) if levels else None
        tables = np.array(self.radii), path[self.judged], path["risk"], self.blocks[path["place"]]
        return ValidationCosts(*tables, self.criterion, False, path["worst_case_loss"], excess, levels, self.own_rule)


def _listed(trials: list[Trial]) -> pd.DataFrame:
    rules = [trial.candidate.radius for trial in trials]
    kinds = [
        "own" if isinstance(rule, OwnRule) else "linear" if isinstance(rule, AnyRule) else "fixed" for rule in rules
    ]
    return pd.DataFrame({"rule": kinds, "radius": rules, "objective": [trial.objective for trial in trials]})


@dataclass(frozen=True)
class _History:
    """The arguments of `calibrate` that say what happened, and when it was known."""

    problem: DecisionProblem
    nominal: Any
    contexts: Any
    outcomes: Any
    seed: int
    track: bool
    delay: int
    block: int
    decided: Any
    known: Any


def _calibrated(
    method: RobustMethod,
    past: _History,
    criterion: Criterion,
    score: Score | None,
    own_rule: OwnRule | None,
    max_radius: float | None,
) -> tuple[Calibration, pd.Series]:
    """With the realized costs of its choice, by block and context."""
    problem, nominal, seed, track, delay = past.problem, past.nominal, past.seed, past.track, past.delay
    request = with_outcomes(problem, nominal, past.contexts, past.outcomes, replace(method, radius=0.0), seed)
    request, clock = in_time_order(request, past.outcomes, delay, past.decided, past.known)
    model = None if request.model is None else nominal
    policy = Policy(problem, model, method, track=track, delay=clock.lag, seed=seed)
    policy._adopt(request)
    policy._kept.state.context_range = ContextRange.of(request.rows.contexts)
    policy._kept.calibrated_on = names_in_calibration(request)
    request = request.with_rows(tracking=policy._start_after(*errors_of(request), clock))
    waiting = int(np.median(clock.known - clock.period)) if problem.delay or not delay else 1
    blocks = clock.period // max(past.block, waiting)
    if isinstance(score, Undercoverage):
        first = max(request.count // 3, 1)  # these contexts are used up by the fit
        score = score.fitted(request.reordered(range(first)).each_outcome(score.example, "Fitting the risk"))
        request, blocks = request.reordered(range(first, request.count)), blocks[first:]
    if (~request.outcomes.isnan().any(1)).sum() < 2:
        raise InputError("Calibrating needs at least 2 contexts with their outcomes.")
    errors, variances, sizes = zip(*request.each_chunk(_scale_of_chunk, "Measuring the model"))
    scale = float(np.average(errors, weights=sizes)), float(np.average(variances, weights=sizes))
    rungs = first_rungs(method, problem, scale, criterion.path_points, max_radius)
    ladder = _Ladder(request, blocks, criterion, score, own_rule)
    calibrator = Calibrator(type(method).__name__, method, rungs, seed, max_radius is None).climbed(ladder.solve)
    validation, path, request = calibrator.table, ladder.path, ladder.request
    cold = {repr(0.0): path}

    def with_radius(base: Any, radius: float | AnyRule) -> RobustMethod:
        if isinstance(radius, AnyRule):
            return replace(base, radius=AdaptiveRadius(radius, score, track))  # type: ignore[arg-type]
        return replace(base, radius=TrackedRadius(radius) if track else radius)

    def solve(candidate: Candidate) -> np.ndarray:
        if (key := repr(candidate.radius)) not in cold:
            chosen = with_radius(request.setup.method, candidate.radius)
            again = replace(request, setup=replace(request.setup, method=chosen))
            cold[key] = _solved(again.with_rows(radius=chosen.radii(request.count)), None, None, "Checking the choice")
        return cold[key][ladder.judged][:, 0]

    if validation.wants_smallest and validation.covering() is None:
        raise InputError(f"{shortfall(validation, type(method).__name__)} Raise max_radius, or take another ball.")
    choice, trials = calibrator.choice(solve(calibrator.winner)), calibrator.trials
    radius = choice.candidate.radius
    curve = pd.DataFrame({"radius": validation.radii, "objective": validation.objective_at_rungs()})
    curve["worst_case_loss"] = path["worst_case_loss"].mean(0)
    if validation.excess is not None:
        curve["violation"] = (validation.excess > 0).mean(1).max(0)
    scores = Scores.of(*(cold[repr(radius)][name][:, 0] for name in ("cost", "nominal_loss", "loss_spread", "radius")))
    policy.method = with_radius(method, radius)
    gain, costs = cross_validated_gain(validation, trials), pd.Series(choice.costs, [validation.blocks, path["place"]])
    return Calibration(policy.method, curve, scores, gain, policy, _listed(trials)), costs


def _recommended(found: list[tuple[Calibration, pd.Series]], criterion: Criterion) -> Calibration:
    contenders, by_label = [], {}
    for number, (calibration, costs) in enumerate(found):
        method = calibration.method
        family, scale = getattr(method, "family", None), getattr(method, "scale", None)
        traits = [] if family is None or type(family) is Residual else [type(family).__name__]
        traits += [] if scale is None else [scale if isinstance(scale, str) else "scaled"]
        label = f"{type(method).__name__} ({', '.join(traits)})" if traits else type(method).__name__
        label = f"{label}, number {number + 1}" if label in by_label else label
        is_rule = isinstance(method.radius, AdaptiveRadius)
        complexity = (method.complexity, len(traits) + is_rule) if is_rule or method.radius else (0, len(traits))
        contenders.append(Contender(label, complexity, costs, trials=criterion.trials))
        by_label[label] = calibration
    choice = recommend(contenders, criterion)
    table = choice.table.assign(radius=[by_label[label].radius for label in choice.table["method"]])
    return replace(by_label[choice.label], comparison=table, why=choice.why)


def calibrate(
    problem: DecisionProblem,
    nominal: Any,
    contexts: Any,
    outcomes: Any,
    *,
    method: RobustMethod | Sequence[RobustMethod] | None = None,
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
    rule: Callable[..., Any] | None = None,
    ranges: dict[str, tuple[float, float]] | None = None,
    decided: Any = None,
    known: Any = None,
) -> Calibration:
    """Choose `method`'s radius (GDRO's by default) on contexts and outcomes that the model was not trained on.

    problem, nominal, contexts, seed: as for `solve`.
    outcomes: [N, D], what really happened in each context. A row of NaN is an outcome that is not yet known.
    method: one whose radius is to be chosen, or a list of them, such as W2 in each shape and GDRO in each family. Each
        gets the same search, and the choice is the simplest that is within a standard error of the best.
    objective: "mean" or "cvar" of the realized cost; or "coverage", the smallest radius whose worst-case loss
        covers the mean realized cost with this `confidence`; or the name of another metric of the problem.
    cvar_level: the level of "cvar". At 0.9 it is the mean of the worst tenth of the costs.
    max_radius: where the ladder of radii ends. By default it grows until the cost turns.
    track, delay, decided, known: choose the radius for a model that is tracked, as in `backtest`.
    block: how many consecutive contexts depend on each other, such as 7 for the days of a week.
    adaptive: also try rules under which the radius rises with a context's `risk`. That is "nominal_cost", "spread",
        "undercoverage", or a function (problem, contexts, scenarios, decision) -> [B]. The undercoverage score is
        fitted on the first third of the outcomes, and the radius is then chosen on the rest.
    rule, ranges: your own function(risk [N], **parameters) -> radii [N], and each parameter's (low, high) to search.

    For a problem with chance constraints, the choice is the smallest radius that keeps their levels on these outcomes.

    Returns a `Calibration`. Raises `InputError` for bad input, or with fewer than two known outcomes.

    >>> chosen = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2())
    >>> chosen.radius > 0  # the outcomes are more spread than the model believes
    True
    """
    methods: list[Any] = list(method) if isinstance(method, list | tuple) else [GDRO() if method is None else method]
    if not methods or not all(isinstance(each, RobustMethod) for each in methods):
        raise InputError(f"method must have a radius to choose, such as gd.GDRO(); got {method!r}.")
    if isinstance(risk, str) and risk not in SCORES:
        raise InputError(f"There is no risk score '{risk}'. {suggestion(risk, SCORES)}")
    require_count("block", block)
    judging = {"objective": objective, "cvar_level": cvar_level, "confidence": confidence}
    criterion = Criterion.parse(judging | {"adaptive": adaptive})
    own_rule = None if rule is None else OwnRule.parse({"function": rule, "ranges": ranges or {}})
    if own_rule is not None:
        own_rule.check_early()
    score = (SCORES[risk] if isinstance(risk, str) else risk) if adaptive or rule else None
    history = _History(problem, nominal, contexts, outcomes, seed, track, delay, block, decided, known)
    found = [_calibrated(each, history, criterion, score, own_rule, max_radius) for each in methods]
    return found[0][0] if len(found) == 1 else _recommended(found, criterion)
