"""Default solves on the accelerator and on one CPU thread: contexts a second, and whether the answers agree.

It needs no Ray and no data. Both devices solve the same contexts, and the accelerator then solves many more.
difference: the largest gap between their worst cases, as a share of the adversary's gain (for Nominal, of the spread)
"""

import sys
import time
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

import gdro_dist as gd
from benchmarks.common import show
from benchmarks.solver_release import OVERAGE, UNDERAGE, SmallDecoder, case, shortfall

CASES = ("newsvendor", "own loss", "nominal", "bid", "mean-CVaR")
AGREEMENT = 0.1
COMPARED = 32


def accelerator() -> str | None:
    device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return None if device is None else device.type


def _posed(name: str) -> tuple[Any, gd.TorchGenerator, Any]:
    if name in ("bid", "mean-CVaR"):
        problem, model, _, radius = case(name, {})
        return problem, model, gd.GDRO(radius)
    own = gd.Problem(shortfall, gd.Box(0), convex=True)
    problem = gd.Newsvendor(UNDERAGE, OVERAGE) if name == "newsvendor" else own
    return problem, gd.TorchGenerator(SmallDecoder(20, 40, 40), 8), gd.Nominal() if name == "nominal" else gd.GDRO(5.0)


def _timed(problem: Any, model: gd.TorchGenerator, contexts: Tensor, method: Any) -> tuple[Any, float]:
    """The solution as a frame, which waits for the device, and the contexts solved in a second."""
    started = time.perf_counter()
    found = gd.solve(problem, model, contexts, method=method, keep_scenarios=False)
    frame = found.to_frame().assign(spread=found.loss_spread.cpu())  # type: ignore[union-attr]
    return frame, len(contexts) / (time.perf_counter() - started)


def compare(name: str, device: str, count: int) -> dict[str, Any]:
    problem, model, method = _posed(name)
    contexts, there = torch.randn(count, 4, generator=torch.Generator().manual_seed(0)), model.to(device)
    for warmed in (model, there):
        _timed(problem, warmed, contexts[:2], method)
    on_host, host_rate = _timed(problem, model, contexts[:COMPARED], method)
    on_device, device_rate = _timed(problem, there, contexts, method)
    unit = on_host.spread if name == "nominal" else on_host.worst_case_loss - on_host.nominal_loss
    return {
        "case": name,
        "cpu contexts/s": host_rate,
        f"{device} contexts/s": device_rate,
        "converged": (on_device.status == "converged").mean(),
        "difference": ((on_device.worst_case_loss[:COMPARED] - on_host.worst_case_loss) / unit).abs().max(),
    }


def main(arguments: Namespace) -> None:
    if (device := accelerator()) is None:
        print("Skipped: torch finds no GPU.")
        return
    torch.set_num_threads(1)
    rows = [compare(name, device, arguments.count or 4096) for name in CASES]
    show(rows)
    if wrong := [row["case"] for row in rows if not row["difference"] <= AGREEMENT]:
        sys.exit(f"The {device} device's answers differ from the CPU's on: {', '.join(wrong)}.")
