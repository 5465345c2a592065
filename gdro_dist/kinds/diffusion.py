"""The diffusion model as a kind of generator, for any data with training pairs."""

from pydantic import PositiveFloat, PositiveInt

from gdro_dist.generators.denoiser import DiffusionModel
from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.kinds.recipe import TrainedGenerator


class Diffusion(TrainedGenerator):
    """from_forecast: a context begins with a point forecast and a unit, in which the model learns its errors."""

    kind: str = "diffusion"
    hidden: PositiveInt = 64
    patience: PositiveInt = 30
    learning_rate: PositiveFloat = 3e-3
    steps: PositiveInt = 32
    tuned_steps: PositiveInt = 4
    from_forecast: bool = False

    def untrained(self, train: Pairs) -> TrainableModel:
        sizes = train[0][0].numel(), train[1].shape[1], self.hidden
        return DiffusionModel(*sizes, self.steps, self.tuned_steps, self.from_forecast)
