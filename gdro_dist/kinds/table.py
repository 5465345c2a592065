"""A CSV or Parquet file with a row per context, and named columns of contexts and outcomes."""

import datetime
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, PositiveInt

from gdro_dist.core.datasets import Dataset, Split, file_digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest
from gdro_dist.tables.columns import read_rows, times_in
from gdro_dist.tables.values import read_numbers

Start = Annotated[float, Field(ge=0, lt=1)] | datetime.date


class TableData(DataKind):
    kind: str = "table"
    path: str | None = None  # a table with a row per context
    context_columns: list[str] = []  # the names of what is known when deciding
    outcome_columns: Annotated[list[str], Field(min_length=1)]  # the names of what happens afterwards
    date_column: str | None = None  # puts the rows in time order
    slice_column: str | None = None  # groups the report's rows
    day_first: bool | None = None  # for dates that read both ways
    validation: Start = 0.2  # the validation split's share, or its first date
    test: Start = 0.2  # the test split's share, or its first date
    test_contexts: PositiveInt | None = None  # the most contexts to score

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
        table = read_rows(path := self.file(self.path))
        contexts, outcomes = (
            [c for name in names for c in table.matching(name)]
            for names in (self.context_columns, self.outcome_columns)
        )
        if shared := set(contexts) & set(outcomes):
            raise InputError(f"'{table.names[min(shared)]}' is both a context and an outcome. Leave it out of one.")
        values = read_numbers(table, contexts + outcomes)
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"{table.place(row, (contexts + outcomes)[column])} is empty. Fill it in or remove the row."
            )
        times = (
            None if self.date_column is None else times_in(table, table.find([], self.date_column)[0], self.day_first)
        )
        order = np.arange(len(values)) if times is None else np.argsort(times, kind="stable")
        labels, slices = table.labels(table.find([], self.slice_column)) if self.slice_column else (["all"], 0 * order)
        splits = []
        for number, rows in enumerate(
            np.split(order, self._starts(len(order), None if times is None else times[order]))
        ):
            rows = rows[: self.test_contexts if number == 2 else None]
            parts = torch.from_numpy(values[rows]).float().split([len(contexts), len(outcomes)], 1)
            split = Split(split_ids(2 - number, len(rows)), parts[0], parts[1], [labels[own] for own in slices[rows]])
            splits.append(split if times is None else split.dated(times[rows]))
        names = [[table.names[column] for column in columns] for columns in (contexts, outcomes)]
        inputs = {"data": file_digest(path)}
        return Dataset(
            splits[0], splits[1], splits[2], inputs, names[1], in_time_order=times is not None, context_columns=names[0]
        )
