"""`gd.order` beside the VN2 organiser's rule, in rolling backtests under the challenge's rules.

Each backtest places six weekly orders with a lead time of 2, and is scored on weeks 3 to 8. Recorded sales stand
for demand, and each starts from the stock that the organiser's rule had led to. Before every third backtest, a model is
trained and the rule's cover is tuned, both on the weeks before it.
"""

import functools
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

LOST, HELD, ORDERS = 1.0, 0.2, 6
BACKTESTS, STRIDE, PER_MODEL = 12, 4, 3
OrderBlend = Callable[[int, np.ndarray], np.ndarray]  # (weeks known, on hand and due [3, S]) -> orders [S]


def organisers_rule(sales: pd.DataFrame, in_stock: pd.DataFrame, cover: float) -> OrderBlend:
    """Up to `cover` weeks of a 13-week mean, with the seasons of all series pooled by ISO week."""

    @functools.cache
    def wanted(known: int) -> np.ndarray:
        seen = sales.where(in_stock).iloc[:, :known]
        dates = pd.date_range(seen.columns[0], periods=known + 8, freq="7D")
        weeks = dates.isocalendar().week.to_numpy()
        factors = seen.mean().groupby(weeks[:known]).mean()
        seasons = (factors / factors.mean()).reindex(weeks).fillna(1).to_numpy()
        level = (seen / seasons[:known]).iloc[:, -13:].mean(axis=1).fillna(0).to_numpy()
        return level * (seasons[known:] @ np.clip(cover - np.arange(8), 0, 1))

    return lambda known, stock: (wanted(known) - stock.sum(0)).clip(0).round()


def our_rule(sales: pd.DataFrame, in_stock: pd.DataFrame, model: str, chances: dict[int, np.ndarray]) -> OrderBlend:
    def policy(known: int, stock: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(stock.T, sales.index, ["on_hand", "due_1", "due_2"])
        given = {"stock": table, "in_stock": in_stock.iloc[:, :known], "model": model}
        orders = gd.order(sales.iloc[:, :known], LOST, HELD, lead_time=2, **given).table.set_index("product")
        orders = orders.loc[[f"{product}/{store}" for store, product in sales.index]]
        chances[known + 2] = orders["stockout_probability"].to_numpy()
        return orders["order"].to_numpy()

    return policy


def play(
    policy: OrderBlend, demand: np.ndarray, first: int, stock: np.ndarray, orders: int
) -> tuple[np.ndarray, np.ndarray]:
    """What was left or lost [orders, S] in the weeks that the orders reach, and the stock when the last was placed."""
    lefts, after = [], stock
    for week in range(orders + 2):
        placed = policy(first + week, stock) if week < orders else 0 * stock[0]
        lefts.append(stock[0] + stock[1] - demand[:, first + week])
        stock = np.stack([lefts[-1].clip(0), stock[2], placed])
        after = stock if week < orders else after
    return np.array(lefts[2:]), after


def cost(left: np.ndarray) -> float:
    return float(np.maximum(HELD * left, -LOST * left).sum())


def stock_outs(risks: pd.DataFrame) -> list[dict]:
    """Where the real shop had sold out, its recorded sales understate the demand, and so our stock-outs too."""
    groups = {"all": risks, "slow sellers": risks[risks["slow"]]}
    groups |= {f"{name}, where demand is known": own[own["demand_known"]] for name, own in groups.items()}
    return [
        {"stock-outs of": name, "orders": len(own), **own[["predicted", "realized"]].mean()}
        for name, own in groups.items()
    ]


def main(arguments: Namespace) -> None:
    """`--first N` ends the backtests N weeks earlier, and `--count` runs fewer of them, to develop on other weeks."""
    if not arguments.vn2:
        sys.exit("This benchmark needs the VN2 challenge's sales.csv and in_stock.csv: pass --vn2 FOLDER.")
    warnings.simplefilter("ignore", gd.Notice)
    sales, in_stock = (
        pd.read_csv(Path(arguments.vn2, f"{name}.csv"), index_col=[0, 1]) for name in ("sales", "in_stock")
    )
    in_stock, demand, last = in_stock[sales.columns], sales.to_numpy(), sales.shape[1] - ORDERS - 2 - arguments.first
    rule = functools.cache(lambda cover: organisers_rule(sales, in_stock, cover))
    stock_at = functools.cache(lambda first: play(rule(4), demand, first - 8, np.zeros((3, len(demand))), 8)[1])
    rows, risks, chances = [], [], dict[int, np.ndarray]()

    def left(policy: OrderBlend, first: int) -> np.ndarray:
        return play(policy, demand, first, stock_at(first), ORDERS)[0]

    with tempfile.TemporaryDirectory() as scratch:
        for number, first in enumerate(range(last, 0, -STRIDE)[: arguments.count or BACKTESTS][::-1]):
            if number % PER_MODEL == 0:
                earlier = range(first - ORDERS - 2, first - 33, -ORDERS)
                cover = min(
                    np.arange(2, 5.1, 0.25), key=lambda own: sum(cost(left(rule(own), each)) for each in earlier)
                )
                ours = our_rule(sales, in_stock, f"{scratch}/{number}.safetensors", chances)
            own, middle = left(ours, first), pd.Timestamp(sales.columns[first + 5])
            rows.append(
                {
                    "quarter": middle.quarter,
                    "organiser": cost(left(rule(4), first)),
                    "tuned": cost(left(rule(cover), first)),
                    "ours": cost(own),
                }
            )
            reached = slice(first + 2, first + 2 + ORDERS)
            risks.append(
                pd.DataFrame(
                    {
                        "slow": np.tile(demand[:, first - 13 : first].mean(1) < 1, ORDERS),
                        "demand_known": in_stock.to_numpy(bool)[:, reached].T.ravel(),
                        "predicted": np.concatenate([chances[week] for week in range(reached.start, reached.stop)]),
                        "realized": own.ravel() < 0,
                    }
                )
            )
            print(f"From {sales.columns[first]}, with {cover:g} weeks of cover: {rows[-1]}", flush=True)
    table = pd.DataFrame(rows).groupby("quarter").sum()
    table.loc["all"] = table.sum()
    show(table.assign(**{"ours / tuned": table["ours"] / table["tuned"]}).reset_index().to_dict("records"))
    show(stock_outs(pd.concat(risks)))
