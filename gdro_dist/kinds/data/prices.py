"""A file of prices, as windows of returns and the holding periods that follow them."""

from typing import Annotated

import torch
from pydantic import Field, PositiveInt

from gdro_dist.data.options import ReadOptions
from gdro_dist.data.prices import read_prices
from gdro_dist.data.splits import EMPTY, Dataset, Split, file_digest
from gdro_dist.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest


class PriceData(DataKind):
    """The periods end with the file. By default the first two fifths of them are for validation."""

    kind: str = "prices"
    path: str | None = None
    window: Annotated[int, Field(ge=20)] = 252
    holding: Annotated[int, Field(ge=1, le=64)] = 63
    account_periods: PositiveInt = 8
    validation_contexts: PositiveInt | None = None
    test_contexts: PositiveInt | None = None
    read: ReadOptions = ReadOptions()
    partners = {"problem": "portfolio"}

    def build(self, request: DataRequest) -> Dataset:
        path = self.file(self.path, "Pass data.path=FILE: a column of dates, and one of prices for each asset.")
        assets, prices = read_prices(path, self.read)
        returns = torch.from_numpy(100 * (prices[1:] / prices[:-1] - 1))
        firsts = range(len(returns) - self.holding, self.window - 1, -self.holding)[::-1]
        validation = self.validation_contexts or 2 * len(firsts) // 5
        test = self.test_contexts or len(firsts) - validation
        if min(validation, test) < 1 or validation + test > len(firsts):
            raise InputError(
                f"{path.name} has {len(prices)} rows, which give {len(firsts)} holding periods after a window of "
                f"{self.window}. Lower data.window, data.holding or the numbers of contexts."
            )

        def split(days: range) -> Split:
            windows = torch.stack([returns[day - self.window : day] for day in days])
            outcomes = torch.stack([returns[day : day + self.holding] for day in days])
            return Split(days, windows, outcomes, run_length=self.account_periods)

        splits = split(firsts[-test - validation : -test]), split(firsts[-test:])
        return Dataset(EMPTY, *splits, {"data": file_digest(path)}, assets, problem_defaults={"holding": self.holding})
