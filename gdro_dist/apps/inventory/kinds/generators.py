"""The kinds of demand generator."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from gdro_dist.apps.inventory.models.demand import CALENDAR_COLUMNS, DemandModel
from gdro_dist.apps.inventory.models.vae import CVAELSTM, ConditionalVAE
from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.kinds.recipe import TrainedGenerator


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
