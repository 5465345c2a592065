"""The paper's conditional VAE."""

from pydantic import NonNegativeFloat, PositiveInt

from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.generators.vae import ConditionalVAE
from gdro_dist.kinds.recipe import TrainedGenerator


class VAEGenerator(TrainedGenerator):
    kind: str = "cvae"
    latent_dim: PositiveInt = 4
    kl_weight: NonNegativeFloat = 0.02

    def untrained(self, train: Pairs) -> TrainableModel:
        return ConditionalVAE(train[0][0].numel(), train[1].shape[1], self.latent_dim, self.hidden, self.kl_weight)
