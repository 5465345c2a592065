"""Tracking's gain, the 90% ceiling and a 95% service level, on M5 with the paper's model and on BART."""

import tempfile
from argparse import Namespace

import numpy as np
import pandas as pd

import gdro_dist as gd
from benchmarks.common import command, show
from gdro_dist.core.estimates import mean_interval


def least_stock() -> gd.Problem:
    """The least total stock that meets total demand on 95% of days."""
    enough = gd.Chance(lambda stock, demand: demand.sum(1) - stock[0], 0.95)
    return gd.Problem(lambda stock, demand: stock[0], gd.Box(0), initial=[0.0], convex=True, constraints=[enough])


def tuned(*settings: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        command("tune", *settings, "tune.recommend=false", "tune.adaptive=false", "--out", scratch)
        return pd.read_parquet(f"{scratch}/results.parquet").sort_values("context_id")


def tracking(name: str, results: pd.DataFrame, years: np.ndarray | None = None) -> None:
    costs = results.pivot(index="context_id", columns="method", values="cost")
    frozen, blocks = costs["nominal"].mean(), results.drop_duplicates("context_id")["block"].to_numpy()
    for method, own in results.groupby("method"):
        low, high = mean_interval((costs["nominal"] - costs[method]).to_numpy(), blocks)
        covered = own["under_ceiling"].groupby(np.zeros(len(own), int) if years is None else years).mean().round(3)
        saving = f"{1 - costs[method].mean() / frozen:.1%} ({low / frozen:.1%} to {high / frozen:.1%})"
        print(
            f"{name}, {method}: cost {costs[method].mean():.1f}, saving {saving}, radius {own['radius'].mean():g},",
            end=" ",
        )
        print(f"mean ceiling {own['ceiling'].mean():.0f}, coverage {covered.to_dict()}", flush=True)


def main(arguments: Namespace) -> None:
    if arguments.m5:
        m5 = ["m5", f"data.path={arguments.m5}", "risk.score=spread"]
        tracking("M5", tuned(*m5, "methods=[nominal,w2]"))
        settings = ["problem={kind: custom, factory: 'benchmarks.promises:least_stock'}", "tune.path_points=4"]
        settings += ["methods={nominal: {}, kl: {radius: 0}, w2: {radius: 0}}", "tune.method_settings={}"]
        rows = tuned(*m5, *settings).groupby("method")[["radius", "cost", "violation"]].mean()
        show(rows.rename(columns={"cost": "stock"}).reset_index().to_dict("records"))
    if arguments.bart:
        bart = ["demand", f"data.path={arguments.bart}", "problem.underage=9", "problem.overage=1", "tune.track=true"]
        days = pd.date_range("2020-01-01", "2024-12-31")
        results = tuned(*bart, "methods=[nominal,w2]", "data.end=2024-12-31", f"data.test_contexts={len(days)}")
        tracking("BART", results, days.year.to_numpy())
        tracking("BART to June 2022", results[results["context_id"] < results["context_id"].min() + 912])
