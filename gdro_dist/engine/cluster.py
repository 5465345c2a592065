"""`gd.cluster`: calls from Python, on the engine that runs configs."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gdro_dist.api.pipeline import DrawPlan
from gdro_dist.api.request import Action, Request, Setup, executor
from gdro_dist.config.schema import Ray
from gdro_dist.core.datasets import Chunk, Split
from gdro_dist.core.errors import InputError, RunError
from gdro_dist.core.imports import is_local
from gdro_dist.core.precision import on_host
from gdro_dist.core.progress import assigned
from gdro_dist.engine.driver import Driver
from gdro_dist.generators.module import TorchGenerator


@dataclass(frozen=True)
class _Job:
    setup: Setup
    draw_plan: DrawPlan
    action: Action

    def solve(self, chunk: Chunk, draws: dict[Any, Any]) -> Any:
        return on_host(self.action(self.setup, chunk.contexts, *draws.values()))


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """The workers may be on other machines, which lack the modules beside a notebook or a script."""
    from ray import cloudpickle

    known = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    named = [module for name, module in list(sys.modules.items()) if getattr(module, "__name__", None) == name]
    files = {module: vars(module).get("__file__") or "" for module in named if module.__name__ not in known}
    local = [module for module, file in files.items() if file and "site-packages" not in file and is_local(file)]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _fanned_out(driver: Driver, request: Request, draws: DrawPlan, action: Action) -> Iterator[Any]:
    model, plan, arrived = request.model, request.plan(), dict[int, Any]()
    if isinstance(model, TorchGenerator) and model.like.device.type != "cpu":  # a worker may have no GPU
        model = model.to("cpu")
    split, following = Split(range(request.count), on_host(request.rows), None), 0
    with _own_modules_by_value():
        source = driver.source(None, _Job(request.setup, draws, action), model, split, plan, range(len(plan)))
        driver.forget_models()  # the caller may change the model before its next call
        with contextlib.closing(driver.pool.stream([source], len(plan))) as results:
            for _, result in results:
                driver.heed(result)
                for failure in result.failures[:1]:
                    if failure.is_bad_input:
                        raise InputError(failure.message)
                    raise RunError(f"Context {failure.context_id} failed with {failure.message}\n\n{failure.trace}")
                arrived |= {number: value for (number, is_whole), value in result.value or () if is_whole}
                while following in arrived:
                    yield arrived.pop(following)
                    following += 1


@contextlib.contextmanager
def cluster(address: str | None = None, **settings: Any) -> Iterator[None]:
    """Inside this block, `solve`, `stress_test`, `calibrate` and `backtest` run on Ray, with the same results.

    address: a cluster to join, such as "auto". By default it uses the Ray that this process has started or that
        RAY_ADDRESS names, and leaves it running. If there is none, it starts a private one for the block.
    settings: the `ray` keys of a config, such as `num_cpus`, `timeout` or `generator_gpus`.

    >>> with gd.cluster():
    ...     found = gd.solve(problem, model, contexts, method=gd.W2(1.0))
    >>> torch.equal(found.decision, gd.solve(problem, model, contexts, method=gd.W2(1.0)).decision)
    True
    """
    if "chunk_size" in settings:
        raise InputError("chunk_size is an argument of solve, since it can change the rounding. Pass it there.")
    was_running = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    with Driver(Ray.parse(settings), address or ("auto" if was_running else None)) as driver:
        driver.session.connect()
        with assigned(executor, functools.partial(_fanned_out, driver)):
            yield
