"""`gd.cluster` with two workers beside two bare processes; the driver's loop; and a run of `--count` contexts."""

import json
import multiprocessing
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

import torch

import gdro_dist as gd
from benchmarks.common import command, show, timed
from benchmarks.driver_loop import driver_loop

CONTEXTS, TURNS = 896, 3


def solved(count: int) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gd.Notice)
    problem = gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True)
    gd.solve(
        problem, lambda context, n: context + torch.randn(n, 20), torch.full((count, 1), 30.0), method=gd.GDRO(5.0)
    )


def cluster_beside_bare() -> dict[str, float]:
    """Both are timed once their workers have started."""
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(solved, [16, 16])
        bare = timed(lambda: pool.map(solved, [CONTEXTS // 2] * 2))[1]
    with gd.cluster(num_cpus=2):
        solved(64)
        ours = timed(lambda: solved(CONTEXTS))[1]
    return {"two bare processes, s": bare, "gd.cluster, s": ours, "ratio": ours / bare}


def large_run(count: int) -> dict[str, float]:
    cheap = ["data.truth_draws=8", "methods={nominal: {samples: 16}}", "ray.chunk_size=512"]
    with tempfile.TemporaryDirectory() as scratch:
        seconds, megabytes = command("run", "demo", *cheap, f"data.test_contexts={count}", "--out", scratch)
        return {
            "contexts": count,
            "seconds": seconds,
            "driver MB": megabytes,
            "summary, s": json.loads(Path(scratch, "manifest.json").read_text())["timings"]["Summary"],
            "report, s": command("report", scratch)[0],
        }


def main(arguments: Namespace) -> None:
    show([cluster_beside_bare() for _ in range(TURNS)])  # they take turns, since the machine's speed drifts
    show([driver_loop()])
    show([large_run(arguments.count or 1_000_000)])
