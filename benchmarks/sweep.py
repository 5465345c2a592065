"""A sweep of 2,000 tiny cells: 40 costs of a shortage, 25 of a surplus, and two seeds. `--out` keeps its report."""

import tempfile
from argparse import Namespace

from benchmarks.common import command, show

TINY = [
    "data={kind: synthetic, train_contexts: 200, validation_contexts: 8, test_contexts: 8, truth_draws: 8}",
    "generator={kind: cvae, epochs: 5, hidden: 16}",
    "methods={nominal: {samples: 16}, w2: {radius: 1, samples: 16}}",
]
GRID = {"problem.underage": list(range(1, 41)), "problem.overage": list(range(1, 26)), "seed": [0, 1]}


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        grid = [f"sweep.grid.{key}={values}" for key, values in GRID.items()]
        seconds, megabytes = command("sweep", "demo", *TINY, *grid, "--out", arguments.out or scratch)
        show([{"seconds": seconds, "driver MB": megabytes}])
