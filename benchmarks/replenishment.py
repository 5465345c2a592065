"""`gd.order` beside the VN2 organiser's rule, in rolling backtests under the challenge's rules.

Each backtest places six weekly orders with a lead time of 2, and is scored on weeks 3 to 8. Recorded sales stand
for demand. One model is trained before the first backtest, and saved.
"""

import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import gdro_dist as gd
from benchmarks.common import show

LOST, HELD, ORDERS, WEEKS = 1.0, 0.2, 6, 26
Policy = Callable[[int, np.ndarray], np.ndarray]  # (weeks known, on hand and due [3, S]) -> orders [S]


def organisers_rule(sales: pd.DataFrame, in_stock: pd.DataFrame, cover: float) -> Policy:
    """Up to `cover` weeks of a 13-week mean, with the seasons of all series pooled by ISO week."""

    def policy(known: int, stock: np.ndarray) -> np.ndarray:
        seen = sales.where(in_stock).iloc[:, :known]
        dates = pd.date_range(seen.columns[0], periods=known + 8, freq="7D")
        weeks = dates.isocalendar().week.to_numpy()
        factors = seen.mean().groupby(weeks[:known]).mean()
        seasons = (factors / factors.mean()).reindex(weeks).fillna(1).to_numpy()
        level = (seen / seasons[:known]).iloc[:, -13:].mean(axis=1).fillna(0).to_numpy()
        wanted = level * (seasons[known:] @ np.clip(cover - np.arange(8), 0, 1))
        return (wanted - stock.sum(0)).clip(0).round()

    return policy


def our_rule(sales: pd.DataFrame, in_stock: pd.DataFrame, model: str) -> Policy:
    def policy(known: int, stock: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(stock.T, sales.index, ["on_hand", "due_1", "due_2"])
        given = {"stock": table, "in_stock": in_stock.iloc[:, :known], "model": model}
        orders = gd.order(sales.iloc[:, :known], LOST, HELD, lead_time=2, **given).table.set_index("product")
        return orders.loc[[f"{product}/{store}" for store, product in sales.index], "order"].to_numpy()

    return policy


def play(policy: Policy, demand: np.ndarray, first: int, stock: np.ndarray, orders: int) -> tuple[float, np.ndarray]:
    """The cost of the weeks that the orders reach, and the stock when the last has been placed."""
    cost, after = 0.0, stock
    for week in range(orders + 2):
        placed = policy(first + week, stock) if week < orders else 0 * stock[0]
        left = stock[0] + stock[1] - demand[:, first + week]
        cost += (week >= 2) * (HELD * left.clip(0).sum() - LOST * left.clip(None, 0).sum())
        stock = np.stack([left.clip(0), stock[2], placed])
        after = stock if week < orders else after
    return cost, after


def backtests(policy: Policy, sales: pd.DataFrame, in_stock: pd.DataFrame, end: int) -> list[float]:
    """Four that tile the 26 weeks before `end`. Each starts from the stock that the organiser's rule had led to."""
    demand, usual, costs = sales.to_numpy(), organisers_rule(sales, in_stock, 4), []
    for first in range(end - WEEKS, end - ORDERS - 1, ORDERS):
        stock = play(usual, demand, first - 8, np.zeros((3, len(demand))), 8)[1]
        costs.append(play(policy, demand, first, stock, ORDERS)[0])
    return costs


def compare(folder: Path, skipped: int = 0) -> list[dict]:
    """On the last 26 weeks but `skipped`."""
    sales, in_stock = (pd.read_csv(folder / f"{name}.csv", index_col=[0, 1]) for name in ("sales", "in_stock"))
    in_stock, end = in_stock[sales.columns], sales.shape[1] - skipped
    earlier = {
        c: sum(backtests(organisers_rule(sales, in_stock, c), sales, in_stock, end - WEEKS))
        for c in np.arange(2, 5.1, 0.25)
    }
    tuned = min(earlier, key=earlier.__getitem__)
    with tempfile.TemporaryDirectory() as scratch:
        policies = {
            "organiser's rule": organisers_rule(sales, in_stock, 4),
            f"with {tuned:g} weeks of cover": organisers_rule(sales, in_stock, tuned),
            "gd.order": our_rule(sales, in_stock, f"{scratch}/model.safetensors"),
        }
        costs = {name: backtests(policy, sales, in_stock, end) for name, policy in policies.items()}
    peer = sum(costs["organiser's rule"])
    return [
        {
            "rule": name,
            **{f"backtest {n}": cost for n, cost in enumerate(own, 1)},
            "saving": f"{1 - sum(own) / peer:.1%}",
        }
        for name, own in costs.items()
    ]


def main(arguments: Namespace) -> None:
    if not arguments.vn2:
        sys.exit("This benchmark needs the VN2 challenge's sales.csv and in_stock.csv: pass --vn2 FOLDER.")
    warnings.simplefilter("ignore", gd.Notice)
    show(compare(Path(arguments.vn2)))
