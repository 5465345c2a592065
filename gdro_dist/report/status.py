"""What `gdro status` prints. It only reads, so it may run beside the driver."""

import datetime
import time
from collections.abc import Iterator
from typing import Any

import pandas as pd

from gdro_dist.report.tables import aligned, as_table
from gdro_dist.runs import progress
from gdro_dist.runs.shards import Shards
from gdro_dist.runs.store import Store

_MISSED_BEATS = 10


def _span(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(max(seconds, 0))))


def _progress(state: dict[str, Any]) -> Iterator[str]:
    silence, has_ended = time.time() - state["updated"], state.get("ended")
    is_gone = not has_ended and silence > _MISSED_BEATS * progress.BEAT_SECONDS
    yield f"Phase: {state['phase']}" + (f", after {_span(state['updated'] - state['started'])}." if has_ended else ".")
    if is_gone:
        yield f"The driver on {state['host']} has been silent for {_span(silence)}. If it died, run it again."
    if state.get("error"):
        yield f"It stopped with: {state['error']}"
    if state["total"]:
        yield f"Progress: {state['done']:,} of {state['total']:,} contexts ({state['done'] / state['total']:.0%})."
        rate = (state["done"] - state["done_before"]) / max(state["updated"] - state["phase_began"], 1e-3)
        if rate and not is_gone:
            left = _span((state["total"] - state["done"]) / rate)
            yield f"Rate: {rate:,.1f} contexts a second. Time left in this phase: about {left}."
    if busy := state.get("busy"):
        places = ", ".join(name for role, name in state["devices"] if role == "generator") or "no worker yet"
        share = sum(busy.values()) / max((state["updated"] - state["started"]) * (state["cpus"] or 1), 1e-3)
        spent = ", ".join(f"{seconds:,.0f} s {role}" for role, seconds in busy.items())
        yield f"The generator ran in {places}. Workers spent {spent}: {share:.0%} of the cluster's CPU time."
    if state.get("waiting") and not (has_ended or is_gone):
        yield state["waiting"]
    failed = ", ".join(map(str, state["failed"]))
    count = state.get("failures", len(state["failed"]))
    yield f"Failed contexts: {count} ({failed})." if failed else "Failed contexts: none."


def _results(store: Store, methods: list[str]) -> Iterator[str]:
    tables = Shards(store.child("shards"), repairs=False).tables(methods, ["cost"])
    parts = [table.to_pandas().groupby("method", sort=False)["cost"].agg(["sum", "count"]) for table in tables]
    if parts:
        totals = pd.concat(parts).groupby(level=0, sort=False).sum()
        frame = pd.DataFrame({"contexts": totals["count"], "mean_cost": totals["sum"] / totals["count"]}).reset_index()
        yield "\n" + aligned(as_table("Results so far, on test contexts", frame))


def _cells(store: Store, state: dict[str, Any]) -> Iterator[str]:
    finished = [name for name in sorted(store.child("cells").names()) if store.open(f"cells/{name}/summary.csv")]
    yield f"Cells with results: {len(finished)}" + (f"; the sweep has {state['cells']}." if "cells" in state else ".")
    summaries = [pd.read_csv(store.open(f"cells/{name}/summary.csv")).assign(cell=name) for name in finished[-10:]]
    if summaries:
        rows = pd.concat(summaries).query("slice == 'all'")[["cell", "method", "contexts", "mean_cost"]]
        yield "\n" + aligned(as_table("Results of the last cells", rows))


def status_text(store: Store) -> str:
    manifest, state = store.manifest() or {}, store.read_json(progress.FILE)
    lines = [f"{manifest['config']['name']}: gdro {manifest['command']} in {store.location}"]
    if state is not None:
        lines += _progress(state)
    else:  # formats 1 and 2 kept no status
        lines.append(f"Phase: {'Finished' if store.open('summary.csv') else 'not recorded'}.")
    lines += [f"Warning: {text}" for text in manifest.get("warnings", [])]
    is_sweep = manifest["command"] == "sweep"
    lines += _cells(store, state or {}) if is_sweep else _results(store, list(manifest["config"]["methods"]))
    return "\n".join(lines)
