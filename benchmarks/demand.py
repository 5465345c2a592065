"""`gdro tune demand` beside LightGBM quantile regression with the same inputs, splits and test days."""

import sys
import tempfile
from argparse import Namespace

import lightgbm
import numpy as np
import pandas as pd
import torch

from benchmarks.common import command, show
from gdro_dist.apps.inventory.models.demand import CALENDAR_COLUMNS, series_features, shared_features, usual_levels
from gdro_dist.config.loading import load_config
from gdro_dist.core.datasets import Split
from gdro_dist.core.estimates import mean_interval
from gdro_dist.experiments.experiment import Experiment


def lightgbm_costs(experiment: Experiment) -> np.ndarray:
    """Each test day's cost. The number of leaves and of trees are chosen on the validation days."""
    dataset, problem = experiment.dataset, experiment.job.problem
    levels = usual_levels(dataset.train.outcomes)
    underage, overage = (float(cost[0]) for cost in problem.costs(levels))  # type: ignore[attr-defined]

    def inputs(split: Split) -> tuple[np.ndarray, np.ndarray]:
        shared, closed = shared_features(split.contexts, levels)
        own, scale = series_features(split.contexts[..., :-CALENDAR_COLUMNS].mT, closed[:, None], levels)
        series = torch.arange(len(levels)).expand(len(split), -1)[..., None]
        features = torch.cat([series, own, shared[:, None].expand(-1, len(levels), -1)], -1)
        return features.flatten(0, 1).numpy(), scale.flatten().numpy()

    def labelled(split: Split) -> lightgbm.Dataset:
        features, scale = inputs(split)
        return lightgbm.Dataset(
            features, split.outcomes.flatten().numpy() / scale, weight=scale, categorical_feature=[0]
        )

    fixed = {"objective": "quantile", "alpha": underage / (underage + overage), "learning_rate": 0.05, "verbose": -1}
    models = [
        lightgbm.train(
            fixed | {"num_leaves": leaves, "min_data_in_leaf": 50, "feature_fraction": 0.7, "seed": 0},
            labelled(dataset.train),
            2000,
            [labelled(dataset.validation)],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        for leaves in (7, 15, 31, 63)
    ]
    best = min(models, key=lambda model: model.best_score["valid_0"]["quantile"])
    features, scale = inputs(dataset.test)
    orders = torch.tensor(np.asarray(best.predict(features)) * scale).float().view(len(dataset.test), -1).relu()
    return problem.loss(orders, dataset.test.outcomes[:, None])[:, 0].numpy()


def compare(name: str, overrides: list[str]) -> dict:
    overrides = [*overrides, "tune.track=true", "methods=[nominal,gdro]"]
    peer = lightgbm_costs(Experiment.load(load_config("demand", overrides)))
    with tempfile.TemporaryDirectory() as scratch:
        command("tune", "demand", *overrides, "--out", scratch)
        results = pd.read_parquet(f"{scratch}/results.parquet")
    costs = results.pivot(index="context_id", columns="method", values="cost")
    gdro = results[results["method"] == "gdro"].sort_values("context_id")
    low, high = mean_interval(peer - costs["gdro"].to_numpy(), gdro["block"].to_numpy())
    return {
        "data": name,
        "LightGBM": peer.mean(),
        **costs.mean(),
        "radius": gdro["radius"].mean(),
        "saving": f"{1 - costs['gdro'].mean() / peer.mean():.1%} ({low / peer.mean():.1%} to {high / peer.mean():.1%})",
        "tracking": f"{costs['nominal_tracked'].mean() / costs['nominal'].mean() - 1:+.2%}",
        "by the generator": f"{1 - costs['nominal'].mean() / peer.mean():.1%}",
    }


def main(arguments: Namespace) -> None:
    cases: dict[str, list[str]] = {}
    if arguments.m5:
        top = [f"data.path={arguments.m5}", "data.products=20", "data.min_nonzero=0.95"]
        cases |= {"M5 1-20": top, "M5 21-40": [*top, "data.skip_products=20"]}
    if arguments.yaz:
        cases["YAZ"] = [f"data.path={arguments.yaz}"]
    if not cases:
        sys.exit("This benchmark needs real sales: pass --m5 FILE, --yaz FILE or both.")
    show([compare(name, overrides) for name, overrides in cases.items()])
