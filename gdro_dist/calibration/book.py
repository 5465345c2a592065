"""Keeping a policy's ledger: entering outcomes, joining another writer's copy, and replaying it under a new model."""

import collections
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from gdro_dist.api.request import Request, checked, in_order
from gdro_dist.calibration import entries
from gdro_dist.calibration.clock import Clock
from gdro_dist.calibration.context_records import from_texts, is_readable
from gdro_dist.calibration.keys import keyed, shown
from gdro_dist.calibration.learning import Learning, Learnt, tracking_along
from gdro_dist.calibration.ledger import Ledger, Observed
from gdro_dist.calibration.policy_file import PolicyState
from gdro_dist.core.datasets import rows_at
from gdro_dist.core.errors import InputError
from gdro_dist.generators.adapters import as_model
from gdro_dist.methods.base import Method
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tables.labels import Labels


def another_context(key: str, remedy: str) -> InputError:
    return InputError(f"The label {shown(key)} was used before, for another context. {remedy}")


@dataclass
class Book:
    """A policy's state with the code that it is for, and with what its file does not have yet."""

    problem: DecisionProblem
    model: Any
    method: Method
    state: PolicyState
    unsaved_decisions: set[str] = field(default_factory=set)
    revised: set[str] = field(default_factory=set)  # those of them whose context was replaced
    unsaved_outcomes: dict[str, np.ndarray] = field(default_factory=dict)
    calibrated_on: set[str | int] = field(default_factory=set)  # the keys and the digests of those contexts

    @property
    def ledger(self) -> Ledger:
        return self.state.ledger

    @property
    def learnt(self) -> Learnt:
        return self.state.learning.of(self.ledger.rows)

    @property
    def columns(self) -> list[str] | None:
        return self.state.fingerprint.columns if self.state.fingerprint else None

    def _costs(self, rows: np.ndarray, places: list[int], contexts: Any) -> np.ndarray:
        """Without `contexts` they are the stored ones. A loss that needs one that could not be stored has no cost."""
        problem, texts = in_order(self.problem, Labels(None, self.columns))[0], rows_at(self.ledger.contexts, places)
        if contexts is None and all(map(is_readable, texts)):
            contexts = from_texts(texts)
        elif contexts is None and not getattr(problem, "ignores_contexts", False):
            return np.full((len(rows), 2), np.nan)
        return entries.costs_of(problem, self.ledger, rows, contexts)

    def record(self, keys: list[str], outcomes: np.ndarray, contexts: Any = None) -> Observed:
        """Enter outcomes [B, D] for decisions that the ledger has. If their loss fails, nothing has changed."""
        ledger, counts, changed = self.ledger, collections.Counter[str | None](), dict[int, np.ndarray]()
        for number, (key, given) in enumerate(zip(keys, outcomes)):
            outcome, kind = ledger.merged_outcome(key, given) if key in ledger.places else (given, "repeated")
            counts[kind] += 1
            if kind in ("new", "corrected"):
                changed[number] = outcome

        if changed:
            numbers, places = np.array(list(changed)), np.array([ledger.places[keys[number]] for number in changed])
            rows = ledger.rows[places]
            rows["outcome"] = list(changed.values())
            # After a replay a row's moments are another decision's, and that decision's new cost is not known.
            is_own = np.isnan(rows["costs"][:, 0]) | (rows["costs"][:, 0] == rows["scored_cost"])
            if (is_whole := ~np.isnan(rows["outcome"]).any(1)).any():
                own = rows_at(contexts, numbers[is_whole].tolist())
                rows["costs"][is_whole] = self._costs(rows[is_whole], places[is_whole].tolist(), own)
            rows["scored_cost"] = np.where(is_own, rows["costs"][:, 0], np.nan)
            ledger.rows[places] = rows
            self.state.learning.forget_from(int(places.min()))
        for number in changed:
            before = self.unsaved_outcomes.get(keys[number], outcomes[number])
            self.unsaved_outcomes[keys[number]] = np.where(np.isnan(outcomes[number]), before, outcomes[number])
        return Observed(counts["new"], counts["repeated"], counts["corrected"])

    def _check_joins(self, theirs: Ledger) -> None:
        ours = self.ledger
        if ours.keys and theirs.keys and ours.rows.dtype != theirs.rows.dtype:
            raise InputError("Its decisions or outcomes have another size. Save to a new file.")
        for key in (self.unsaved_decisions | self.unsaved_outcomes.keys()) & theirs.places.keys():
            is_replaced = key in self.revised and not theirs.has_outcome(key)
            if theirs.has_other_context(key, int(ours.rows["digest"][ours.places[key]])) and not is_replaced:
                raise another_context(key, "Give each context a label of its own, or save to a new file.")
            outcome = self.unsaved_outcomes.get(key)
            if key.startswith("#") and outcome is not None and theirs.merged_outcome(key, outcome)[1] == "corrected":
                raise InputError("It has another outcome for an equal context. Load it again, and pass keys=.")

    def _has_code_of(self, saved: PolicyState) -> bool:
        if saved.fingerprint is None:
            return True
        problem = in_order(self.problem, Labels(None, saved.fingerprint.columns))[0]
        return not saved.fingerprint.changed_part(problem, None if self.model is None else as_model(self.model))

    def joined_with(self, saved: PolicyState) -> "Book":
        """The ledger that another writer saved, with this one's new decisions and outcomes after its own."""
        ours, theirs = self.ledger, saved.ledger
        self._check_joins(theirs)
        state = replace(self.state, ledger=theirs, learning=saved.learning, earlier_health=saved.earlier_health)
        book = Book(self.problem, self.model, self.method, replace(state, revision=saved.revision))
        book.state.models_before = saved.models_before
        if saved.calibration() != self.state.calibration() or not self._has_code_of(saved):
            book.replay(self.state.learning.start, self.calibrated_on)
        if not theirs.keys:
            theirs.outcome_shape, theirs.is_double = ours.outcome_shape, ours.is_double

        outcomes, calls = dict(self.unsaved_outcomes), theirs.rows["call"].max(initial=0)
        for key, context, row in zip(ours.keys, ours.contexts, ours.rows.copy()):
            is_new = key not in theirs.places and not theirs.is_earlier(key)
            if is_new or (key in self.unsaved_decisions and not theirs.has_outcome(key)):
                row["call"] += calls
                theirs.put(key, context, row)
                book.state.learning.forget_from(theirs.places[key])
                outcomes.pop(key, None)
        if outcomes:
            book.record(list(outcomes), np.array(list(outcomes.values())))
        return book

    def _request(self, places: np.ndarray) -> Request:
        contexts = from_texts(rows_at(self.ledger.contexts, places.tolist()))
        request = checked(self.problem, self.model, contexts, self.method, self.state.seed, None, None, len(places))
        return keyed(request, rows_at(self.ledger.keys, places.tolist()))

    def replay(self, start: Learnt, calibrated_on: set[str | int]) -> None:
        """Read the ledger anew, for another model or calibration. The facts stay as they are.

        Rows up to the last that the calibration itself has seen teach nothing more. The latest of the others are
        decided for again, which gives the ceiling scores of this method's own.
        """
        ledger, rows = self.ledger, self.ledger.rows
        self.state.learning, self.state.models_before = Learning.after(start), self.state.models_before + 1
        names = zip(ledger.keys, rows["digest"].tolist())
        first = max((place + 1 for place, own in enumerate(names) if calibrated_on.intersection(own)), default=0)
        rows["moments"], rows["scored_cost"], rows["stray"], rows["center"][:first] = np.nan, np.nan, -1, np.nan
        if self.model is None:  # the scenarios were given, and are the same under any calibration
            return

        rows["center"] = np.nan
        places = np.array([place for place in range(first, len(rows)) if is_readable(ledger.contexts[place])], int)
        if not len(places):
            return
        entries.read_again(rows, places, self._request(places))
        tracking = tracking_along(start, rows, Clock.in_turn(len(rows), start.ceiling.lag))
        scored = places[~np.isnan(rows["outcome"][places]).any(1)][-start.ceiling.window :]
        if len(scored):
            known = {"outcomes": torch.tensor(rows["outcome"][scored])}
            known |= {} if tracking is None else {"tracking": tracking[scored]}
            solution, metrics = entries.solved(self._request(scored).with_rows(**known), "Replaying the ledger")
            rows["moments"][scored], rows["scored_cost"][scored] = np.stack(solution.loss_moments(), 1), metrics["cost"]
