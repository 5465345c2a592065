"""`Policy`: decide each day, learn from what happened, and keep that between days."""

import collections
import contextlib
import dataclasses
import functools
import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.api.gathering import gathered
from gdro_dist.api.pipeline import Rows
from gdro_dist.api.request import Request, Setup, checked, in_order
from gdro_dist.api.solving import presented
from gdro_dist.calibration.ceilings import AdaptiveCeiling, Promise, check_level
from gdro_dist.calibration.clock import Clock
from gdro_dist.calibration.fingerprint import Fingerprint
from gdro_dist.calibration.health import RECENT, DriftAlarm, Health
from gdro_dist.calibration.history import errors_of, realized, with_outcomes
from gdro_dist.calibration.keys import keyed, keys_of, label_keys, observed_part
from gdro_dist.calibration.policy_file import (
    method_state,
    policy_bytes,
    policy_state,
    saved_method,
    with_family_of_format_1,
)
from gdro_dist.calibration.tracking import Tracker
from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.files import load_file, save_file
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.contexts import in_field_order
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.schedulers import SchedulerChain
from gdro_dist.methods.base import Method
from gdro_dist.methods.nominal import Nominal
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution
from gdro_dist.tables.labels import Labels, as_pandas

_MOST_OPEN = 10_000  # decisions that wait for their outcomes; older ones are forgotten


@dataclasses.dataclass
class _OpenDecision:
    decisions: Tensor  # [2, ...], the policy's and the nominal one
    candidates: Tensor | None  # the tracker's, at the time
    promise: Promise
    seen: Tensor  # [D], the parts of the outcome that have been learnt from
    outcome: Tensor  # [D]


def _decide_chunk(with_nominal: bool, setup: Setup, rows: Rows, draws: Draws) -> tuple[Solution, dict[str, Tensor]]:
    batch = setup.batch(rows, draws)
    solution = setup.method.answer(batch)
    extras = {} if rows.outcomes is None else realized(batch.problem, draws, solution.decision, rows.outcomes)
    if with_nominal:
        untracked = batch if rows.tracking is None else setup.batch(replace(rows, tracking=None), draws)
        plain = Nominal().solve_batch(untracked)
        extras["decisions"] = torch.stack([solution.decision, plain.decision], 1).cpu()
    return presented(solution, batch), extras


def _cost_chunk(setup: Setup, rows: Rows, draws: Draws) -> Tensor:
    assert rows.fixed is not None and rows.outcomes is not None
    problem = setup.problem.bind(draws.contexts, draws.outcome_shape, draws.records)
    problem.check(draws.scenarios)
    decisions = rows.fixed.to(draws.scenarios).unbind(1)
    return torch.stack([realized(problem, draws, decision, rows.outcomes)["cost"] for decision in decisions], 1)


class Policy:
    """A method with its radius rule, its tracker and its ceiling. `Calibration.policy()` makes a calibrated one.

    model: as `solve` takes it. With ready scenarios it is None, and each call takes the scenarios first.
    track: correct the model from the outcomes that are observed.
    level: of each decision's cost ceiling.
    delay: how many more decisions are usually made before an outcome is known.

    A context is known by its label, such as a frame's date, or by its entry of `keys`. Without either it is known by
    its values, so days with equal contexts cannot be told apart. Its draws depend on that key alone.

    >>> policy = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2()).policy()
    >>> today = policy.decide(contexts[:1], keys=["2026-01-05"])
    >>> policy.observe(contexts[:1], outcomes[:1], keys=["2026-01-05"])
    >>> bool(today.ceiling > today.nominal_loss), policy.health().outcomes
    (True, 1)
    """

    def __init__(
        self,
        problem: DecisionProblem,
        model: Any,
        method: Method,
        *,
        track: bool = False,
        level: float = 0.9,
        delay: int = 0,
        seed: int = 0,
    ) -> None:
        require_count("delay", delay, 0)
        self.problem, self.model, self.method, self.seed = problem, model, method, seed
        self._tracker = Tracker() if track else None
        self._ceiling, self._alarm = AdaptiveCeiling(check_level(level), delay), DriftAlarm()
        self._open: dict[str, _OpenDecision] = {}
        self._closed = collections.Counter[str]()
        self._recent: list[list[float]] = []  # cost, nominal cost, whether under the ceiling, and the mean error
        self._fingerprint: Fingerprint | None = None

    @property
    def tracks(self) -> bool:
        return self._tracker is not None

    def __repr__(self) -> str:
        radius = getattr(self.method, "radius", None)
        return (
            f"Policy: {type(self.method).__name__}{'' if radius is None else f' at radius {radius}'}, which "
            f"{'tracks' if self.tracks else 'does not track'} the model's errors, with a {self._ceiling.level:.0%} "
            f"ceiling. It has observed {self._closed.total()} outcomes, and waits for {len(self._open)}."
        )

    def _inputs(self, contexts: Any, scenarios: Any) -> tuple[Any, Any]:
        if self.model is not None and scenarios is not None:
            raise InputError("This policy has a model, which draws its scenarios. Leave out scenarios=.")
        has_contexts = self.model is not None or scenarios is not None
        if has_contexts and self._fingerprint and (names := self._fingerprint.fields):
            contexts = in_field_order(as_pandas(contexts), names)
        if self.model is not None:
            return self.model, contexts
        return (contexts, None) if scenarios is None else (scenarios, contexts)

    def _adopt(self, request: Request) -> None:
        """The first contexts fix the names and the size of the outcomes."""
        columns = request.labels.columns and list(map(str, request.labels.columns))
        known = self._fingerprint or Fingerprint(columns=columns)
        if known.columns and columns and known.columns != columns:
            raise InputError(f"The policy is for the columns {', '.join(known.columns)}. Give those, in that order.")
        with contextlib.suppress(InputError):  # a context that is no plain data cannot be kept
            known.extend(request)
        self._fingerprint = known if known.probes else None

    def has_observed(self, key: Any) -> bool:
        """Whether the whole outcome of the context with this label has been learnt from."""
        return bool(self._closed[label_keys([key])[0]])

    def _learn_from(self, quantiles: Tensor, errors: Tensor, clock: Clock) -> Tensor | None:
        """Past outcomes, which are not decided for again. Returns the tracker's states [B, 2, D] along the way."""
        for error in errors[errors.isfinite().all(1)].numpy():
            self._alarm.remember(error)
        return None if self._tracker is None else self._tracker.replay(quantiles, errors, clock)

    def _solve(self, request: Request, title: str, with_nominal: bool) -> tuple[Solution, dict[str, Tensor]]:
        action = functools.partial(_decide_chunk, with_nominal)
        solutions, extras = zip(*request.each_chunk(action, title, self.method.needs()))
        return gathered(list(solutions), request), {
            name: torch.cat([extra[name] for extra in extras]) for name in extras[0]
        }

    def _play(self, request: Request, clock: Clock) -> tuple[Solution, dict[str, Tensor], Tensor | None]:
        """What deciding and observing in the clock's order would give. No state depends on a decision's being made
        before the next, so the solves run side by side. Also returns the realized metrics and the tracker's states.
        """
        states = None if self._tracker is None else self._tracker.replay(*errors_of(request), clock)
        solution, metrics = self._solve(request.with_rows(tracking=states), "Backtest", with_nominal=False)
        ceilings = self._ceiling.replay(metrics["cost"].double().numpy(), *solution.loss_moments(), clock)
        return replace(solution, ceiling=torch.from_numpy(ceilings).to(solution.nominal_loss)), metrics, states

    def decide(self, contexts: Any = None, *, scenarios: Any = None, keys: Any = None, chunk_size: int = 1) -> Solution:
        """A `Solution` for each context, with its `ceiling`.

        chunk_size: contexts solved together. More are faster, but then the rounding depends on which share a chunk.
        """
        request = checked(self.problem, *self._inputs(contexts, scenarios), self.method, self.seed, chunk_size, None)
        self._adopt(request)
        return self._decide(request, keys_of(request, keys))

    def _decide(self, request: Request, keys: list[str]) -> Solution:
        request, candidates = keyed(request, keys), None
        if self._tracker is not None:
            state, candidates = self._tracker.forecast(request.first_draws().scenarios.shape[2])
            request = request.with_rows(tracking=state.expand(request.count, -1, -1))
        solution, extras = self._solve(request, "Deciding", with_nominal=True)
        promises = [self._ceiling.promise(*row) for row in zip(*solution.loss_moments())]
        unknown = torch.full((solution.scenarios[0, 0].numel(),), torch.nan, dtype=torch.float64)
        for key, decisions, made in zip(keys, extras["decisions"], promises):
            is_settled = key in self._open and self._open[key].seen.any() or self._closed[key] and key[0] != "#"
            if not is_settled:
                self._open[key] = _OpenDecision(decisions, candidates, made, unknown.isfinite(), unknown)
        self._open = dict(list(self._open.items())[-_MOST_OPEN:])
        return replace(solution, ceiling=torch.tensor([made.ceiling for made in promises]).to(solution.nominal_loss))

    def observe(self, contexts: Any, outcomes: Any, *, scenarios: Any = None, keys: Any = None) -> None:
        """Learn from outcomes, which may come late, out of order, in part as NaN, or twice. Each counts once.

        A context that was never decided for is decided for now.
        """
        contexts, outcomes = observed_part(contexts, outcomes, self._fingerprint.columns if self._fingerprint else None)
        request = with_outcomes(self.problem, *self._inputs(contexts, scenarios), outcomes, self.method, self.seed)
        self._adopt(request)
        names = keys_of(request, keys)
        rows = [row for row, key in enumerate(names) if key in self._open or not self._closed[key]]
        if missed := [row for row in rows if names[row] not in self._open]:
            self._decide(replace(request.reordered(missed), chunk_size=1), [names[row] for row in missed])
        places = {key: place for place, key in enumerate(self._open)}
        if rows := sorted((row for row in rows if names[row] in places), key=lambda row: places[names[row]]):
            self._learn(replace(request.reordered(rows), chunk_size=1), [names[row] for row in rows])

    def _learn(self, request: Request, keys: list[str]) -> None:
        waiting, given = [self._open[key] for key in keys], request.outcomes
        outcomes = torch.stack([torch.where(row.seen, row.outcome.to(new), new) for row, new in zip(waiting, given)])
        decisions = torch.stack([decision.decisions for decision in waiting])
        request = keyed(request, keys).with_rows(outcomes=outcomes, fixed=decisions)
        costs = torch.cat(list(request.each_chunk(_cost_chunk, "Observing"))).tolist()
        for key, outcome, quantiles, error, (cost, nominal) in zip(keys, outcomes, *errors_of(request), costs):
            if (entry := self._open.get(key)) is None:
                continue
            if self._tracker is not None and entry.candidates is not None:
                self._tracker.learn(quantiles, error.masked_fill(entry.seen, torch.nan), entry.candidates)
            entry.seen, entry.outcome = outcome.isfinite(), outcome.double()
            if entry.seen.all():
                self._ceiling.learn(entry.promise, cost)
                self._alarm.watch(error.numpy())
                latest = [cost, nominal, cost <= entry.promise.ceiling, float(error.mean())]
                self._recent = [*self._recent[1 - RECENT :], latest]
                self._closed[key] += 1
                del self._open[key]

    def health(self) -> Health:
        """Coverage, drift, and cost against the nominal decision, with an alarm if the world has changed."""
        cost, nominal, coverage, drift = np.mean(self._recent or [[np.nan] * 4], 0).tolist()
        alarm = self._alarm.is_raised, self._alarm.cause if self._alarm.is_raised else None
        return Health(len(self._recent), *alarm, coverage, self._ceiling.level, drift, cost, nominal)

    def to_bytes(self) -> bytes:
        """The content of the file that `save` writes."""
        state = method_state(self.method) | {"seed": self.seed, "closed": self._closed, "recent": self._recent}
        state["has_model"] = self.model is not None
        state["open"] = {key: vars(decision) for key, decision in self._open.items()}
        parts = {name: getattr(self, f"_{name}") for name in ("tracker", "ceiling", "alarm", "fingerprint")}
        return policy_bytes(state | {name: part and vars(part) for name, part in parts.items()})

    def save(self, path: str | os.PathLike) -> None:
        """Write it as one safetensors file, which appears whole or not at all."""
        save_file(path, self.to_bytes())

    @classmethod
    def load(
        cls, path: str | os.PathLike, problem: DecisionProblem, model: Any = None, *, strict: bool = True, **own: Any
    ) -> "Policy":
        """What `save` wrote. Nothing in the file is executed.

        strict: refuse another model or problem than the saved one. Otherwise there is a notice.
        own: your own code that it uses, as `method=`, `family=`, `risk=` or `rule=`. An error names what it needs.
        """
        return cls._restored(load_file(path), str(path), problem, model, strict, own)

    @classmethod
    def _restored(
        cls, content: bytes, source: str, problem: Any, model: Any, strict: bool, own: dict[str, Any]
    ) -> "Policy":
        sampler = None if model is None else as_model(model)
        with policy_state(content, source) as state:
            policy = cls(problem, None if sampler is None else model, saved_method(state, own), seed=state["seed"])
            policy._tracker = state["tracker"] and Tracker(**state["tracker"])
            policy._ceiling, policy._alarm = AdaptiveCeiling(**state["ceiling"]), DriftAlarm(**state["alarm"])
            restore: Any = Fingerprint.of_format_1 if state["format_version"] == 1 else Fingerprint
            policy._fingerprint = known = state["fingerprint"] and restore(**state["fingerprint"])
            for key, saved in state["open"].items():
                policy._open[key] = _OpenDecision(**saved | {"promise": Promise(*saved["promise"])})
            policy._closed, policy._recent = collections.Counter(state["closed"]), state["recent"]
        if state["has_model"] and sampler is None:
            raise InputError(f"{source} holds no model. Pass the one that it was calibrated with.")
        if known and (other := known.changed_part(in_order(problem, Labels(None, known.columns))[0], sampler)):
            message = f"{source} was saved with another {other}, so its radius and ceiling may not hold."
            # Format 1 was written before a scheduler took its own steps, so the same model drew otherwise then.
            was_resampled = state["format_version"] == 1 and isinstance(
                getattr(sampler, "module", None), SchedulerChain
            )
            if strict and not (was_resampled and other == "model"):
                raise InputError(f"{message} Pass that {other}, calibrate again, or load it with strict=False.")
            notice(message)
            policy._fingerprint = None
        if state["format_version"] == 1:
            contexts = policy._fingerprint and policy._fingerprint.batch_of("first")
            policy.method = with_family_of_format_1(policy.method, sampler, contexts)
        return policy
