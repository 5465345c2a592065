"""A table as a header and a grid of cells.

Cells are stored as codes into one vocabulary, so a large file stays small in memory and each distinct
spelling is parsed once.
"""

import fnmatch
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.numbers import is_blank, looks_numeric, readings

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt\w*|totale|totaal|合計)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    source: str
    header: list[Any]
    codes: np.ndarray  # [rows, columns]; 0 is an empty cell
    vocabulary: list[Any]
    lines: np.ndarray  # [rows], each row's number in the file
    header_line: int = 1
    usual_mark: str | None = None  # the decimal mark of an earlier file from the same source
    has_commas_between: bool = False
    dropped: list[tuple[str, np.ndarray]] = field(default_factory=list)  # why, and those rows; shared with its copies

    @property
    def names(self) -> list[str]:
        return [as_text(cell) for cell in self.header]

    @property
    def columns(self) -> range:
        return range(len(self.header))

    def cells(self, column: int) -> list[Any]:
        return [self.vocabulary[code] for code in self.codes[:, column]]

    def texts(self, column: int) -> set[str]:
        return {as_text(self.vocabulary[code]) for code in np.unique(self.codes[:, column])}

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.lines[row]}, column '{self.names[column]}'"

    def rough(self, columns: Sequence[int]) -> np.ndarray:
        """[rows, columns] as numbers under the likeliest decimal mark, and NaN where a cell is none."""
        distinct, inverse = np.unique(self.codes[:, columns], return_inverse=True)
        options = [readings(self.vocabulary[code]) for code in distinct]
        mark = max(self.usual_mark or ".", ".", ",", key=lambda sign: sum(list(option) == [sign] for option in options))
        return np.array([option.get(mark, np.nan) for option in options])[inverse].reshape(len(self.codes), -1)

    def keep(self, rows: np.ndarray, why: str | None = None) -> "Table":
        """`why` says what the other rows are, for whoever has to account for them."""
        if why and not rows.all():
            self.dropped.append((why, self.codes[~rows]))
        return self if rows.all() else replace(self, codes=self.codes[rows], lines=self.lines[rows])

    def where(self, column: int, test: Callable[[Any], Any]) -> np.ndarray:
        """test(cell) [rows], asked once per distinct cell."""
        distinct, inverse = np.unique(self.codes[:, column], return_inverse=True)
        return np.array([bool(test(self.vocabulary[code])) for code in distinct], dtype=bool)[inverse]

    def share(self, column: int, test: Callable[[Any], Any]) -> float:
        """The share of a sample of the column's filled cells that pass `test`; NaN if there are none."""
        filled = np.flatnonzero(self.codes[:, column])
        sample = [self.vocabulary[code] for code in self.codes[filled[:: max(1, len(filled) // 50)], column]]
        sample = [cell for cell in sample if not is_blank(cell)]
        return float(np.mean([bool(test(cell)) for cell in sample])) if sample else np.nan

    def has_numbers(self, column: int) -> bool:
        return self.share(column, looks_numeric) > 0.5

    def has_dates(self, column: int) -> bool:
        return self.share(column, looks_like_date) > 0.6

    def _adds_up(self, row: int, is_data: np.ndarray) -> bool:
        """Whether one of its numbers is the sum of the data above."""
        for column in np.flatnonzero(self.codes[row])[:5]:
            codes, counts = np.unique(self.codes[is_data, column], return_counts=True)
            for mark, total in readings(self.vocabulary[self.codes[row, column]]).items():
                values = [readings(self.vocabulary[code]).get(mark, np.nan) for code in codes]
                if np.isclose(np.nansum(values * counts), total, rtol=0.01):
                    return True
        return False

    def without_footers(self, is_data: np.ndarray, key: int) -> "Table":
        """Drop totals rows anywhere, and notes below the data. Other odd rows stay, to be reported."""
        below = (np.arange(len(is_data)) > np.flatnonzero(is_data).max(initial=-1)) & is_data.any()
        dropped = np.zeros_like(is_data)
        for row in np.flatnonzero(~is_data)[:100_000]:
            cells = [self.vocabulary[code] for code in self.codes[row] if code]
            numeric = list(map(looks_numeric, cells))
            is_note = (below[row] or str(cells[0]).startswith("#")) and not any(numeric)
            is_sum = below[row] and self.codes[row, key] == 0 and all(numeric) and self._adds_up(row, is_data)
            dropped[row] = is_note or is_sum or any(map(is_total, cells))
        if dropped.all():
            raise InputError(f"{self.source} has no rows but totals or notes. Export the single rows.")
        if dropped.any():
            first = self.lines[dropped][0]
            notice(f"{self.source}: {dropped.sum()} row(s) of totals or notes were left out, from row {first}.")
        return self.keep(~dropped, "are totals or notes")

    def key(self, columns: Iterable[int], within: np.ndarray) -> np.ndarray:
        """[rows]: a number for each combination of these columns' cells and of the numbers `within`."""
        for column in columns:
            within = pd.factorize(within * len(self.vocabulary) + self.codes[:, column])[0]
        return within

    def labels(self, columns: Sequence[int]) -> tuple[list[str], np.ndarray]:
        """The distinct texts of these columns taken together, in order of appearance, and each row's."""
        key = self.key(columns, np.zeros(len(self.codes), dtype=np.int64))
        first = np.unique(key, return_index=True)[1]
        texts = ["/".join(as_text(self.vocabulary[self.codes[row, column]]) for column in columns) for row in first]
        merged, distinct = pd.factorize(np.array(texts, dtype=object))
        return list(distinct), merged[key]

    def matching(self, *patterns: str) -> list[int]:
        """The columns of these names, where * stands for any text."""
        columns, names = [], [name.casefold() for name in self.names]
        for pattern in patterns:
            if pattern in self.names:
                columns += self.find([], pattern)
                continue
            fits = [column for column, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern.casefold())]
            columns += fits if fits and "*" in pattern else self.find([], pattern)
        return columns

    def called(self, name: str) -> list[int]:
        """The columns of just this name; or else those that differ from it in case, and then in punctuation."""
        name = as_text(tidied(name))
        names, marks = self.names, set(re.sub(r"[\w\s.]|(?<=[^\W\d])-(?=[^\W\d])", "", name))
        tests: list[Callable[[str], bool]] = [
            lambda own: own == name,
            lambda own: own.casefold() == name.casefold(),
            lambda own: column_key(own) == column_key(name) and marks <= set(own),
        ]
        return next(filter(None, ([c for c, own in enumerate(names) if test(own)] for test in tests)), [])

    def find(self, aliases: Iterable[str], chosen: str | None = None) -> list[int]:
        """The columns with one of these names, in the order of `aliases`; or the one that the user chose."""
        if chosen is None:
            keys = [column_key(name) for name in self.names]
            return [keys.index(alias) for alias in aliases if alias in keys]
        if not (columns := self.called(chosen)):
            raise InputError(f"{self.source} has no column '{chosen}'. {suggestion(chosen, self.names[:50])}")
        if len(columns) > 1:
            names = " and ".join(f"'{self.names[column]}'" for column in columns)
            raise InputError(f"{self.source}: '{chosen}' fits the columns {names}. Name one exactly, or rename it.")
        return columns


def is_total(cell: Any) -> bool:
    return bool(_TOTAL.match(as_text(cell)))


def column_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def tidied(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)) else cell
    text = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "")
    text = " ".join(text.split())  # no-break and doubled spaces too
    kept_as_text = re.fullmatch(r'="(.*)"|\'([=+\-@\d][^\']*)', text)  # how spreadsheets protect a code
    return kept_as_text.group(1) or kept_as_text.group(2) or "" if kept_as_text else text
