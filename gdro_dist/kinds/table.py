"""A table as the data: a row per context with named columns, or ready scenarios with no model."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt

from gdro_dist.core.datasets import EMPTY, Dataset, Split, file_digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest, GeneratorKind
from gdro_dist.tables.columns import read_rows, times_in
from gdro_dist.tables.labelled import KeyColumns
from gdro_dist.tables.numbers import readings
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.scenarios import read_scenarios
from gdro_dist.tables.values import filled_numbers, mark_shown_by

_CELLS_ASKED = 20_000  # for the decimal mark
Start = Annotated[float, Field(ge=0, lt=1)] | datetime.date


class TableData(DataKind):
    kind: str = "table"
    path: str | None = None  # a table with a row per context
    context_columns: list[str] = []  # the names of what is known when deciding
    outcome_columns: Annotated[list[str], Field(min_length=1)]  # the names of what happens afterwards
    date_column: str | None = None  # puts the rows in time order
    key_columns: list[str] | None = None  # with the date, what tells `gdro decide` one context from another
    slice_column: str | None = None  # groups the report's rows
    day_first: bool | None = None  # for dates that read both ways
    validation: Start = 0.2  # the validation split's share, or its first date
    test: Start = 0.2  # the test split's share, or its first date
    test_contexts: PositiveInt | None = None  # the most contexts to score
    read: ReadOptions | None = None  # how to read the file, and those of `gdro decide`

    def _starts(self, count: int, times: np.ndarray | None) -> list[int]:
        """The first row of validation and of test. A date's rows are never parted."""
        starts = [count]
        for name, start in (("test", self.test), ("validation", self.validation)):
            if isinstance(start, float):
                row = max(starts[0] - round(start * count), 0)
                starts.insert(0, row if times is None or row == count else int(np.searchsorted(times, times[row])))
            elif times is None:
                raise InputError(f"data.{name} is a date, so the table needs data.date_column. Name it.")
            else:
                starts.insert(0, int(np.searchsorted(times, np.datetime64(start))))
        if not starts[0] <= starts[1] < count:
            raise InputError("data.validation must start before data.test, and the test split needs a row. Move them.")
        return starts[:2]

    def build(self, request: DataRequest) -> Dataset:
        options = self.read or ReadOptions()
        day_first = options.day_first if self.day_first is None else self.day_first
        table = read_rows(path := self.file(self.path), options)
        contexts, outcomes = table.matching(*self.context_columns), table.matching(*self.outcome_columns)
        if shared := set(contexts) & set(outcomes):
            raise InputError(f"'{table.names[min(shared)]}' is both a context and an outcome. Leave it out of one.")
        values = filled_numbers(table, contexts + outcomes, options.decimal)
        dated = table.find([], self.date_column or options.date_column)
        times = times_in(table, dated[0], day_first) if dated else None
        order = np.arange(len(values)) if times is None else np.argsort(times, kind="stable")
        labels, slices = table.labels(table.find([], self.slice_column)) if self.slice_column else (["all"], 0 * order)
        splits, starts = [], self._starts(len(order), None if times is None else times[order])
        for number, rows in enumerate(np.split(order, starts)):
            rows = rows[: self.test_contexts if number == 2 else None]
            parts = torch.from_numpy(values[rows]).float().split([len(contexts), len(outcomes)], 1)
            split = Split(split_ids(2 - number, len(rows)), parts[0], parts[1], [labels[row] for row in slices[rows]])
            splits.append(split if times is None else split.dated(times[rows]))
        names = [[table.names[column] for column in columns] for columns in (contexts, outcomes)]
        inputs = {"data": file_digest(path)}
        train, validation, test = splits
        keys = KeyColumns.of_study(table, dated[0] if dated else None, contexts + outcomes, day_first)
        if self.key_columns is not None:
            keys = KeyColumns.chosen(table, self.key_columns, keys)
        cells = np.unique(table.codes[:, contexts + outcomes])[:_CELLS_ASKED]
        mark = options.decimal or mark_shown_by(readings(table.vocabulary[code]) for code in cells)
        data = Dataset(train, validation, test, inputs, names[1], in_time_order=times is not None)
        return replace(data, context_columns=names[0], keys=keys, decimal_mark=mark)


class ScenarioData(DataKind):
    kind: str = "scenarios"
    path: str | None = None  # a table of scenarios
    outcomes: str | None = None  # a table with a row per context; without it, costs are expectations
    validation_contexts: NonNegativeInt = 0  # how many of the first contexts are for tuning
    test_contexts: PositiveInt | None = None  # the most contexts to score
    read: ReadOptions | None = None  # how to read both files, and those of `gdro decide`
    partners = {"generator": "scenarios"}

    def build(self, request: DataRequest) -> Dataset:
        path = self.file(self.path)
        options = (self.read or ReadOptions()).model_dump(exclude_defaults=True)
        table, inputs = read_scenarios(path, **options), {"data": file_digest(path)}
        if table.weights is not None:
            raise InputError(f"{path.name} gives probabilities, and a run takes equally likely samples. Use gd.solve.")
        clouds, outcomes, count = torch.from_numpy(table.values), None, len(table.contexts)
        if self.outcomes is not None:
            realized = read_scenarios(self.outcomes, **options)
            if (realized.contexts, realized.columns, realized.values.shape[1]) != (table.contexts, table.columns, 1):
                raise InputError(
                    "data.outcomes must have one row for each context of data.path, with the same columns."
                )
            outcomes = torch.from_numpy(realized.values[:, 0])
            inputs["outcomes"] = file_digest(Path(self.outcomes).expanduser())
        if self.validation_contexts >= count:
            raise InputError(f"{path.name} has {count} contexts, so data.validation_contexts must be less than that.")
        parts = range(self.validation_contexts), range(self.validation_contexts, count)[: self.test_contexts]
        validation, test = (Split(range(count), clouds, outcomes).part(rows) for rows in parts)
        return Dataset(EMPTY, validation, test, inputs, table.columns, in_time_order=True)


class ReadyScenarios(GeneratorKind):
    kind: str = "scenarios"
