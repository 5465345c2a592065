"""`gdro export`: a finished run, tuning or sweep as MLflow runs."""

import json
import math
import os
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gdro_dist.core.datasets import fingerprint
from gdro_dist.core.errors import InputError, RunError
from gdro_dist.core.masking import masked, remember_secrets
from gdro_dist.report import reading
from gdro_dist.runs.store import Store

_KEY = "gdro.results"  # a tag with the fingerprint of what was exported
_FILES = ["config.yaml", "calibrated.yaml", "recommended.yaml", "manifest.json", "summary.csv", "cells.csv"]
_FILES += ["trials.parquet", "curve.parquet", "recommendation.json", "report.html"]
_BATCH, _LONGEST_NAME, _LONGEST_VALUE = 100, 250, 500


def _name(*parts: Any) -> str:
    """MLflow allows few characters, so a name that had to change gets a mark that keeps it apart from others."""
    safe = [re.sub(r"[^\w .-]|^\.+", "_", str(part), flags=re.ASCII) for part in parts]
    name = "/".join(safe)
    is_intact = safe == list(map(str, parts)) and len(name) <= _LONGEST_NAME
    return name if is_intact else f"{name[: _LONGEST_NAME - 7]}-{fingerprint(list(map(str, parts)))[:6]}"


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield _name(prefix + key), str(value)[:_LONGEST_VALUE]


def _metrics(store: Store, is_sweep: bool) -> Iterator[tuple[str, float, int]]:
    """Names, values and steps. A sweep's own are its means over seeds, with a step for each value of its keys."""
    summary = reading.csv(store, "summary.csv", ["slice", "method"])
    numbers = summary.iloc[:, summary.columns.get_loc("method") + 1 :]
    steps = summary.groupby(["slice", "method"]).cumcount()
    for (_, row), step, part, method in zip(numbers.iterrows(), steps, summary["slice"], summary["method"]):
        path = [method] if part == "all" else [method, part]
        yield from ((_name(*path, column), value, step) for column, value in row.items())
    if not is_sweep and store.open("trials.parquet"):
        for trial in store.read_table("trials.parquet").to_pandas().itertuples():
            for column in ("objective", "radius_low", "radius_high"):
                yield _name(trial.method, "trials", column), getattr(trial, column), trial.trial


def _artifact(store: Store, name: str) -> bytes:
    """The file, without the secrets that an earlier release may have left in it."""
    if name.endswith(".yaml"):
        return reading.config_text(store, name).encode()
    if name == "manifest.json":
        return json.dumps(store.manifest(), indent=2).encode()
    if name in ("report.html", "cells.csv"):
        return masked(reading.text(store, name)).encode()
    return store.read(name) or b""


def _export(client: Any, experiment: str, store: Store, name: str, parent: str | None) -> int:
    """Returns the number of runs that it added. One that an earlier export left unfinished is made again."""
    from mlflow.entities import Metric, Param

    manifest = store.manifest() or {}
    is_sweep = manifest["command"] == "sweep"
    key = fingerprint([manifest["command"], manifest["config"], reading.text(store, "summary.csv"), parent, name])
    for earlier in client.search_runs([experiment], f"tags.`{_KEY}` = '{key}'"):
        if earlier.info.status == "FINISHED":
            return 0
        is_child = f"tags.`mlflow.parentRunId` = '{earlier.info.run_id}'"
        for child in client.search_runs([experiment], is_child, max_results=50_000):
            client.delete_run(child.info.run_id)
        client.delete_run(earlier.info.run_id)
    tags = {_KEY: key, "gdro.command": manifest["command"]} | ({"mlflow.parentRunId": parent} if parent else {})
    tags |= {"mlflow.source.git.commit": manifest["git"]["commit"]} if manifest.get("git") else {}
    run, added, now = client.create_run(experiment, tags=tags, run_name=name).info.run_id, 1, int(1e3 * time.time())
    parameters = [Param(*pair) for pair in _flattened(manifest["config"])]
    metrics = [Metric(k, float(v), now, int(step)) for k, v, step in _metrics(store, is_sweep) if math.isfinite(v)]
    for kind, entries in (("params", parameters), ("metrics", metrics)):
        for first in range(0, len(entries), _BATCH):
            client.log_batch(run, **{kind: entries[first : first + _BATCH]})
    with tempfile.TemporaryDirectory() as scratch:
        for file in _FILES:
            if store.open(file) is not None:
                Path(scratch, file).write_bytes(_artifact(store, file))
        client.log_artifacts(run, scratch)
    for cell in reading.csv(store, "cells.csv", ["folder"]).to_dict("records") if is_sweep else ():
        folder = store.child(f"cells/{cell.get('folder', format(cell['cell'], '04'))}")
        if folder.open("summary.csv") is not None:
            added += _export(client, experiment, folder, f"cell {cell['cell']}", run)
    client.set_terminated(run)
    return added


def export(store: Store, uri: str) -> str:
    """Log it to the experiment that has the config's name, and say what was done."""
    remember_secrets(uri)
    if store.open("summary.csv") is None:
        raise InputError("This run has no results yet. Run its command again to finish it.")
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    try:
        from mlflow import MlflowClient
    except ImportError:
        remedy = "Install the package with its extra: pip install '.[mlflow]'."
        raise InputError(f"Exporting needs MLflow. {remedy}") from None
    manifest = store.manifest() or {}
    name = manifest["config"]["name"]
    try:
        client = MlflowClient(uri)
        known = client.get_experiment_by_name(name)
        experiment = client.create_experiment(name) if known is None else known.experiment_id
        added = _export(client, experiment, store, f"gdro {manifest['command']}", None)
    except (InputError, RunError):
        raise
    except Exception as error:  # its back ends raise errors of their own
        remedy = "Check the URI, such as sqlite:///mlflow.db or a server's address."
        raise RunError(f"MLflow refused: {error} {remedy}") from None
    if added:
        return f"Added {added} run(s) to the experiment '{name}'."
    return f"The experiment '{name}' has these results already."
