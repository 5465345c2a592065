"""The diffusion model as a kind of generator, for any data with training pairs."""

from pydantic import PositiveFloat, PositiveInt

from gdro_dist.generators.denoiser import DiffusionModel
from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.kinds.recipe import TrainedGenerator


class Diffusion(TrainedGenerator):
    kind: str = "diffusion"
    hidden: PositiveInt = 64
    patience: PositiveInt = 30
    learning_rate: PositiveFloat = 3e-3
    steps: PositiveInt = 32  # the number of denoising steps
    tuned_steps: PositiveInt = 4  # the last steps, which an adversary moves
    from_forecast: bool = False  # each context begins with a point forecast and a unit for its errors

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = train[0][0].numel(), train[1].shape[1], self.hidden
        return DiffusionModel(*sizes, self.steps, self.tuned_steps, self.from_forecast)
