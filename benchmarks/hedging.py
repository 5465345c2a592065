"""The config `hedging`: what validation recommends, against tuned W2.

On simulated returns it takes the seeds from 100 on, which played no part in the study's design. Tuned W2 is the shape
that cost least on validation. With --prices or --epex it prints the report's answer for those prices.
"""

import tempfile
from argparse import Namespace
from pathlib import Path

import pandas as pd

import gdro_dist as gd
from benchmarks.common import show
from gdro_dist.config.loading import load_config
from gdro_dist.core.estimates import half_width
from gdro_dist.engine.sweep import sweep
from gdro_dist.engine.tune import tune
from gdro_dist.report.page import write_report
from gdro_dist.runs.store import Store

FIRST_SEED = 100


def _cell(store: Store) -> dict[str, object]:
    choice = store.read_json("recommendation.json")
    costs = store.read_table("results.parquet").to_pandas().groupby("method", observed=True)["cost"].mean()
    shapes = [row for row in choice["validation"] if row["method"].startswith("w2")]
    w2 = min(shapes, key=lambda row: row["objective"])["method"] if shapes else "w2"  # at radius 0 none is listed
    return {
        "recommended": choice["label"],
        "gain": 1 - costs[choice["label"]] / costs[w2],
        **(costs / costs["nominal"]),
    }


def simulated(folder: str, seeds: int) -> None:
    grid = [f"sweep.grid.seed={list(range(FIRST_SEED, FIRST_SEED + seeds))}", "sweep.grid.data.shift=[inside,outside]"]
    store = sweep(load_config("hedging", ["sweep.command=tune", *grid]), folder, None).store
    cells = pd.read_csv(Path(folder, "cells.csv"), dtype=str)
    rows = pd.DataFrame([_cell(store.child(f"cells/{name}")) for name in cells["folder"]])
    for shift, part in rows.groupby(cells["data.shift"]):
        gain, chosen = part["gain"], part["recommended"].value_counts().to_dict()
        print(f"\nThe shift is {shift}. Recommended: {chosen}. Each method's cost as a share of the nominal one:")
        show([part.drop(columns=["recommended", "gain"]).mean().to_dict()])
        margin = half_width(gain.sem(), len(gain))
        print(f"Gain on tuned W2: {gain.mean():.1%} ± {margin:.1%}, from {gain.min():.1%} to {gain.max():.1%}.")


def recorded(folder: str, changes: list[str]) -> None:
    finished = tune(load_config("hedging", changes), folder)
    show(pd.read_csv(Path(folder, "summary.csv"))[["method", "mean_cost", "mean_radius"]].to_dict("records"))
    print(write_report(finished.store))


def by_hour(epex: str, file: Path) -> Path:
    """The hourly prices as a row per day, with a column for every second hour."""
    prices = pd.read_csv(epex, parse_dates=["time"]).set_index("time")["price"]
    table = prices.groupby([prices.index.date, prices.index.hour]).mean().unstack().iloc[:, ::2]
    table.add_prefix("hour_").rename_axis("date").to_csv(file)
    return file


def main(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder, gd.cluster():
        if arguments.prices:
            recorded(f"{folder}/sp500", [f"data.path={arguments.prices}", "data.book=JPM", "data.holding=63"])
        if arguments.epex:
            file = by_hour(arguments.epex, Path(folder, "hours.csv"))
            changes = ["data.book=hour_18", "data.changes=absolute", "data.window=91", "data.holding=14"]
            recorded(f"{folder}/epex", [f"data.path={file}", *changes])
        if not (arguments.prices or arguments.epex):
            simulated(f"{folder}/simulated", arguments.count or 10)
