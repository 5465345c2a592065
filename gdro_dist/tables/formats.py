"""Raw rows from each file format, and the size limits."""

import csv
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gdro_dist.errors import InputError, notice, suggestion
from gdro_dist.tables.numbers import looks_numeric
from gdro_dist.tables.text import read_text

MAX_BYTES = 1 << 30
MAX_CELLS = 200_000_000
PREVIEW_ROWS = 60


def check_size(cells: int, source: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{source} has over {MAX_CELLS:,} cells, which is the limit. Split it by product.")


def parquet_frame(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        check_size(file.metadata.num_rows * file.metadata.num_columns, path.name)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from None


def sheet_rows(path: Path, sheet: str | None) -> Iterator[Sequence[Any]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_BYTES >> 20} MB, which is the limit. Save it as CSV.")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some writers record them wrongly
            for row in _chosen_sheet(book, sheet, path).iter_rows():
                yield [_sheet_value(cell) for cell in row]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _chosen_sheet(book: Any, sheet: str | None, path: Path) -> Any:
    if sheet is not None:
        if sheet not in book.sheetnames:
            raise InputError(f"{path.name} has no sheet '{sheet}'. {suggestion(sheet, book.sheetnames)}")
        return book[sheet]

    def numbers(page: Any) -> int:
        return sum(looks_numeric(cell) for row in page.iter_rows(max_row=30, values_only=True) for cell in row)

    visible = [page for page in book.worksheets if page.sheet_state == "visible"] or book.worksheets
    chosen = next((page for page in visible if numbers(page) >= 10), max(visible, key=numbers))
    if len(visible) > 1:
        notice(f"{path.name} has {len(visible)} sheets; '{chosen.title}' was read. Choose another with --sheet.")
    return chosen


def _sheet_value(cell: Any) -> Any:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):  # a code shown as 00042
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def text_rows(path: Path, encoding: str | None) -> Iterator[Sequence[str]]:
    text = read_text(path, encoding)
    preview = [line for line in itertools.islice(_lines(text), PREVIEW_ROWS) if line.strip()]

    def regularity(delimiter: str) -> tuple[int, bool]:
        widths = Counter(len(row) for row in csv.reader(preview, delimiter=delimiter, skipinitialspace=True))
        return max((count for width, count in widths.items() if width > 1), default=0), delimiter != ","

    try:
        declared = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)
        delimiter = declared.group(1) if declared else max("\t;|,", key=regularity)
        reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            yield [] if declared and reader.line_num == 1 else row
    except csv.Error as error:
        raise InputError(f"{path.name} is not valid CSV ({error}). Look for a quote that is never closed.") from None
