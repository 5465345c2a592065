"""What stopping trials early saves, and whether the cross-validated gain foretells the test gain."""

import tempfile
from argparse import Namespace

import numpy as np
import pandas as pd

from benchmarks.common import show
from gdro_dist.config.loading import load_config
from gdro_dist.engine.session import Session
from gdro_dist.engine.tune import tune

SPACE = [
    "tune.space.methods.gdro.radius={low: 0.1, high: 300, log: true}",
    "tune.space.methods.gdro.epsilon={low: 1e-4, high: 1e-2, log: true}",
    "tune.space.methods.gdro.family=[affine, last_layer, latent]",
]
SETTINGS = [
    "methods=[nominal,gdro]",
    "methods.gdro.prove=false",
    "tune.trials=24",
    "tune.path_points=3",
    "tune.adaptive=false",
]


def _tuned(config: str, *changes: str) -> tuple[pd.DataFrame, pd.Series, float]:
    """The trials, each method's mean test cost, and the validation objective at radius 0."""
    with tempfile.TemporaryDirectory() as folder:
        finished = tune(load_config(config, changes), folder)
        assert finished.summary is not None
        costs = finished.summary.query("slice == 'all'").set_index("method")["mean_cost"]
        return (
            pd.read_parquet(f"{folder}/trials.parquet"),
            costs,
            pd.read_parquet(f"{folder}/curve.parquet")["objective"][0],
        )


def main(arguments: Namespace) -> None:
    with Session(None, None) as session:
        session.connect()
        rows = []
        for stops in ("true", "false"):
            small = ["data.validation_contexts=128", "data.test_contexts=16", "tune.objective=mean"]
            trials = _tuned("synthetic", *SETTINGS, *SPACE, *small, f"tune.stop_early={stops}")[0]
            best = trials.query("share_solved == 1").sort_values("objective").iloc[0]
            rows.append(
                {
                    "stops early": stops,
                    "cost": best["objective"],
                    "solves": round(128 * trials["share_solved"].sum()),
                    "best trial": best["settings"],
                    "is chosen": best["chosen"],
                }
            )
        show(rows)
        rows = []
        for seed in range(arguments.first, arguments.first + (arguments.count or 10)):
            changes = (
                "methods=[nominal,w2]",
                "methods.w2.samples=256",
                "tune={recommend: false, caution: 0}",
                f"seed={seed}",
            )
            trials, costs, at_zero = _tuned("demo", *changes)
            gains = {
                "cross-validated": trials["cross_validated_gain"].max(),
                "best trial": at_zero - trials["objective"].min(),
            }
            rows.append({"seed": seed, "test": costs["nominal"] - costs["w2"]} | gains)
    show(rows)
    print(pd.DataFrame(rows).drop(columns="seed").mean().round(1).to_dict())
    for name in ("cross-validated", "best trial"):
        miss = np.mean([abs(row[name] - row["test"]) for row in rows])
        print(f"The {name} gain missed the test gain by {miss:.2f} on average.")
