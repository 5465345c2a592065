"""The `navigation` config on all five splits, with one plan and with replanning."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import command, show

SPLITS = ("eth", "hotel", "univ", "zara1", "zara2")
METHODS, COUNTS = ("nominal", "margin", "gdro"), ["collisions", "near_misses", "arrivals"]


def run(arguments: Namespace, split: str, replan: bool, folder: str) -> pd.DataFrame:
    out, checkpoint = f"{folder}/{split}-{replan}", Path(arguments.sgan, f"{split}_12_model.pt")
    settings = [f"data.path={arguments.eth_ucy}", f"data.split={split}", f"generator.checkpoint={checkpoint}"]
    settings += [f"problem.replan={replan}", f"methods=[{','.join(METHODS)}]"]
    seconds = command("run", "navigation", *settings, "--out", out)[0]
    print(f"{split}, replan={replan}: {seconds:.0f} s", flush=True)
    rows = pd.read_parquet(f"{out}/results.parquet")
    return rows.assign(split=split, row=("replanned " if replan else "") + rows["method"])


def ratios(results: pd.DataFrame, count: str, pairs: list[tuple[str, str]]) -> list[dict]:
    """One row's total over another's, with a 95% interval from resampling whole scenes."""
    scenes = results.pivot_table(index=["split", "block"], columns="row", values=count, aggfunc="sum")
    times = np.random.default_rng(0).multinomial(len(scenes), np.full(len(scenes), 1 / len(scenes)), 4000)
    found = []
    for row, other in pairs:
        low, high = np.quantile(times @ scenes[row] / np.maximum(times @ scenes[other], 1e-9), [0.025, 0.975])
        ratio = scenes[row].sum() / scenes[other].sum()
        found.append({"count": count, "row": row, "over": other, "ratio": ratio, "95% from": low, "to": high})
    return found


def main(arguments: Namespace) -> None:
    if not (arguments.eth_ucy and arguments.sgan):
        raise SystemExit("The navigation benchmark needs --eth-ucy DIR and --sgan DIR; see docs/navigation.md.")
    with tempfile.TemporaryDirectory() as scratch:
        runs = [run(arguments, split, replan, arguments.out or scratch) for replan in (True, False) for split in SPLITS]
    results = pd.concat(runs)
    results["converged"] = results["status"] == "converged"
    for keys in (["row", "split"], ["row"]):
        show(results.groupby(keys, sort=False)[[*COUNTS, "converged"]].sum().reset_index().to_dict("records"))
    pairs = [("gdro", "nominal"), ("replanned gdro", "nominal")]
    pairs += [(f"replanned {method}", "replanned nominal") for method in METHODS[1:]]
    show([row for count in COUNTS[:2] for row in ratios(results, count, pairs)])
