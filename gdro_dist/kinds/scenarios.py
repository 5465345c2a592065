"""A table of ready scenarios as the data, with no model."""

from pathlib import Path
from typing import Any

import torch
from pydantic import NonNegativeInt, PositiveInt

from gdro_dist.core.datasets import EMPTY, Dataset, Split, file_digest
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest, GeneratorKind
from gdro_dist.tables.scenarios import read_scenarios


class ScenarioData(DataKind):
    kind: str = "scenarios"
    path: str | None = None  # a table of scenarios
    outcomes: str | None = None  # a table with a row per context; without it, costs are expectations
    validation_contexts: NonNegativeInt = 0  # how many of the first contexts are for tuning
    test_contexts: PositiveInt | None = None  # the most contexts to score
    partners = {"generator": "scenarios"}

    def build(self, request: DataRequest) -> Dataset:
        path = self.file(self.path)
        table, inputs = read_scenarios(path), {"data": file_digest(path)}
        if table.weights is not None:
            raise InputError(f"{path.name} gives probabilities, and a run takes equally likely samples. Use gd.solve.")
        clouds, outcomes, count = torch.from_numpy(table.values), None, len(table.contexts)
        if self.outcomes is not None:
            realized = read_scenarios(self.outcomes)
            if (realized.contexts, realized.columns, realized.values.shape[1]) != (table.contexts, table.columns, 1):
                raise InputError(
                    "data.outcomes must have one row for each context of data.path, with the same columns."
                )
            outcomes, inputs["outcomes"] = (
                torch.from_numpy(realized.values[:, 0]),
                file_digest(Path(self.outcomes).expanduser()),
            )
        if self.validation_contexts >= count:
            raise InputError(f"{path.name} has {count} contexts, so data.validation_contexts must be less than that.")
        parts = range(self.validation_contexts), range(self.validation_contexts, count)[: self.test_contexts]
        validation, test = (
            Split(ids, clouds[list(ids)], None if outcomes is None else outcomes[list(ids)]) for ids in parts
        )
        return Dataset(EMPTY, validation, test, inputs, table.columns, in_time_order=True)


class ReadyScenarios(GeneratorKind):
    kind: str = "scenarios"

    def build(self, seed: int) -> Any:
        return None
