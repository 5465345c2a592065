"""Any table as people save it (CSV, TSV, Excel, Parquet, or a DataFrame), as a `Table`."""

import itertools
import os
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.core.errors import InputError, notice, suggestion
from gdro_dist.tables import formats
from gdro_dist.tables.dates import looks_like_date
from gdro_dist.tables.doubt import Doubt
from gdro_dist.tables.labels import as_pandas
from gdro_dist.tables.numbers import as_flag, looks_numeric
from gdro_dist.tables.table import Table, as_text, tidied
from gdro_dist.tables.text import checked_file

_YEAR_WEEK = re.compile(r"((?:19|20)\d\d)[-/]([0-4]?\d|5[0-3])")


class NoTable(InputError):
    """A file or a sheet has no header with data below it."""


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
            return _from_sheets(formats.old_sheets(path), sheet, path.name)
        if magic == b"PK\x03\x04":
            return _from_sheets(formats.sheets(path), sheet, path.name)
        delimiter, rows = formats.text_rows(path, encoding)
        first = list(itertools.islice(rows, formats.PREVIEW_ROWS))
        formats.check_lines(path, int(np.median([len(row) for row in first] or [0])))
        rows = itertools.chain(first, rows)
        return replace(_from_rows(rows, path.name), has_commas_between=delimiter == ",")


def _cleaned(raw: Iterable[Any], codes: np.ndarray) -> list[Any]:
    """The vocabulary, cleaned. `codes` are renumbered in place, so that equal cells share one and empty is 0."""
    numbered: dict[Any, int] = {"": 0}
    mapping = np.array([numbered.setdefault(tidied(cell), len(numbered)) for cell in raw], dtype=codes.dtype)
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
        raise NoTable(f"{source} is empty.")
    codes, width = np.asarray(cells), max(widths)
    formats.check_size(len(widths) * width, source)
    if len(codes) < len(widths) * width:
        padded = np.zeros((len(widths), width), dtype=codes.dtype)
        padded[np.arange(width) < np.asarray(widths)[:, None]] = codes
        codes = padded
    codes = codes.reshape(-1, width)
    return _with_header(codes, _with_weeks(_cleaned(index, codes)), source)


def _joined(tables: list[Table]) -> Table:
    starts = np.cumsum([0, *(len(table.vocabulary) for table in tables)])
    codes = np.concatenate([table.codes.astype(np.uint32) + np.uint32(start) for table, start in zip(tables, starts)])
    formats.check_size(codes.size, tables[0].source)
    vocabulary = _cleaned((cell for table in tables for cell in table.vocabulary), codes)
    return replace(tables[0], codes=codes, vocabulary=vocabulary, lines=np.concatenate([t.lines for t in tables]))


def _from_sheets(sheets: dict[str, formats.Sheet], chosen: str | None, source: str) -> Table:
    """The `chosen` sheets, or else all that hold a table and are not hidden. Those with one header are joined."""
    titles = [title for title, sheet in sheets.items() if sheet.is_visible] or list(sheets)
    if chosen is not None:
        titles = [chosen] if chosen in sheets else [title.strip() for title in chosen.split(",")]
    tables, errors = {}, []
    for title in titles:
        if title not in sheets:
            raise InputError(f"{source} has no sheet '{title}'. {suggestion(title, sheets)}")
        try:
            tables[title] = _from_rows(sheets[title].rows(), source)
        except NoTable as error:
            errors.append(error)
    if errors and (chosen is not None or not tables):
        raise errors[0]

    groups = defaultdict[Any, list[str]](list)
    first_rows = []
    for title, table in tables.items():
        first_rows.append([table.vocabulary[code] for code in table.codes[0]])
        is_a_copy = chosen is None and first_rows[-1] in first_rows[:-1]
        groups[title if is_a_copy else tuple(table.names)].append(title)
    if len(groups) > 1:
        readings = {}
        for group in groups.values():
            header = ", ".join(tables[group[0]].names[:6])
            readings[f"the table is on {' and '.join(group)}, with {header}"] = {"sheet": ",".join(group)}
        raise Doubt.about(f"{source} has sheets that are no parts of one table.", readings)
    if len(tables) == 1:
        return tables.popitem()[1]
    notice(f"{source}: the sheets {', '.join(tables)} have the same columns, and were joined. --sheet chooses one.")
    return _joined(list(tables.values()))


def _with_header(codes: np.ndarray, vocabulary: list[Any], source: str) -> Table:
    """Pass over titles and blank rows. The header is the first full row that has numbers right below it."""
    filled = np.count_nonzero(codes[:10_000], axis=1)
    preview = np.flatnonzero(filled)[: formats.PREVIEW_ROWS]
    if len(preview) < 2:
        raise NoTable(f"{source} has no rows of data below a header.")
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
        raise NoTable(f"{source} has no header row with numbers below it. Put the column names above the data.")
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
    table = Table(source, [tidied(name) for name in frame.columns], codes, vocabulary, 1 + np.arange(len(codes)))
    return table.keep(np.count_nonzero(codes, axis=1) > 0)
