"""What a config can name of the hedging study."""

from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, PositiveInt

from gdro_dist.apps.portfolio.hedge import FactorReturns, Hedge, fit_names, fitted
from gdro_dist.apps.portfolio.prices import read_prices
from gdro_dist.core.datasets import EMPTY, Dataset, Split, digest, file_digest, split_ids
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds.base import DataKind, DataRequest, GeneratorKind, ProblemKind
from gdro_dist.tables.options import ReadOptions

FACTORS = 4
_ASSETS, _VALIDATION, _TEST = 12, 32, 48  # of the simulation
_CALM_FACTORS, _CALM_OWN = np.array([3.0, 1.5, 1.0, 0.15]), 0.4  # volatilities. The last factor is dormant
_AWAKE, _NOISIER = 1.5, 2.5  # that factor's volatility once it wakes; the rise in the hedges' own


class FactorFits(DataKind):
    """A context holds a factor model's fit to each past window, the latest last. Its outcomes are the next days'."""

    kind: str = "factor_fits"
    path: str | None = None  # a table of prices by date; simulated unless set
    book: str | None = None  # the asset that is hedged; the first unless set
    changes: Literal["percent", "absolute"] = "percent"  # how prices become returns
    shift: Literal["inside", "outside", "none"] = "inside"  # where the simulated world leaves the model's factors
    window: Annotated[int, Field(ge=20)] = 126  # the days in each fit
    fits: PositiveInt = 4  # past windows in a context
    holding: Annotated[int, Field(ge=1, le=64)] = 42  # the days in a period
    validation_contexts: PositiveInt | None = None  # validation periods; two fifths unless set, or 32 simulated
    test_contexts: PositiveInt | None = None  # test periods; the rest unless set, or 48 simulated
    read: ReadOptions = ReadOptions()  # how to read the file
    block_name = "periods"

    def _context(self, history: np.ndarray, loadings: np.ndarray | None = None) -> np.ndarray:
        return np.stack([fitted(window, FACTORS, loadings) for window in np.split(history, self.fits)])

    def _simulated(self, seed: int) -> Dataset:
        """The history is calm. Then either the dormant factor wakes, or the hedges' own noise rises."""
        rng = np.random.default_rng(seed)
        exposures = rng.normal(size=(_ASSETS, FACTORS))
        exposures[:, 0] += 2
        exposures[0, 1:] = rng.choice([-1.0, 1.0], FACTORS - 1)  # the book bears every factor
        loadings = np.linalg.qr(exposures)[0].T
        factors, own = _CALM_FACTORS.copy(), np.full(_ASSETS, _CALM_OWN)
        if self.shift == "inside":
            factors[-1] = _AWAKE
        if self.shift == "outside":
            own[1:] *= _NOISIER

        def returns(rng: np.random.Generator, days: int, factors: np.ndarray, own: Any) -> np.ndarray:
            return (rng.normal(size=(days, FACTORS)) * factors) @ loadings + own * rng.normal(size=(days, _ASSETS))

        def split(part: int, count: int) -> Split:
            rngs = [np.random.default_rng([seed, part + 1, number]) for number in range(count)]
            histories = [returns(rng, self.fits * self.window, _CALM_FACTORS, _CALM_OWN) for rng in rngs]
            contexts = [self._context(history, loadings) for history in histories]
            outcomes = [returns(rng, self.holding, factors, own) for rng in rngs]
            return Split(split_ids(part, count), _tensor(contexts), _tensor(outcomes))

        validation, test = split(1, self.validation_contexts or _VALIDATION), split(0, self.test_contexts or _TEST)
        assets = ["book", *(f"hedge_{number}" for number in range(1, _ASSETS))]
        inputs = {"data": digest(validation.outcomes, test.outcomes)}
        return Dataset(EMPTY, validation, test, inputs, assets, context_columns=fit_names(assets, FACTORS))

    def _recorded(self) -> Dataset:
        path = self.file(self.path)
        assets, prices = read_prices(path, self.read, must_be_positive=self.changes == "percent")
        if len(assets) <= FACTORS:
            raise InputError(f"{path.name} has {len(assets)} assets. A model of {FACTORS} factors needs more.")
        if (book := self.book or assets[0]) not in assets:
            raise InputError(f"data.book: {path.name} has no asset '{book}'. {suggestion(book, assets)}")
        order = sorted(range(len(assets)), key=lambda place: assets[place] != book)
        assets, prices = [assets[place] for place in order], prices[:, order]
        returns = np.diff(prices, axis=0) * (100 / prices[:-1] if self.changes == "percent" else 1)

        past = self.fits * self.window
        firsts = range(len(returns) - self.holding, past - 1, -self.holding)[::-1]
        validation = self.validation_contexts or 2 * len(firsts) // 5
        test = self.test_contexts or len(firsts) - validation
        if min(validation, test) < 1 or validation + test > len(firsts):
            raise InputError(
                f"{path.name} has {len(prices)} rows, which give {len(firsts)} periods after {past} days of fits. "
                "Lower data.window, data.fits, data.holding or the numbers of contexts."
            )

        def split(days: range) -> Split:
            contexts = [self._context(returns[day - past : day]) for day in days]
            return Split(days, _tensor(contexts), _tensor([returns[day : day + self.holding] for day in days]))

        splits = split(firsts[-test - validation : -test]), split(firsts[-test:])
        return Dataset(EMPTY, *splits, {"data": file_digest(path)}, assets, context_columns=fit_names(assets, FACTORS))

    @property
    def has_dates(self) -> bool:  # type: ignore[override]
        return self.path is not None

    def build(self, request: DataRequest) -> Dataset:
        return self._simulated(request.seed) if self.path is None else self._recorded()


def _tensor(arrays: list[np.ndarray]) -> torch.Tensor:
    return torch.from_numpy(np.stack(arrays)).float()


class FactorModel(GeneratorKind):
    kind: str = "factor_model"
    partners = {"data": "factor_fits"}

    def build(self, seed: int) -> TorchGenerator:
        return TorchGenerator(FactorReturns(), FACTORS)


class HedgeProblem(ProblemKind):
    kind: str = "hedge"
    problem_type = Hedge
