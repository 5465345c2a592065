"""`gd.order` with M5's prices and calendar, beside LightGBM quantile regression on the same inputs.

Both are trained once, before the 300 days that precede the last 300, and stop on the same 56 days.
"""

import sys
import tempfile
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import torch

import gdro_dist as gd
from benchmarks.common import show
from gdro_dist.apps.inventory.orders import forecasters
from gdro_dist.apps.inventory.orders.forecast import TrackedForecast
from gdro_dist.apps.inventory.windows import largest_series
from gdro_dist.core.estimates import mean_interval

UNDERAGE, OVERAGE, DAYS = 20.0, 2.0, 300
EVENTS = ["Cultural", "National", "Religious", "Sporting"]


def with_prices_and_calendar(sales: gd.Sales, file: Path) -> gd.Sales:
    """calendar.csv and sell_prices*.csv lie beside the sales."""
    names = pd.read_csv(file, usecols=["id", "item_id", "store_id", "state_id"]).set_index("id")
    names = names.rename(lambda name: name.removesuffix("_evaluation")).loc[
        [p.removesuffix("_evaluation") for p in sales.products]
    ]
    first = int(next(name for name in pd.read_csv(file, nrows=0) if name.startswith("d_"))[2:])
    calendar = pd.read_csv(file.with_name("calendar.csv")).iloc[first - 1 :]
    prices = pd.read_csv(next(file.parent.glob("sell_prices*.csv")))
    prices = prices.pivot(index="wm_yr_wk", columns=["item_id", "store_id"], values="sell_price")
    features = {
        "price": prices.reindex(calendar["wm_yr_wk"]).ffill().bfill()[list(zip(names["item_id"], names["store_id"]))],
        "snap": calendar["snap_" + names["state_id"]],
        "closed": calendar[["event_name_1"]] == "Christmas",
        **{kind: calendar[["event_type_1"]] == kind for kind in EVENTS},
    }
    return replace(sales, features={name: each.to_numpy(np.float32) for name, each in features.items()})


def lightgbm_orders(model: forecasters.PathForecaster, first: int) -> np.ndarray:
    """Its leaves and trees are chosen on the days that stop our training."""
    count, stop = len(model.history.products), first - model.description["held_out"]

    def inputs(days: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origins, series = torch.tensor(days).repeat_interleave(count), torch.arange(count).repeat(len(days))
        values, scale = model.inputs(origins, series, model.network.levels)
        table = torch.cat([series[:, None], values[:, 0]], 1)
        return table.numpy(), scale.numpy(), model.history.values[days].ravel()

    train, held_out = (
        lightgbm.Dataset(table, sales / scale, weight=scale, categorical_feature=[0], free_raw_data=False)
        for table, scale, sales in map(inputs, (range(model.description["window"] // 2, stop), range(stop, first)))
    )
    fixed = {"objective": "quantile", "alpha": UNDERAGE / (UNDERAGE + OVERAGE), "learning_rate": 0.05, "verbose": -1}
    fixed |= {"min_data_in_leaf": 50, "feature_fraction": 0.7, "seed": 0}
    stopping = lightgbm.early_stopping(50, verbose=False)
    models = [
        lightgbm.train(fixed | {"num_leaves": n}, train, 2000, [held_out], callbacks=[stopping])
        for n in (7, 15, 31, 63)
    ]
    best = min(models, key=lambda each: each.best_score["valid_0"]["quantile"])
    table, scale, _ = inputs(range(first, first + DAYS))
    return (np.asarray(best.predict(table)) * scale).reshape(DAYS, count)


def our_model(sales: gd.Sales, first: int) -> forecasters.PathForecaster:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "model.safetensors")
        gd.order(sales.first(first), UNDERAGE, OVERAGE, radius=0, model=file)
        model = forecasters.load(file, sales.first(first + DAYS), 1, set())
    assert isinstance(model, forecasters.PathForecaster)
    return model


def our_orders(model: forecasters.PathForecaster, first: int) -> np.ndarray:
    """The nominal orders, tracked, with the days walked once where `gd.order` would catch up for each."""
    forecast = TrackedForecast(model, torch.arange(len(model.history.products)), track=True, seed=0)
    forecast.first = first - 2 * model.description["held_out"]
    draws = forecast.past(range(first, first + DAYS), 1024)[0]
    return gd.solve(gd.Newsvendor(UNDERAGE, OVERAGE), draws.scenarios, method=gd.Nominal()).decision.numpy()


def daily_costs(orders: np.ndarray, sales: gd.Sales, first: int) -> np.ndarray:
    shortage = sales.values[first : first + DAYS] - orders.clip(0).round()
    return np.maximum(UNDERAGE * shortage, -OVERAGE * shortage).sum(1)


def series(file: Path, skip: int) -> gd.Sales:
    """Ranked as `benchmarks/demand.py` ranks them."""
    sales = gd.read_sales(file)
    return with_prices_and_calendar(largest_series(sales, slice(28, len(sales.values) - 450), 20, skip, 0.95), file)


def compare(file: Path, skip: int) -> dict:
    sales = series(file, skip)
    first = len(sales.values) - 2 * DAYS
    model = our_model(sales, first)
    ours, peer = (daily_costs(orders(model, first), sales, first) for orders in (our_orders, lightgbm_orders))
    low, high = np.array(mean_interval(peer - ours, np.arange(DAYS) // 7)) / peer.mean()
    saving = f"{1 - ours.mean() / peer.mean():.1%} ({low:.1%} to {high:.1%})"
    return {"series": f"{skip + 1}-{skip + 20}", "LightGBM": peer.mean(), "ours": ours.mean(), "saving": saving}


def main(arguments: Namespace) -> None:
    if not arguments.m5:
        sys.exit("This benchmark needs M5's sales, with its calendar and prices beside them: pass --m5 FILE.")
    warnings.simplefilter("ignore", gd.Notice)
    show([compare(Path(arguments.m5), skip) for skip in (0, 20)])
