"""The driver's loop, and a run of `--count` contexts."""

import json
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.common import command, show
from benchmarks.driver_loop import driver_loop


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
    show([driver_loop()])
    show([large_run(arguments.count or 1_000_000)])
