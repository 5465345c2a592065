"""The default generator for sales."""

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from gdro_dist.generators.demand import CALENDAR_COLUMNS, DemandModel
from gdro_dist.generators.training import Pairs, TrainableModel
from gdro_dist.kinds.recipe import TrainedGenerator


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
