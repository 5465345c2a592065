"""The paper's CVAE-LSTM over a window of sales."""

from pydantic import NonNegativeFloat, PositiveInt

from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.generators.vae import CVAELSTM
from gdro_dist.kinds.recipe import TrainedGenerator


class LSTMGenerator(TrainedGenerator):
    kind: str = "cvae_lstm"
    state: PositiveInt = 96
    latent_dim: PositiveInt = 12
    kl_weight: NonNegativeFloat = 1e-3
    prior_mean_weight: NonNegativeFloat = 1.0
    partners = {"data": "m5"}

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = train[1].shape[1], self.state, self.latent_dim, self.hidden
        return CVAELSTM(*sizes, self.kl_weight, self.prior_mean_weight)
