"""What the kinds of data that read a sales file share."""

import datetime
from pathlib import Path

import numpy as np
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from gdro_dist.data.history import Sales
from gdro_dist.data.options import ReadOptions
from gdro_dist.data.sales import read_sales
from gdro_dist.data.splits import Dataset, file_digest
from gdro_dist.data.windows import largest_series, time_splits
from gdro_dist.kinds.base import DataKind, Share
from gdro_dist.problems.base import DecisionProblem


def window_cost(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    """The nominal order, costed against each day of the context's window."""
    return problem.expected_loss(decision, contexts[..., : scenarios.shape[2]].to(scenarios))


class SalesData(DataKind):
    path: str | None = None
    products: PositiveInt | None = None
    skip_products: NonNegativeInt = 0
    min_nonzero: Share = 0.0
    end: datetime.date | None = None  # later periods are left out
    read: ReadOptions = ReadOptions()
    block_name = "weeks"
    risk_scores = {"window_cost": window_cost}

    def sales(self, path: Path) -> Sales:
        sales = read_sales(path, self.read)
        return sales if self.end is None else sales.first(int((sales.dates[:-1] <= np.datetime64(self.end)).sum()))

    def windows(self, sales: Sales, window: int, sizes: tuple[int, int, int], calendar: bool) -> Dataset:
        """The chosen series, in training, validation and test splits of these sizes."""
        first = len(sales.values) - sum(sizes)
        sales = largest_series(
            sales, slice(first, first + sizes[0]), self.products, self.skip_products, self.min_nonzero
        )
        train, validation, test = time_splits(sales, window, sizes, calendar)
        return Dataset(
            train, validation, test, {"data": file_digest(self.file(self.path))}, sales.products, in_time_order=True
        )
