"""`gdro decide`: a tuned run's policy on new contexts."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.api.request import checked
from gdro_dist.calibration.book import another_context
from gdro_dist.calibration.context_records import digest_of
from gdro_dist.calibration.keys import label_keys
from gdro_dist.calibration.ledger import Observed, is_same
from gdro_dist.calibration.policy import Policy
from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import check_outlasts_job, csv_bytes, save_file
from gdro_dist.experiments.deployment import Outline
from gdro_dist.runs import layout
from gdro_dist.runs.lock import exclusive
from gdro_dist.runs.opening import OPEN_CONTEXTS, OUTLINE, POLICY, Run
from gdro_dist.runs.store import Store
from gdro_dist.tables.labelled import DailyFormat, labelled_numbers
from gdro_dist.tables.options import ReadOptions

_OWN_LABELS = "Name the columns that tell contexts apart with data.key_columns, and tune again."


def _check_places(store: Store, out: str, inputs: list[str | None]) -> None:
    check_outlasts_job(out)
    check_outlasts_job(store.location, "the command")
    target = Path(out).expanduser().resolve()
    is_the_runs = target.is_relative_to(store.root) and layout.is_own(target.relative_to(store.root).as_posix())
    if is_the_runs or target in [Path(path).expanduser().resolve() for path in inputs if path]:
        raise InputError(f"--out {out} would overwrite an input. Choose another file.")


def _check_labels(policy: Policy, contexts: Any, labels: list[str], path: str, revise: bool) -> None:
    if len(repeated := pd.Index(labels)[pd.Index(labels).duplicated()]):
        raise InputError(f"{path} has two rows for {repeated[0]!r}. Leave one out. {_OWN_LABELS}")
    request = checked(policy.problem, *policy._inputs(contexts, None), policy.method, policy.seed, 1, None)
    ledger = policy._kept.ledger
    for row, key in enumerate(label_keys(labels)):
        if ledger.has_other_context(key, digest_of(request, row)) and (not revise or ledger.has_outcome(key)):
            raise another_context(key, f"To replace a decision that has no outcome, pass --revise. {_OWN_LABELS}")


def _read_outcomes(path: str, outline: Outline, form: DailyFormat) -> dict[str, np.ndarray]:
    """By label. A row that comes twice counts once."""
    values, labels, _ = labelled_numbers(path, outline.columns, outline.keys, form, may_lack_some=True)
    if labels is None:
        wanted = "a column of dates or ids" if outline.keys is None else f"the column {outline.keys.names[0]!r}"
        raise InputError(f"{path} needs {wanted}, to say which context each outcome is for. Add it.")
    if values.shape[1] != outline.outcome_size or np.isinf(values).any():
        raise InputError(
            f"{path} must have {outline.outcome_size} columns of finite numbers, but has {values.shape[1]}."
        )
    outcomes: dict[str, np.ndarray] = {}
    for label, row in zip(labels, values):
        known = outcomes.setdefault(label, row)
        if not (is_same(known, row) | np.isnan(known + row)).all():
            raise InputError(f"{path} has two different outcomes for {label!r}. Leave one out. {_OWN_LABELS}")
        outcomes[label] = np.where(np.isnan(row), known, row)
    return outcomes


def _observe(policy: Policy, outcomes: dict[str, np.ndarray], contexts: Any, labels: list[str], path: str) -> Observed:
    """An outcome is for a decision in the ledger, or else for one of today's contexts."""
    book, keys = policy._book, {label: label_keys([label])[0] for label in outcomes}
    undecided = {label for label, key in keys.items() if not (key in book.ledger.places or book.ledger.is_earlier(key))}
    if rows := [row for row, label in enumerate(labels) if label in undecided]:
        policy.decide(contexts[rows], keys=[labels[row] for row in rows])
    if unknown := sorted(undecided - set(labels)):
        notice(
            f"{len(unknown)} outcomes of {path}, such as {unknown[0]}, are for no known context, and were left out. "
            "To learn from them, add their rows to the file of contexts."
        )
    known = [label for label in outcomes if label not in unknown]
    return book.record([keys[label] for label in known], np.array([outcomes[label] for label in known]))


def _decisions(policy: Policy, contexts: Any, labels: list[str] | None, outline: Outline, revise: bool) -> pd.DataFrame:
    """For the contexts whose outcomes are not yet known."""
    rows = [row for row in range(len(contexts)) if labels is None or not policy.has_observed(labels[row])]
    if not rows:
        return pd.DataFrame(columns=["context"])
    keys = labels and [labels[row] for row in rows]
    frame = policy.decide(contexts[rows], keys=keys, revise=revise).to_frame()
    names = {f"decision_{j}": f"decision_{name}" for j, name in enumerate(outline.columns or [])}
    if frame.columns.str.startswith("decision_").sum() == len(names):
        frame = frame.rename(columns=names)
    return (frame.set_axis(keys) if keys else frame).reset_index(names="context")


def decide(
    directory: str,
    path: str,
    out: str,
    outcomes: str | None,
    computing: Callable[[int], AbstractContextManager[None]],
    trust: bool,
    revise: bool,
    **reading: Any,
) -> tuple[str, bool]:
    """Returns what to tell the user, and whether there is an alarm.

    computing: the block in which so many contexts are solved. reading: options in place of the run's own.
    """
    run = Run(directory, trust)
    _check_places(store := run._store, out, [path, outcomes])
    with exclusive(store):
        policy, outline, lines = run.policy(), run._outline, []
        saved = (getattr(run._configs["config.yaml"].data, "read", None) or ReadOptions()).of_the_format()
        given = {name: value for name, value in reading.items() if value is not None}
        form = DailyFormat(ReadOptions.parse(saved.model_dump() | given), outline.decimal_mark)
        contexts, labels, keys = outline.read_contexts(path, policy.model is not None, form)
        outline = replace(outline, keys=outline.keys or keys)
        if labels is not None:
            _check_labels(policy, contexts, labels, path, revise)
        with computing(len(contexts)):
            if outcomes is not None:
                seen = _observe(policy, _read_outcomes(outcomes, outline, form), contexts, labels or [], outcomes)
                lines.append(f"Outcomes: {seen.new} new, {seen.repeated} repeated and {seen.corrected} corrected.")
            frame = _decisions(policy, contexts, labels, outline, revise)

        # The ledger comes first, so that no decision is given out that it does not have.
        store.write_json(OUTLINE, outline.plain())
        policy._kept.state.revision += 1
        store.write(POLICY, policy.to_bytes())
        store.delete(OPEN_CONTEXTS)
        save_file(out, csv_bytes(frame))
    wrote = f"Wrote {len(frame)} decision(s) to {out}."
    health, reason = policy.health(), "" if len(frame) else " Every context has its outcome already."
    return "\n".join([*lines, repr(policy), repr(health), wrote + reason]), health.alarm
