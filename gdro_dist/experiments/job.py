"""What a worker needs to turn a chunk of contexts into rows of results."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from gdro_dist.api.pipeline import DrawPlan, Rows, Sampling, batch_of, tracked
from gdro_dist.calibration.risk import Score, risk_of
from gdro_dist.calibration.rules import AnyRule, Budget, Rule, riskiness
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Chunk, TrueLaw
from gdro_dist.core.errors import InputError
from gdro_dist.core.progress import timed
from gdro_dist.experiments.rows import result_rows
from gdro_dist.generators.draws import Draws, Needs, from_scenarios
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.seeds import Stream, stream
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import Sequential, Step, offers, solves_itself
from gdro_dist.problems.support import within
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution, merge
from gdro_dist.solver.tolerance import EXACT, Tolerance


class NotFinite(InputError):
    """A context's cost is NaN or infinite, so no method can be scored on it."""


@dataclass(frozen=True)
class Job:
    config: Config
    problem: DecisionProblem
    methods: dict[str, tuple[Method, Method]]  # each label's method at low risk and at high risk
    score: Score
    truth: TrueLaw | None
    anchors: tuple[float, float] | None = None
    paths: dict[str, list[float]] = field(default_factory=dict)  # radii to solve in turn, in place of the rule
    examples: frozenset[int] = frozenset()  # contexts whose scenarios are kept for the report
    columns: list[str] | None = None
    decisions_only: bool = False
    scores_risk: bool = False  # even if no method needs that
    oracle_samples: int | None = None  # of the config's oracle, from which regret is measured
    directory: str | None = None  # of the run whose fingerprint its probes go to

    def _is_adaptive(self, label: str) -> bool:
        entry = self.config.methods[label]
        has_rule = isinstance(self.config.radius_of(label), AnyRule)
        return has_rule or isinstance(entry.budget, Budget) or bool(entry.high_risk_schedule)

    def _own_anchors(self, label: str) -> tuple[float, float] | None:
        rule = self.config.radius_of(label)
        return rule.anchors if isinstance(rule, Rule) else (0, 1) if isinstance(rule, AnyRule) else None

    def lacks_anchors(self) -> bool:
        adaptive = filter(self._is_adaptive, self.methods)
        return self.anchors is None and not all(map(self._own_anchors, adaptive))

    def risk_sampling(self) -> Sampling | None:
        searches_rules = self.paths and self.config.tune.adaptive
        needed = self.scores_risk or searches_rules or any(map(self._is_adaptive, self.methods))
        return (self.config.risk.samples, "random") if needed else None

    def sampling_of(self, label: str) -> Sampling:
        method, member = self.methods[label][0], self.config.methods[label].member
        return (method.samples, method.sampling) if member is None else (method.samples, method.sampling, member)

    @property
    def draw_plan(self) -> DrawPlan:
        wanted = [(risk, Needs())] if (risk := self.risk_sampling()) else []
        for label, (method, _) in self.methods.items():
            own = Needs(weights=self.problem.plays_out, support=bool(self.config.methods[label].track))
            own |= Needs(source=bool(self.problem.constraints))
            if not method.sees_truth:
                wanted.append((self.sampling_of(label), own | method.needs(not self.decisions_only)))
        return DrawPlan.of(self.config.seed, wanted, self.columns)

    def _problem_of(self, label: str | None) -> DecisionProblem:
        return self.problem if label is None else within(self.problem, getattr(self.methods[label][0], "support", None))

    def solve(self, chunk: Chunk, draws: dict[Sampling, Draws]) -> pa.Table:
        @functools.cache
        def batch_for(sampling: Sampling, track: bool, tolerance: Tolerance, confining: str | None = None) -> Batch:
            """`confining` is the label of a method whose own support holds the tracked draws."""
            rows = Rows(torch.zeros(len(chunk.ids)), tracking=chunk.tracking if track else None)
            return batch_of(self._problem_of(confining), rows, draws[sampling], tolerance)

        solved, scores = [], np.full(len(chunk.ids), math.nan)
        if sampling := self.risk_sampling():
            scores = risk_of(self.score, batch_for(sampling, False, EXACT))
        for label, (method, _) in self.methods.items():
            sampling, track = self.sampling_of(label), bool(self.config.methods[label].track)
            for radius in self.paths.get(label, [self.config.radius_of(label)]):
                with timed(label):
                    if self.problem.plays_out:
                        first = draws[sampling]
                        if track:
                            first = tracked(first, chunk.tracking, self._problem_of(label))  # type: ignore[arg-type]
                        solved.append((label, *self._play_out(label, chunk, first, radius, scores)))
                        continue
                    if method.sees_truth:
                        batch = self._oracle(chunk, method.samples, getattr(method, "hindsight", False))
                    else:
                        tolerance = EXACT if solves_itself(self.problem) else method.nominal_tolerance
                        is_confined = track and getattr(method, "support", None) is not None
                        batch = batch_for(sampling, track, tolerance, label if is_confined else None)
                    solved.append((label, *self._solve_one(label, batch, radius, scores)))
        return self._rows(chunk, solved, scores, next((part.outcome_shape for part in draws.values()), None))

    def _play_out(
        self, label: str, chunk: Chunk, first: Draws, radius: float | AnyRule, scores: np.ndarray
    ) -> tuple[np.ndarray, Solution]:
        """For a problem that decides in steps. It shows each step only what had happened by then."""
        method, radii = self.methods[label][0], np.zeros(len(scores))

        def decide(step: Step) -> Solution:
            rows = np.arange(len(scores))[step.rows].tolist()
            ids = [chunk.ids[row] for row in rows]
            if step.contexts is None:
                draws = first.take(rows)
            else:
                seed = int(np.random.default_rng([self.config.seed, step.number]).integers(2**62))
                assert first.generator is not None
                needs = method.needs(False)
                draws = draw(first.generator, step.contexts, ids, seed, method.samples, method.sampling, needs)
            batch = batch_of(step.problem, Rows(torch.zeros(len(ids))), draws, method.nominal_tolerance)
            radii[rows], solution = self._solve_one(label, batch, radius, scores[rows])
            return solution

        assert offers(self.problem, Sequential)
        return radii, self.problem.play_out(chunk.contexts, chunk.outcomes, decide)

    def _solve_one(
        self, label: str, batch: Batch, radius: float | AnyRule, scores: np.ndarray
    ) -> tuple[np.ndarray, Solution]:
        anchors, budget = self._own_anchors(label) or self.anchors, self.config.methods[label].budget
        risk = riskiness(scores, anchors) if anchors and self._is_adaptive(label) else np.zeros(len(scores))
        radii = radius.radii(scores, anchors) if isinstance(radius, AnyRule) else np.full(len(scores), radius)
        budgets = torch.from_numpy(budget.at(risk)).to(batch.radius) if isinstance(budget, Budget) else None
        batch = dataclasses.replace(
            batch, radius=torch.from_numpy(radii).to(batch.radius), budget=budgets, decisions_only=self.decisions_only
        )
        calm, risky = self.methods[label]
        high = torch.from_numpy(risk >= 0.5).to(batch.radius.device)
        if not self.config.methods[label].high_risk_schedule or not high.any():
            return radii, calm.answer(batch)
        if high.all():
            return radii, risky.answer(batch)
        return radii, merge(high, risky.answer(batch.take(high)), calm.answer(batch.take(~high)))

    def _simulate(self, chunk: Chunk, count: int, purpose: Stream) -> Tensor:
        assert self.truth is not None
        rows = zip(chunk.contexts.numpy(), (stream(self.config.seed, context, purpose) for context in chunk.ids))
        return torch.from_numpy(np.concatenate([self.truth.sample(x[None], count, rng) for x, rng in rows]))

    def _oracle(self, chunk: Chunk, samples: int, hindsight: bool = False) -> Batch:
        if hindsight and chunk.outcomes is not None:
            truth = chunk.outcomes if chunk.outcomes.ndim == 3 else chunk.outcomes[:, None]
        else:
            truth = self._simulate(chunk, samples, Stream.ORACLE)
        draws = from_scenarios(truth, chunk.ids, self.config.seed, chunk.contexts)
        return batch_of(self.problem, Rows(torch.zeros(len(chunk.ids))), draws)

    def _rows(
        self, chunk: Chunk, solved: list[tuple[str, np.ndarray, Solution]], scores: np.ndarray, shape: Any
    ) -> pa.Table:
        """Outcomes enter here, after every decision is made."""
        problem, truth, best = self.problem.bind(chunk.contexts, shape), None, None
        if chunk.outcomes is not None:
            truth = chunk.outcomes if chunk.outcomes.ndim == 3 else chunk.outcomes[:, None]
        elif self.truth is not None:
            truth = self._simulate(chunk, self.truth.draws, Stream.TRUTH)
            oracles = [solution for label, _, solution in solved if self.methods[label][0].sees_truth]
            samples = self.oracle_samples or 4 * truth.shape[1]
            best = problem.loss(oracles[0].decision if oracles else self._oracle(chunk, samples).nominal, truth)
        tables = []
        for label, radii, solution in solved:
            outcomes = solution.nominal_scenarios.cpu() if truth is None else truth
            if outcomes.shape[2] != solution.scenarios.shape[2]:
                raise InputError(
                    f"The generator gives {solution.scenarios.shape[2]} values per scenario, but an outcome in "
                    f"the data has {outcomes.shape[2]}. Make them agree."
                )
            metrics = problem.evaluate(solution.decision.cpu().to(outcomes.dtype), outcomes)
            is_broken = ~metrics["cost"].isfinite().all(1) & outcomes.isfinite().flatten(1).all(1)
            if is_broken.any() and not (self.paths and radii.any()):  # on a ladder, a large radius may fail alone
                raise NotFinite(f"The cost of {label} is not finite, so its context is left out for all methods.")
            if best is not None:
                metrics["regret"] = metrics["cost"] - best
            wanted = [self.config.save_scenarios or context in self.examples for context in chunk.ids]
            kept = [keep and not self.decisions_only and not self.methods[label][0].sees_truth for keep in wanted]
            tables.append(result_rows(chunk, label, radii, scores, solution, metrics, kept))
        return pa.concat_tables(tables)
