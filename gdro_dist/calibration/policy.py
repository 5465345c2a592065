"""`Policy`: decide each day, learn from what happened, and keep that between days."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from torch import Tensor

from gdro_dist.api.request import Request, checked, in_order
from gdro_dist.calibration import entries
from gdro_dist.calibration.book import Book, another_context
from gdro_dist.calibration.ceilings import AdaptiveCeiling, Scores, check_level
from gdro_dist.calibration.clock import Clock
from gdro_dist.calibration.context_records import as_text, digest_of
from gdro_dist.calibration.fingerprint import Fingerprint
from gdro_dist.calibration.health import RECENT, STRAY, Health
from gdro_dist.calibration.history import with_outcomes
from gdro_dist.calibration.keys import keyed, keys_of, label_keys, observed_part, with_occurrences
from gdro_dist.calibration.learning import Learning, Learnt
from gdro_dist.calibration.ledger import Ledger, Observed, errors_in
from gdro_dist.calibration.method_file import method_state, saved_method, with_family_of_format_1
from gdro_dist.calibration.policy_file import PolicyState
from gdro_dist.calibration.tracking import Tracker
from gdro_dist.core.errors import InputError, notice, prefixed, require_count
from gdro_dist.core.files import load_file, save_file
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.contexts import in_field_order
from gdro_dist.generators.schedulers import SchedulerChain
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.solution import Solution
from gdro_dist.tables.labels import Labels, as_pandas

_LOCK_SECONDS = 600  # another writer may be replaying its ledger
_OWN_LABELS = "Give each context a label of its own, such as its store and its date, with keys=."


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


class Policy:
    """A method with its radius rule, and a ledger of its decisions and their outcomes.

    Its tracker, its ceiling and its alarm are functions of that ledger. `Calibration.policy()` makes a calibrated one.

    problem, model: as `solve` takes them. With ready scenarios the model is None, and each call takes those first.
    track: correct the model from the outcomes that are observed.
    level: of each decision's cost ceiling.
    delay: how many more decisions are usually made before an outcome is known.
    seed: of the model's draws.

    A context is known by its label, such as a frame's date, or by its entry of `keys`. Without either it is known by
    its values, so a corrected outcome counts as another day's. Its draws depend on that key alone.

    >>> policy = gd.calibrate(problem, model, contexts, outcomes, method=gd.W2()).policy()
    >>> today = policy.decide(contexts[:1], keys=["2026-01-05"])
    >>> policy.observe(contexts[:1], outcomes[:1], keys=["2026-01-05"])
    Observed(new=1, repeated=0, corrected=0)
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
        start = Learnt(Tracker() if track else None, AdaptiveCeiling(check_level(level), delay))
        state = PolicyState({}, seed, model is not None, Learning.after(start), Ledger())
        self.problem, self.model, self.method, self.seed = problem, model, method, seed
        self._kept = Book(problem, model, method, state)
        self._saved: bytes | None = None  # the file as it was last read or written, unless this calibration is newer

    @property
    def _book(self) -> Book:
        """With the attributes as they now stand."""
        self._kept.problem, self._kept.model, self._kept.method = self.problem, self.model, self.method
        return self._kept

    @property
    def tracks(self) -> bool:
        return self._kept.state.learning.start.tracker is not None

    def __repr__(self) -> str:
        radius, ledger = getattr(self.method, "radius", None), self._kept.ledger
        whole, level = (~np.isnan(ledger.rows["outcome"]).any(1)).sum(), self._kept.state.learning.start.ceiling.level
        return (
            f"Policy: {type(self.method).__name__}{'' if radius is None else f' at radius {radius}'}, which "
            f"{'tracks' if self.tracks else 'does not track'} the model's errors, with a {level:.0%} ceiling. "
            f"It has observed {whole + len(ledger.earlier)} outcomes, and waits for {len(ledger.keys) - whole}."
        )

    def _inputs(self, contexts: Any, scenarios: Any) -> tuple[Any, Any]:
        if self.model is not None and scenarios is not None:
            raise InputError("This policy has a model, which draws its scenarios. Leave out scenarios=.")
        has_contexts, known = self.model is not None or scenarios is not None, self._kept.state.fingerprint
        if has_contexts and known and (names := known.fields):
            contexts = in_field_order(as_pandas(contexts), names)
        if self.model is not None:
            return self.model, contexts
        return (contexts, None) if scenarios is None else (scenarios, contexts)

    def _adopt(self, request: Request) -> None:
        """The first contexts fix the names and the size of the outcomes."""
        columns = request.labels.columns and list(map(str, request.labels.columns))
        known = self._kept.state.fingerprint or Fingerprint(columns=columns)
        if known.columns and columns and known.columns != columns:
            raise InputError(f"The policy is for the columns {', '.join(known.columns)}. Give those, in that order.")
        with contextlib.suppress(InputError):  # a context that is no plain data cannot be kept
            known.extend(request)
        self._kept.state.fingerprint = known if known.probes else None

    def _start_after(self, quantiles: Tensor, errors: Tensor, clock: Clock) -> Tensor | None:
        """Start from the calibration's outcomes. Returns the tracker's states [B, 2, D] along the way."""
        start = self._kept.state.learning.start
        start.alarm.remember(errors.numpy())
        states = None if start.tracker is None else start.tracker.replay(quantiles, errors, clock)
        self._kept.state.learning = Learning.after(start)
        return states

    def _start_ceiling(self, scores: Scores, level: float) -> None:
        start = self._kept.state.learning.start
        ceiling = AdaptiveCeiling.after(scores, check_level(level), start.ceiling.lag)
        self._kept.state.learning = Learning.after(replace(start, ceiling=ceiling))

    def has_observed(self, key: Any) -> bool:
        """Whether the whole outcome of the context with this `key` has been learnt from."""
        return self._kept.ledger.is_whole(label_keys([key])[0])

    def decide(
        self,
        contexts: Any = None,
        *,
        scenarios: Any = None,
        keys: Any = None,
        chunk_size: int = 1,
        revise: bool = False,
    ) -> Solution:
        """A `Solution` for each context, with its `ceiling`. That is infinite where none can be promised.

        scenarios: ready ones, for a policy that has no model but does have contexts.
        keys: a label for each context.
        chunk_size: contexts solved together. More are faster, but then the rounding depends on which share a chunk.
        revise: let a label that has no outcome yet come with another context, such as a newer weather forecast.
        """
        request = checked(self.problem, *self._inputs(contexts, scenarios), self.method, self.seed, chunk_size, None)
        names, ledger = with_occurrences(keys_of(request, keys), self._kept.ledger), self._kept.ledger
        changed = [key for row, key in enumerate(names) if ledger.has_other_context(key, digest_of(request, row))]
        for key in changed:
            if not revise or ledger.has_outcome(key):
                raise another_context(key, f"{_OWN_LABELS} To replace a decision with no outcome, pass revise=True.")
        self._adopt(request)
        self._kept.revised.update(changed)
        return self._decide(request, names)

    def _decide(self, request: Request, keys: list[str]) -> Solution:
        book, learnt, request = self._kept, self._kept.learnt, keyed(request, keys)
        if learnt.tracker is not None:
            state = learnt.tracker.forecast(request.first_draws().scenarios.shape[2])[0]
            request = request.with_rows(tracking=state.expand(request.count, -1, -1))
        solution, rows = entries.decided_rows(request)
        rows["call"] = book.ledger.rows["call"].max(initial=0) + 1
        for number, (key, row) in enumerate(zip(keys, rows)):
            context = None if request.rows.contexts is None else request.rows.contexts[number]
            row["digest"] = digest_of(request, number)
            row["stray"] = -1 if book.state.context_range is None else book.state.context_range.stray(context)
            row["ceiling"] = learnt.ceiling_of(row)
            if not book.ledger.has_outcome(key):
                book.ledger.put(key, as_text(context), row)
                book.unsaved_decisions.add(key)
        book.ledger.outcome_shape = list(solution.scenarios.shape[2:])
        book.ledger.is_double = solution.decision.dtype == torch.float64
        return replace(solution, ceiling=torch.tensor(rows["ceiling"].copy()).to(solution.nominal_loss))

    def observe(self, contexts: Any, outcomes: Any, *, scenarios: Any = None, keys: Any = None) -> Observed:
        """Learn from outcomes, which may come late, out of order, in part as NaN, or twice. Each counts once.

        Other values for a known outcome correct it. A context that was never decided for is decided for now.
        Returns how many of the outcomes were `new`, `repeated` and `corrected`.

        contexts, scenarios, keys: those that `decide` was given for these outcomes.
        """
        book, (contexts, outcomes) = self._book, observed_part(contexts, outcomes, self._kept.columns)
        inputs = *self._inputs(contexts, scenarios), outcomes, self.method, self.seed
        request, ledger = with_outcomes(self.problem, *inputs, may_be_unknown=True), book.ledger
        values = request.outcomes.double().numpy()
        names = with_occurrences(keys_of(request, keys), ledger, values)
        for row, key in enumerate(names):
            if ledger.has_other_context(key, digest_of(request, row)):
                raise another_context(key, f"Give the context that it was decided for. {_OWN_LABELS}")
        self._adopt(request)
        self._fill_in(request, names)
        if missed := [row for row, key in enumerate(names) if key not in ledger.places and not ledger.is_earlier(key)]:
            part = replace(request.reordered(missed), chunk_size=1).with_rows(outcomes=None)
            self._decide(part, [names[row] for row in missed])
        return book.record(names, values, request.rows.contexts)

    def _fill_in(self, request: Request, keys: list[str]) -> None:
        """The decisions that were open in a file of format 1 get the contexts that it did not keep."""
        ledger = self._kept.ledger
        for row, key in enumerate(keys):
            if (place := ledger.places.get(key)) is not None and not ledger.contexts[place]:
                entries.read_again(ledger.rows, [place], keyed(request.reordered([row]), [key]))
                ledger.contexts[place] = as_text(None if request.rows.contexts is None else request.rows.contexts[row])
                ledger.rows["digest"][place] = digest_of(request, row)
                self._kept.state.learning.forget_from(place)

    def _alarm(self) -> tuple[str | None, str | None]:
        """Its cause, and the column that it is about."""
        book, rows, alarm = self._kept, self._kept.ledger.rows, self._kept.learnt.alarm
        strays = rows["stray"][(rows["call"] == rows["call"].max(initial=0)) & (rows["stray"] >= 0)]
        if len(strays) and book.state.context_range is not None:
            return STRAY, book.state.context_range.names[strays[0]]
        if not alarm.is_raised or alarm.coordinate is None:
            return alarm.cause if alarm.is_raised else None, None
        return alarm.cause, book.columns[alarm.coordinate] if book.columns else f"coordinate {alarm.coordinate}"

    def health(self) -> Health:
        """Coverage, drift, and cost against the nominal decision, with an alarm if the world has changed."""
        state, rows = self._kept.state, self._kept.ledger.rows
        rows = rows[np.flatnonzero(~np.isnan(rows["outcome"]).all(1))[-RECENT:]]
        held = np.where(np.isnan(rows["costs"][:, 0]), np.nan, rows["costs"][:, 0] <= rows["ceiling"])
        latest = np.column_stack([rows["costs"], held, list(map(_mean, errors_in(rows)))])
        recent = np.vstack([np.reshape(state.earlier_health or [], (-1, 4)), latest])[-RECENT:]
        (cost, nominal, coverage, drift), (cause, coordinate) = map(_mean, recent.T), self._alarm()
        level = state.learning.start.ceiling.level
        return Health(len(recent), cause is not None, cause, coverage, level, drift, cost, nominal, coordinate)

    def to_bytes(self) -> bytes:
        """The content of the file that `save` writes."""
        state = self._kept.state
        state.learning.of(state.ledger.rows)
        return replace(state, method=method_state(self.method)).to_bytes()

    def _join(self, content: bytes | None, source: str) -> None:
        """Take in what a file holds, unless that is just what this policy last saw."""
        if not content or content == self._saved:
            return
        saved, book = PolicyState.from_bytes(content, source), self._book
        if not (saved.ledger.keys or saved.ledger.earlier):
            return
        book.state.method = method_state(self.method)
        with prefixed(f"{source} has decisions and outcomes of its own"):
            read = PolicyState.from_bytes(self._saved, source) if self._saved else saved
            if (read.calibration(), read.models_before) != (saved.calibration(), saved.models_before):
                raise InputError("They are another calibration's. Load it and repeat these calls, or use a new file.")
            self._kept = book.joined_with(saved)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to `path` as one safetensors file, which appears whole or not at all.

        No outcome in that file is lost. Those that another writer has added are merged into this policy. A new
        calibration takes over the file's ledger, and replays it.
        """
        file = Path(path).expanduser()
        try:
            with filelock.FileLock(file.with_name(f".{file.name}.lock"), _LOCK_SECONDS):
                self._join(file.read_bytes() if file.is_file() else None, str(path))
                self._kept.state.revision += 1
                save_file(path, content := self.to_bytes())
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another file.") from None
        self._saved, self._kept = content, Book(self.problem, self.model, self.method, self._kept.state)

    @classmethod
    def load(
        cls, path: str | os.PathLike, problem: DecisionProblem, model: Any = None, *, strict: bool = True, **own: Any
    ) -> "Policy":
        """What `save` wrote to `path`. Nothing in the file is executed.

        strict: refuse another model or problem than the saved one. Otherwise there is a notice, and the policy keeps
            its radius, drops all that it had learnt of the old model, and replays its ledger.
        own: your own code that it uses, as `method=`, `family=`, `risk=` or `rule=`. An error names what it needs.
        """
        return cls._restored(load_file(path), str(path), problem, model, strict, own)

    @classmethod
    def _restored(
        cls, content: bytes, source: str, problem: Any, model: Any, strict: bool, own: dict[str, Any]
    ) -> "Policy":
        state, sampler = PolicyState.from_bytes(content, source), None if model is None else as_model(model)
        if state.has_model and sampler is None:
            raise InputError(f"{source} holds no model. Pass the one that it was calibrated with.")
        policy = cls(problem, None if sampler is None else model, saved_method(state.method, own), seed=state.seed)
        policy._kept.state, policy._saved, known = state, content, state.fingerprint
        other = known and known.changed_part(in_order(problem, Labels(None, known.columns))[0], sampler)
        if state.format_version == 1:
            contexts = known.batch_of("first") if known and not other else None
            policy.method = with_family_of_format_1(policy.method, sampler, contexts)
        if not other:
            return policy

        message = f"{source} was saved with another {other}, so its radius and ceiling may not hold."
        # Format 1 was written before a scheduler took its own steps, so the same model drew otherwise then.
        was_resampled = state.format_version == 1 and isinstance(getattr(sampler, "module", None), SchedulerChain)
        if strict and not (was_resampled and other == "model"):
            raise InputError(f"{message} Pass that {other}, calibrate again, or load it with strict=False.")
        notice(message)
        ceiling, state.fingerprint = state.learning.start.ceiling, None
        start = Learnt(Tracker() if policy.tracks else None, AdaptiveCeiling(ceiling.level, ceiling.lag))
        policy._book.replay(start, set())
        return policy
