"""`gdro doctor`: whether a cluster and a store are ready for a run."""

import importlib.metadata
import platform
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gdro_dist as gd
from gdro_dist.core.errors import InputError
from gdro_dist.engine.session import Session
from gdro_dist.runs.store import Store, before_any_work

_PACKAGES = ("ray", "torch", "numpy", "pyarrow")
_PATIENCE_SECONDS = 45
_SAME_ANSWER = 0.02  # devices round differently, and the ascent amplifies that


@dataclass(frozen=True)
class Finding:
    passed: bool
    text: str


def _examine() -> dict[str, Any]:
    """On one node: its versions, and a small solve on the CPU and on its GPU."""
    import torch

    from gdro_dist.engine.devices import accelerator, device_name, has_reserved_gpu

    torch.set_num_threads(1)
    report: dict[str, Any] = {"versions": _versions(), "losses": {}}
    demand = 30 + 5 * torch.randn(2, 64, 3, generator=torch.Generator().manual_seed(0))
    problem = gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True)
    device = accelerator() if has_reserved_gpu() else None
    for place in filter(None, ("cpu", device)):
        solution = gd.solve(problem, demand.to(place), method=gd.GDRO(2.0))
        report["losses"][device_name(place)] = float(solution.worst_case_loss.mean())
    return report


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name).partition("+")[0] for name in _PACKAGES}
    return {"python": ".".join(platform.python_version_tuple()[:2]), "gdro-dist": gd.__version__, **packages}


def _node_findings(name: str, has_gpu: bool, report: dict[str, Any]) -> Iterator[Finding]:
    here = _versions()
    differing = [key for key, version in report["versions"].items() if version != here[key]]
    other = ", ".join(f"{key} {report['versions'][key]} (the driver has {here[key]})" for key in differing)
    same = ", ".join(f"{key} {value}" for key, value in here.items())
    yield Finding(not other, f"{name} has {other}. Install the same versions." if other else f"{name}: {same}.")
    if has_gpu and len(report["losses"]) == 1:
        remedy = "Check torch's build and the driver."
        yield Finding(False, f"{name}: Ray offers a GPU but torch finds no CUDA device. {remedy}")
    elif has_gpu:
        (_, host), (device, loss) = report["losses"].items()
        difference = abs(loss / host - 1)
        yield Finding(difference < _SAME_ANSWER, f"{name}: a solve on {device} is {difference:.2%} off the CPU's.")


def _cluster_findings() -> Iterator[Finding]:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    from gdro_dist.engine.actors import live_nodes
    from gdro_dist.engine.workers import cancel

    nodes, examine = live_nodes(), ray.remote(num_cpus=0, max_retries=0)(_examine)
    cpus, gpus = sum(node.cpus for node in nodes), sum(node.gpus for node in nodes)
    waits = "" if cpus else " A run will wait until an autoscaler adds a worker, and no worker could be checked."
    yield Finding(cpus > 0, f"{len(nodes)} node(s), {cpus:g} CPU(s), {gpus:g} GPU(s).{waits}")
    tasks = []
    for node in nodes:
        place = NodeAffinitySchedulingStrategy(node.id, soft=False)
        tasks.append(examine.options(num_gpus=0.01 * bool(node.gpus), scheduling_strategy=place).remote())
    ready, late = ray.wait(tasks, num_returns=len(tasks), timeout=_PATIENCE_SECONDS)
    cancel(late)
    for node, task in zip(nodes, tasks):
        name = f"Node {node.id[:8]}"
        if task not in ready:
            yield Finding(False, f"{name} did not answer in {_PATIENCE_SECONDS} s. Other work may hold all its GPUs.")
            continue
        try:
            yield from _node_findings(name, node.gpus > 0, ray.get(task))
        except ray.exceptions.RayError as error:
            yield Finding(False, f"{name} cannot run a solve: {str(error).strip().splitlines()[-1]}")


def _store_finding(out: str) -> Finding:
    name, content = f".doctor-{uuid.uuid4().hex[:8]}", uuid.uuid4().bytes
    try:
        store = Store.at(out)
        with before_any_work():
            store.write(name, content)
            passed = store.read(name) == content
    except InputError as error:
        return Finding(False, str(error))
    store.delete(name)
    return Finding(passed, f"{store.location} took a file and gave {'it' if passed else 'another'} back.")


def doctor(address: str | None, out: str | None) -> Iterator[Finding]:
    yield _store_finding(out or "runs")
    with Session(address, None) as session:
        session.connect()
        yield from _cluster_findings()
