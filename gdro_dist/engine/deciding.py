"""`gdro decide`: a tuned run's policy on new contexts."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from gdro_dist.calibration.policy import Policy
from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.files import check_outlasts_job, csv_bytes, save_file
from gdro_dist.engine.cluster import cluster
from gdro_dist.experiments.deployment import labelled_rows, new_contexts
from gdro_dist.runs import layout
from gdro_dist.runs.lock import exclusive
from gdro_dist.runs.opening import POLICY, Run
from gdro_dist.runs.store import Store

_MANY = 500  # contexts, from which starting Ray pays
_OPEN = "open_contexts.safetensors"  # those that wait for outcomes, so that a file of outcomes need not repeat them


def _observe(policy: Policy, known: dict[str, Any], outcomes: np.ndarray, labels: list[str] | None, path: str) -> None:
    if labels is None:
        raise InputError(f"{path} needs a column of dates or ids, to say which context each outcome is for. Add one.")
    rows = [row for row, label in enumerate(labels) if label in known and np.isfinite(outcomes[row]).any()]
    if unknown := [label for label in labels if label not in known and not policy.has_observed(label)]:
        notice(f"{len(unknown)} outcomes of {path}, such as {unknown[0]}, are for no known context, and were left out.")
    if rows:
        keys = [labels[row] for row in rows]
        policy.observe(torch.stack([known[key] for key in keys]), outcomes[rows], keys=keys)


def _check_places(store: Store, out: str, inputs: list[str | None]) -> None:
    check_outlasts_job(out)
    check_outlasts_job(store.location, "the command")
    target = Path(out).expanduser().resolve()
    is_the_runs = target.is_relative_to(store.root) and layout.is_own(target.relative_to(store.root).as_posix())
    if is_the_runs or target in [Path(path).expanduser().resolve() for path in inputs if path]:
        raise InputError(f"--out {out} would overwrite an input. Choose another file.")


def decide(directory: str, path: str, out: str, outcomes: str | None, address: str | None, trust: bool) -> str:
    """Returns what to tell the user."""
    run = Run(directory, trust)
    _check_places(run._store, out, [path, outcomes])
    store, experiment = run._store, run._experiment
    contexts, labels = new_contexts(experiment, path)
    with exclusive(store), cluster(address) if address or len(contexts) >= _MANY else contextlib.nullcontext():
        policy, known = run.policy(), safetensors.torch.load(store.read(_OPEN) or safetensors.torch.save({}))
        known |= {label: context.clone() for label, context in zip(labels or (), contexts)}
        if outcomes is not None:
            _observe(policy, known, *labelled_rows(experiment, outcomes, experiment.dataset.columns), outcomes)
        rows = [row for row in range(len(contexts)) if labels is None or not policy.has_observed(labels[row])]
        wrote = "Every context has its outcome, so nothing was decided."
        if rows:
            keys = labels and [labels[row] for row in rows]
            frame = policy.decide(contexts[rows], keys=keys).to_frame()
            names = {f"decision_{j}": f"decision_{name}" for j, name in enumerate(experiment.dataset.columns or [])}
            if frame.columns.str.startswith("decision_").sum() == len(names):
                frame = frame.rename(columns=names)
            save_file(out, csv_bytes((frame.set_axis(keys) if keys else frame).reset_index(names="context")))
            wrote = f"Wrote {len(rows)} decision(s) to {out}."
        waiting = {key: context for key, context in known.items() if not policy.has_observed(key)}
        store.write(_OPEN, safetensors.torch.save(waiting))
        store.write(POLICY, policy.to_bytes())
    return f"{policy}\n{policy.health()}\n{wrote}"
