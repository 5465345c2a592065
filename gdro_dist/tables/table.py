"""Any table as people save it (CSV, TSV, xlsx, Parquet, or a DataFrame), as a header and a grid of cells.

Cells are stored as codes into one vocabulary, so a large file stays small in memory and each distinct
spelling is parsed once.
"""

import fnmatch
import itertools
import os
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables import formats
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.labels import as_pandas
from gdro_dist.tables.numbers import as_flag, is_blank, looks_numeric, readings
from gdro_dist.tables.text import checked_file

_YEAR_WEEK = re.compile(r"((?:19|20)\d\d)[-/]([0-4]?\d|5[0-3])")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt\w*|totale|totaal|合計)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    source: str
    header: list[Any]
    codes: np.ndarray  # [rows, columns]; 0 is an empty cell
    vocabulary: list[Any]
    lines: np.ndarray  # [rows], each row's number in the file
    header_line: int = 1
    usual_mark: str | None = None  # the decimal mark, where the file's format settles it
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
            fits = [column for column, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern.casefold())]
            columns += fits if fits and "*" in pattern else self.find([], pattern)
        return columns

    def find(self, aliases: Iterable[str], chosen: str | None = None) -> list[int]:
        """The columns with one of these names, in the order of `aliases`; or the one that the user chose."""
        keys = [column_key(name) for name in self.names]
        if chosen is not None and column_key(chosen) not in keys:
            raise InputError(f"{self.source} has no column '{chosen}'. {suggestion(chosen, self.names[:50])}")
        wanted = aliases if chosen is None else [column_key(chosen)]
        return [keys.index(alias) for alias in wanted if alias in keys]


def is_total(cell: Any) -> bool:
    return bool(_TOTAL.match(as_text(cell)))


def column_key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def read_table(source: Any, encoding: str | None = None, sheet: str | None = None) -> Table:
    source = as_pandas(source)
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the DataFrame")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a pandas DataFrame or the path of a file, got {type(source).__name__}.")
    with formats.unpacked(checked_file(source, formats.MAX_BYTES)) as (path, magic):
        if magic == b"PAR1":
            return _from_frame(formats.parquet_frame(path), path.name)
        if magic == b"\xd0\xcf\x11\xe0":
            return _from_rows(formats.old_sheet_rows(path, sheet), path.name)
        if magic == b"PK\x03\x04":
            return _from_rows(formats.sheet_rows(path, sheet), path.name)
        delimiter, rows = formats.text_rows(path, encoding)
        first = list(itertools.islice(rows, formats.PREVIEW_ROWS))
        formats.check_lines(path, int(np.median([len(row) for row in first] or [0])))
        rows = itertools.chain(first, rows)
        return replace(_from_rows(rows, path.name), usual_mark={",": ".", ";": ","}.get(delimiter))


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)) else cell
    text = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "")
    text = " ".join(text.split())  # no-break and doubled spaces too
    kept_as_text = re.fullmatch(r'="(.*)"|\'([=+\-@\d][^\']*)', text)  # how spreadsheets protect a code
    return kept_as_text.group(1) or kept_as_text.group(2) or "" if kept_as_text else text


def _cleaned(raw: Iterable[Any], codes: np.ndarray) -> list[Any]:
    """The vocabulary, cleaned. `codes` are renumbered in place, so that equal cells share one and empty is 0."""
    numbered: dict[Any, int] = {"": 0}
    mapping = np.array([numbered.setdefault(_clean(cell), len(numbered)) for cell in raw], dtype=codes.dtype)
    for first in range(0, len(codes), 1024):
        codes[first : first + 1024] = mapping[codes[first : first + 1024]]
    return list(numbered)


def _with_weeks(vocabulary: list[Any]) -> list[Any]:
    """2024-07 is a month, unless it stands in an unbroken run of such numbers that goes past 12."""
    texts = ((code, cell) for code, cell in enumerate(vocabulary) if isinstance(cell, str))
    dated = {code: match for code, text in texts if (match := _YEAR_WEEK.fullmatch(text))}
    weeks = {(int(week[1]), int(week[2])) for week in dated.values()}
    later = [(year, week) for year, week in weeks if week > 12]
    if not later or np.mean([(year, week - 1) in weeks for year, week in later]) < 0.7:
        return vocabulary
    return [f"{dated[code][1]}-W{dated[code][2]}" if code in dated else cell for code, cell in enumerate(vocabulary)]


def _from_rows(rows: Iterable[Sequence[Any]], source: str) -> Table:
    index: dict[Any, int] = defaultdict(itertools.count(1).__next__, {"": 0})

    cells, widths = array("H"), array("I")
    for row in rows:
        coded = list(map(index.__getitem__, row))
        if len(index) > 65_000 and cells.typecode == "H":
            cells = array("I", cells)
        cells.fromlist(coded)
        widths.append(len(coded))
        formats.check_size(len(cells), source)
    if not cells:
        raise InputError(f"{source} is empty.")
    codes, width = np.asarray(cells), max(widths)
    formats.check_size(len(widths) * width, source)
    if len(codes) < len(widths) * width:
        padded = np.zeros((len(widths), width), dtype=codes.dtype)
        padded[np.arange(width) < np.asarray(widths)[:, None]] = codes
        codes = padded
    codes = codes.reshape(-1, width)
    return _with_header(codes, _with_weeks(_cleaned(index, codes)), source)


def _with_header(codes: np.ndarray, vocabulary: list[Any], source: str) -> Table:
    """Pass over titles and blank rows. The header is the first full row that has numbers right below it."""
    filled = np.count_nonzero(codes[:10_000], axis=1)
    preview = np.flatnonzero(filled)[: formats.PREVIEW_ROWS]
    if len(preview) < 2:
        raise InputError(f"{source} has no rows of data below a header.")
    usual = np.median(filled[preview[len(preview) // 2 :]])

    def has_data(row: int) -> bool:
        cells = [vocabulary[code] for code in codes[row, :200] if code]
        return any(looks_numeric(cell) or looks_like_date(cell) or as_flag(cell) is not None for cell in cells)

    def joined(upper: int, lower: int) -> None:
        """Two rows as one header. A merged cell leaves blanks after its text."""
        above = ""
        for column, (first, second) in enumerate(zip(codes[upper], codes[lower])):
            above = as_text(vocabulary[first]) or above
            vocabulary.append(f"{above} {vocabulary[second]}".strip() if second else vocabulary[first])
            codes[lower, column] = len(vocabulary) - 1 if vocabulary[-1] != "" else 0

    def repeats_names(row: int) -> bool:
        return 1 < len(set(codes[row]) - {0}) <= 0.7 * filled[row]

    def holds_years(row: int, below: int) -> bool:
        """With weeks or months under them."""
        cells = [as_text(vocabulary[code]) for code in codes[row]]
        years = [column for column, cell in enumerate(cells) if re.fullmatch(r"(19|20)\d\d", cell)]
        parts = [as_text(vocabulary[code]) for code in codes[below, years[0] :]] if years else []
        periods = [part for part in parts if part and not looks_numeric(part) and looks_like_date(f"2020 {part}")]
        return len(periods) >= max(3, len(parts) - 2)

    if usual >= 3 and (filled[preview] > 1).sum() > 1:  # a group's heading may stand between the header and its rows
        preview = preview[filled[preview] > 1]
    codes = codes if len(vocabulary) + codes.shape[1] < np.iinfo(codes.dtype).max else codes.astype(np.uint32)
    for row, below, further in zip(preview, preview[1:], [*preview[2:], preview[-1]]):
        if holds_years(row, below):
            joined(row, below)
            row = below
            break
        comment = str(vocabulary[codes[row, 0]]).startswith("# ")
        if comment or not (filled[row] >= max(usual - 1, min(usual, 2)) or (usual == 2 and codes[row, 0] == 0)):
            continue
        if has_data(below):
            if repeats_names(row) and row and filled[row - 1] > 1:
                joined(row - 1, row)
            break
        if has_data(further) and len(set(codes[below]) - {0}) < filled[row]:
            if repeats_names(row) and repeats_names(below):
                continue
            notice(f"{source}: row {below + 1}, under the header, has no numbers and was left out.")
            codes[below] = 0
            break
    else:
        raise InputError(f"{source} has no header row with numbers below it. Put the column names above the data.")
    header, body = codes[row], codes[row + 1 :]
    names, lines = [vocabulary[code] for code in header], row + 2 + np.arange(len(body))
    table = Table(source, names, body, vocabulary, lines, row + 1)
    table = table.keep(body.any(1) & (body != header).any(1))  # exports repeat the header on each page
    used = table.codes.any(0) | (header != 0)
    if used.all():
        return table
    return replace(table, header=list(itertools.compress(table.header, used)), codes=table.codes[:, used])


def _spread_lists(frame: pd.DataFrame) -> pd.DataFrame:
    """A column of lists, as Parquet often stores a vector, becomes one column per entry."""
    for name in [name for name, cell in frame.iloc[0].items() if isinstance(cell, list | np.ndarray)]:
        entries = pd.DataFrame(frame[name].tolist(), index=frame.index).add_prefix(f"{name}_")
        frame = pd.concat([frame.drop(columns=name), entries], axis=1)
    return frame


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    formats.check_size(frame.size, source)
    if frame.empty:
        raise InputError(f"{source} is empty.")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.copy().reset_index(allow_duplicates=True)  # the copy joins blocks that pandas would warn of
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, parts)).strip() for parts in frame.columns], axis=1)
    frame = _spread_lists(frame)
    raw: list[Any] = [""]
    codes = np.zeros(frame.shape, dtype=np.uint32)
    for column in range(frame.shape[1]):
        try:
            positions, distinct = pd.factorize(frame.iloc[:, column])
        except TypeError:
            name = frame.columns[column]
            raise InputError(f"{source}: column '{name}' holds nested values. Give one value per cell.") from None
        codes[:, column] = np.where(positions < 0, 0, positions + len(raw))
        raw += distinct.tolist()
    vocabulary = _with_weeks(_cleaned(raw, codes))
    table = Table(source, [_clean(name) for name in frame.columns], codes, vocabulary, 1 + np.arange(len(codes)))
    return table.keep(np.count_nonzero(codes, axis=1) > 0)
