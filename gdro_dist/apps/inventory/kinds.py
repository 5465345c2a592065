"""What a config can name of the inventory application."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from torch import Tensor

from gdro_dist.apps.inventory.models.demand import CALENDAR_COLUMNS, DemandModel
from gdro_dist.apps.inventory.models.vae import CVAELSTM, ConditionalVAE
from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.sales.reading import read_sales
from gdro_dist.apps.inventory.synthetic import CONTEXT_SIZE, Simulator
from gdro_dist.apps.inventory.windows import fitted_sizes, largest_series, time_splits
from gdro_dist.core.datasets import Dataset, Split, TrueLaw, digest, file_digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.kinds.base import DataKind, DataRequest, ProblemKind, Share
from gdro_dist.kinds.recipe import TrainedGenerator
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tables.options import ReadOptions

PerProduct = PositiveFloat | list[PositiveFloat]


def window_cost(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    """The nominal order, costed against each day of the context's window."""
    return problem.expected_loss(decision, contexts[..., : scenarios.shape[2]].to(scenarios))


class SalesData(DataKind):
    path: str | None = None  # a sales file
    products: PositiveInt | None = None  # how many of the largest to take
    skip_products: NonNegativeInt = 0  # how many larger ones to leave out
    min_nonzero: Share = 0.0  # the share of training days that a product must sell on
    end: datetime.date | None = None  # later periods are left out
    read: ReadOptions = ReadOptions()  # how to read the file
    block_name, has_dates = "weeks", True
    risk_scores = {"window_cost": window_cost}

    def sales(self, path: Path) -> Sales:
        sales = read_sales(path, self.read)
        return sales if self.end is None else sales.first(int((sales.dates[:-1] <= np.datetime64(self.end)).sum()))

    def windows(self, sales: Sales, window: int, sizes: tuple[int, int, int], calendar: bool) -> Dataset:
        """The chosen series, in training, validation and test splits of these sizes."""
        first = len(sales.values) - sum(sizes)
        training = slice(first, first + sizes[0])
        sales = largest_series(sales, training, self.products, self.skip_products, self.min_nonzero)
        train, validation, test = time_splits(sales, window, sizes, calendar)
        inputs = {"data": file_digest(self.file(self.path))}
        if sales.hides_gaps and sales.interpolated is not None:
            inputs["unknown sales"] = digest(torch.from_numpy(sales.interpolated))
        return Dataset(train, validation, test, inputs, sales.products, in_time_order=True)


class DemandData(SalesData):
    kind: str = "demand"
    window: PositiveInt = 28  # the periods in a context
    validation_contexts: PositiveInt | None = None  # validation periods; fitted to the file unless set
    test_contexts: PositiveInt | None = None  # test periods; fitted to the file unless set

    def build(self, request: DataRequest) -> Dataset:
        sales = self.sales(self.file(self.path))
        sizes = fitted_sizes(len(sales.values), self.window, self.validation_contexts, self.test_contexts)
        return self.windows(sales, sizes[0], sizes[1:], calendar=True)


class M5Data(SalesData):
    kind: str = "m5"
    window: PositiveInt = 10  # the days in a context
    products: PositiveInt = 20
    min_nonzero: Share = 0.95
    train_contexts: Annotated[int, Field(ge=20)] = 1500  # training days
    validation_contexts: PositiveInt = 100  # validation days
    test_contexts: PositiveInt = 300  # test days, at the file's end

    def build(self, request: DataRequest) -> Dataset:
        advice = "Download sales_train_evaluation.csv from Kaggle's M5 competition and pass data.path=FILE."
        path = self.file(self.path, advice)
        sales = self.sales(path)
        train, validation, test = sizes = self.train_contexts, self.validation_contexts, self.test_contexts
        if len(sales.values) < self.window + sum(sizes):
            raise InputError(
                f"{path.name} has {len(sales.values)} days, too few for a window of {self.window} with {train} "
                f"training, {validation} validation and {test} test days. "
                "Lower data.train_contexts or data.test_contexts."
            )
        return self.windows(sales, self.window, sizes, calendar=False)


class SyntheticData(DataKind):
    kind: str = "synthetic"
    train_contexts: Annotated[int, Field(ge=20)] = 2000  # the training split's size
    validation_contexts: PositiveInt = 500  # the validation split's size
    test_contexts: PositiveInt = 200  # the test split's size
    truth_draws: PositiveInt = 2048  # true outcomes for each test context

    def build(self, request: DataRequest) -> Dataset:
        simulator, splits = Simulator(), []
        for part, count in enumerate((self.train_contexts, self.validation_contexts, self.test_contexts)):
            rng = np.random.default_rng([request.seed, part, 101])
            contexts = rng.normal(size=(count, CONTEXT_SIZE)).astype(np.float32)
            if part == 0:
                simulator.set_threshold(contexts)
            ids = split_ids(2 - part, count)
            if part == 2:  # test contexts are scored against the true law, and only they carry the rare flag
                slices = ["rare" if rare else "frequent" for rare in simulator.is_rare(contexts)]
                splits.append(Split(ids, torch.from_numpy(contexts), None, slices))
            else:
                outcomes = simulator.sample(contexts, 1, np.random.default_rng([request.seed, part, 102]))[:, 0]
                splits.append(Split(ids, torch.from_numpy(contexts), torch.from_numpy(outcomes)))
        costs = {"underage": simulator.underage, "overage": simulator.overage}
        truth = TrueLaw(simulator.sample, self.truth_draws)
        return Dataset(splits[0], splits[1], splits[2], truth=truth, problem_defaults=costs)


class VAEGenerator(TrainedGenerator):
    kind: str = "cvae"
    latent_dim: PositiveInt = 4  # the latent's size
    kl_weight: NonNegativeFloat = 0.02  # the weight of the KL term
    reduction: Literal["mean", "sum"] | None = None  # how losses are joined over coordinates; mean unless set

    def untrained(self, train: Pairs) -> TrainableModel:
        # Adam ignores the loss's scale, so summing over coordinates only changes the two terms' balance.
        weight = self.kl_weight * (self.latent_dim / train[1].shape[1] if self.reduction == "sum" else 1)
        return ConditionalVAE(train[0][0].numel(), train[1].shape[1], self.latent_dim, self.hidden, weight)


class LSTMGenerator(TrainedGenerator):
    kind: str = "cvae_lstm"
    state: PositiveInt = 96  # the LSTM's size
    latent_dim: PositiveInt = 12  # the latent's size
    kl_weight: NonNegativeFloat = 1e-3  # the weight of the KL term
    prior_mean_weight: NonNegativeFloat = 1.0  # the weight of the error at the prior's mean
    partners = {"data": "m5"}

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = train[1].shape[1], self.state, self.latent_dim, self.hidden
        return CVAELSTM(*sizes, self.kl_weight, self.prior_mean_weight)


class DemandGenerator(TrainedGenerator):
    kind: str = "demand"
    hidden: PositiveInt = 64
    epochs: PositiveInt = 80
    patience: PositiveInt = 12
    batch_size: PositiveInt = 256
    learning_rate: PositiveFloat = 1e-2
    weight_decay: NonNegativeFloat = 0.1
    partners = {"data": "demand"}

    def untrained(self, train: Pairs) -> TrainableModel:
        model = DemandModel(train[1].shape[1], train[0].shape[1], self.hidden)
        weekdays = len(train[0][:, -1, -CALENDAR_COLUMNS].unique())
        model.encoder.week = weekdays if weekdays > 1 else 7
        return model


class NewsvendorProblem(ProblemKind):
    kind: str = "newsvendor"
    underage: PerProduct | None = None  # the cost of a unit short; synthetic data has its own
    overage: PerProduct | None = None  # the cost of a unit left over
    capacity: PositiveFloat | None = None  # a limit on the sum of sizes times orders
    sizes: PerProduct = 1.0  # each product's size
    problem_type = Newsvendor

    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        costs = [getattr(self, name) or defaults.get(name) for name in ("underage", "overage")]
        if any(cost is None for cost in costs):
            raise InputError("The newsvendor needs problem.underage and problem.overage. Set both.")
        return Newsvendor(costs[0], costs[1], capacity=self.capacity, sizes=self.sizes)


class ReplenishmentProblem(ProblemKind):
    kind: str = "replenishment"
    underage: PerProduct  # the cost of a unit short
    overage: PerProduct  # the cost of a unit left over
    lead_time: NonNegativeInt = 0  # the periods before a delivery
    on_hand: NonNegativeFloat | list[NonNegativeFloat] = 0.0  # the stock
    due: list[NonNegativeFloat] | list[list[NonNegativeFloat]] | None = None  # what arrives in each coming period
    capacity: PositiveFloat | None = None  # as for the newsvendor
    sizes: PerProduct = 1.0  # each product's size
    problem_type = Replenishment
