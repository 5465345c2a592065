"""What a config can name of the portfolio application."""

from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt

from gdro_dist.apps.portfolio.hedging_kinds import FactorFits, FactorModel, HedgeProblem  # noqa: F401
from gdro_dist.apps.portfolio.prices import read_prices
from gdro_dist.apps.portfolio.problem import Portfolio, PortfolioSettings
from gdro_dist.core.datasets import EMPTY, Dataset, Split, file_digest
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest, GeneratorKind, ProblemKind, Share
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tables.options import ReadOptions


class PriceData(DataKind):
    """The periods end with the file. By default the first two fifths of them are for validation."""

    kind: str = "prices"
    path: str | None = None  # a table of prices by date
    window: Annotated[int, Field(ge=20)] = 252  # the days in a context
    holding: Annotated[int, Field(ge=1, le=64)] = 63  # the days in a period
    account_periods: PositiveInt = 8  # periods that share an account, which opens with equal weights
    validation_contexts: PositiveInt | None = None  # validation periods; two fifths unless set
    test_contexts: PositiveInt | None = None  # test periods; the rest unless set
    read: ReadOptions = ReadOptions()  # how to read the file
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


class FilteredHistory(GeneratorKind):
    """The window's returns, rescaled to the volatility that is expected now."""

    kind: str = "filtered_history"
    half_life: PositiveFloat = 30.0  # the memory of each asset's variance, in days
    persistence: Share = 0.5  # the share of today's variance that lasts
    partners = {"data": "prices"}

    def build(self, seed: int) -> Any:
        return self.sample

    def sample(self, window: Any, count: int) -> np.ndarray:
        """Each day of the window [W, D] is used once before any is used again."""
        returns, keep = np.asarray(window, dtype=float), 0.5 ** (1 / self.half_life)
        usual = np.square(returns).mean(0) + 1e-12
        from scipy.signal import lfilter  # slow to import, and every command loads this module

        recent = lfilter([1 - keep], [1, -keep], np.square(returns), axis=0, zi=keep * usual[None])[0]
        expected = self.persistence * np.vstack([usual, recent]) + (1 - self.persistence) * usual + 1e-12
        days = np.resize(np.random.permutation(len(returns)), count)
        return (returns * np.sqrt(expected[-1] / expected[:-1]))[days]


class PortfolioProblem(PortfolioSettings, ProblemKind):
    kind: str = "portfolio"
    partners = {"data": "prices"}
    problem_type = Portfolio

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        return Portfolio(defaults["holding"], **self.model_dump(exclude={"kind"}))
