"""`gdro order` at 1,000 series and at the full M5's size, fresh and with a saved model."""

import tempfile
from argparse import Namespace

import numpy as np
import pandas as pd

from benchmarks.common import command, show


def simulated_sales(series: int, days: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1.3, series) * (1 + 0.3 * np.sin(np.arange(days) * 2 * np.pi / 7))[:, None]
    sales = rng.poisson(rates * rng.gamma(20, 0.05, (days, 1)))
    return pd.DataFrame(sales, pd.date_range("2023-01-01", periods=days, name="date")).add_prefix("p")


def main(arguments: Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        files = {"YAZ": arguments.yaz} if arguments.yaz else {}
        for series, days in ((1000, 730), (30_490, 1941)):
            files[f"{series} series"] = f"{scratch}/{series}.csv"
            simulated_sales(series, days).rename(str).T.to_csv(files[f"{series} series"], index_label="product")
        for name, file in files.items():
            options = [
                "--underage=9",
                "--overage=1",
                f"--model={scratch}/{name}.safetensors",
                f"--out={scratch}/orders.csv",
            ]
            (seconds, megabytes), (again, _) = (command("order", file, *options) for _ in range(2))
            rows.append({"data": name, "seconds": seconds, "MB": megabytes, "with a saved model, s": again})
    show(rows)
