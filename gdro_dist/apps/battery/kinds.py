"""What a config can name of the battery application."""

import numpy as np
import pandas as pd
import torch
from pydantic import PositiveInt

from gdro_dist.apps.battery.prices import read_price_days
from gdro_dist.apps.battery.problem import Battery, BatterySettings
from gdro_dist.core.datasets import Dataset, Split, file_digest
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest, ProblemKind
from gdro_dist.tables.options import ReadOptions

_RECENT, _LEAST_DAYS = 14, (60, 14, 1)


class PowerPrices(DataKind):
    """A context is the day's 24 forecasts, the mean absolute error of the 14 days before it, and a weekend flag."""

    kind: str = "power_prices"
    path: str | None = None  # a table of hourly prices and forecasts
    price_column: str | None = None  # the name of the prices
    forecast_column: str | None = None  # the name of the forecasts
    validation_from: str | None = None  # a date; by default 40% of the way in
    test_from: str | None = None  # a date; by default 60% of the way in
    every: PositiveInt = 1  # score only every nth day
    read: ReadOptions = ReadOptions()  # how to read the file
    partners = {"problem": "battery"}
    block_name, has_dates = "weeks", True

    def build(self, request: DataRequest) -> Dataset:
        path = self.file(self.path, "Pass data.path=FILE, with the columns time, price and forecast.")
        days = read_price_days(path, self.read, self.price_column, self.forecast_column)
        errors = pd.Series(np.abs(days.prices - days.forecasts).mean(1)).rolling(_RECENT, 3).mean().shift().to_numpy()
        errors = np.maximum(errors, 1e-3 * np.abs(days.forecasts).mean(1) + 1e-9)
        contexts = np.column_stack([days.forecasts, errors, ~np.is_busday(days.dates)])
        try:
            starts = [
                share * len(errors) // 5
                if first is None
                else int(np.searchsorted(days.dates, np.datetime64(str(first), "D")))
                for first, share in ((self.validation_from, 2), (self.test_from, 3))
            ]
        except ValueError:
            raise InputError("data.validation_from and data.test_from must be dates like 2021-01-01.") from None
        parts = range(3, starts[0]), range(*starts), range(starts[1], len(errors))
        if any(len(part) < least for part, least in zip(parts, _LEAST_DAYS)):
            raise InputError(
                f"{path.name} runs from {days.dates[0]} to {days.dates[-1]}, which leaves {len(parts[0])} days to "
                f"train, {len(parts[1])} to validate and {len(parts[2])} to test. They need {_LEAST_DAYS}. Change "
                "data.validation_from and data.test_from, or set both to null."
            )

        def split(rows: range) -> Split:
            tensors = (torch.tensor(array[rows], dtype=torch.float32) for array in (contexts, days.prices))
            years, weeks = days.dates[rows].astype("datetime64[Y]"), days.dates[rows].astype("datetime64[W]")
            return Split(rows, next(tensors), next(tensors), list(map(str, years)), weeks.astype(int).tolist())

        splits = split(parts[0]), split(parts[1][:: self.every]), split(parts[2][:: self.every])
        return Dataset(*splits, {"data": file_digest(path)}, [f"{hour:02}:00" for hour in range(24)])


class BatteryProblem(BatterySettings, ProblemKind):
    kind: str = "battery"
    problem_type = Battery
