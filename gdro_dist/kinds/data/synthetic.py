"""The paper's simulated demand."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt

from gdro_dist.data.splits import Dataset, Split, TrueLaw, split_ids
from gdro_dist.data.synthetic import CONTEXT_SIZE, Simulator
from gdro_dist.kinds.base import DataKind, DataRequest


class SyntheticData(DataKind):
    kind: str = "synthetic"
    train_contexts: Annotated[int, Field(ge=20)] = 2000
    validation_contexts: PositiveInt = 500
    test_contexts: PositiveInt = 200
    truth_draws: PositiveInt = 2048

    def build(self, request: DataRequest) -> Dataset:
        simulator, splits = Simulator(), []
        for part, count in enumerate((self.train_contexts, self.validation_contexts, self.test_contexts)):
            contexts = (
                np.random.default_rng([request.seed, part, 101]).normal(size=(count, CONTEXT_SIZE)).astype(np.float32)
            )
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
