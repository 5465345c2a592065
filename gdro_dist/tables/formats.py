"""Raw rows from each file format, and the size limits."""

import contextlib
import csv
import functools
import gzip
import io
import itertools
import re
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gdro_dist.core.errors import InputError
from gdro_dist.tables.text import read_text

MAX_BYTES = 1 << 30
MAX_CELLS = 200_000_000
PREVIEW_ROWS = 60


def check_size(cells: int, source: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{source} has over {MAX_CELLS:,} cells, which is the limit. Split it by product.")


def check_lines(path: Path, width: int) -> None:
    """Refuse a text file that is too large by counting its lines, which is far quicker than reading them."""
    if path.stat().st_size > MAX_CELLS:
        with path.open("rb") as file:
            check_size(width * sum(block.count(b"\n") for block in iter(lambda: file.read(1 << 22), b"")), path.name)


def _check_unpacked(size: int, path: Path, remedy: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} unpacks to over {MAX_BYTES >> 20} MB, which is the limit. {remedy}")


def parquet_frame(path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        check_size(file.metadata.num_rows * file.metadata.num_columns, path.name)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from None


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, bytes]]:
    """The file, or the one table that a zip or gzip holds; and its first four bytes."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with contextlib.ExitStack() as stack:
        opener: Any = {b"\x1f\x8b": gzip.open, b"PK": _only_member}.get(magic[:2], lambda path: None)
        packed = opener(path)
        if packed is not None:
            inner = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
            try:
                with packed, inner.open("wb") as file:
                    while part := packed.read(1 << 24):
                        _check_unpacked(file.tell() + len(part), path, "Split it.")
                        file.write(part)
            except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
                raise InputError(f"{path} cannot be unpacked ({error}). Export it again.") from None
            with inner.open("rb") as file:
                path, magic = inner, file.read(4)
        yield path, magic


def _only_member(path: Path) -> Any:
    """The one file of a zip, opened; None for a workbook, or for what is no zip after all."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:
                return None
            tables = [name for name in names if len(names) == 1 or not re.search(r"(?i)readme|licen|\.(pdf|md)$", name)]
            if len(tables) != 1:
                raise InputError(f"{path} holds {len(tables)} files ({', '.join(tables[:5])}). Unzip it and name one.")
            return archive.open(tables[0])
    except zipfile.BadZipFile:
        return None
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Unzip it and name the file.") from None


def _filled_rows(page: Any) -> Iterator[tuple[int, list[Any]]]:
    """Each row's number and its cells that hold something. openpyxl's own rows are padded out to any formatted cell."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book = page.parent
    with page._get_source() as source:
        parser = WorkSheetParser(source, page._shared_strings, True, book.epoch, book._date_formats)
        for number, cells in parser.parse():
            if filled := [ReadOnlyCell(page, **cell) for cell in cells if cell["value"] is not None]:
                yield number, filled


def _refuse_uncomputed(page: Any, path: Path) -> None:
    with page._get_source() as source:
        uncomputed = re.search(
            rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v\s*/>|<v></v>)?</c>', source.read()
        )
    if uncomputed:
        raise InputError(
            f"{path.name}: cell {uncomputed[1].decode()} has a formula that was never computed. Open the workbook in a "
            "spreadsheet program and save it, or export it as CSV."
        )


@dataclass(frozen=True)
class Sheet:
    rows: Callable[[], Iterable[Sequence[Any]]]
    is_visible: bool


@contextlib.contextmanager
def _as_workbook(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _rows_of(page: Any, path: Path) -> Iterator[Sequence[Any]]:
    reached = 0
    with _as_workbook(path):
        _refuse_uncomputed(page, path)
        for number, cells in _filled_rows(page):
            yield from itertools.repeat([], number - reached - 1)
            row, reached = [""] * max(cell.column for cell in cells), number
            for cell in cells:
                row[cell.column - 1] = _sheet_value(cell)
            yield row


def sheets(path: Path) -> dict[str, Sheet]:
    """Of an .xlsx workbook, by title."""
    import openpyxl

    with _as_workbook(path):
        with zipfile.ZipFile(path) as archive:
            _check_unpacked(sum(entry.file_size for entry in archive.infolist()), path, "Save it as CSV.")
        pages = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True).worksheets
    return {page.title: Sheet(functools.partial(_rows_of, page, path), page.sheet_state == "visible") for page in pages}


def old_sheets(path: Path) -> dict[str, Sheet]:
    """Of an .xls workbook, by title."""
    import xlrd

    try:
        book = xlrd.open_workbook(path, logfile=io.StringIO())
    except Exception:  # xlrd fails in many ways on a damaged file
        raise InputError(f"{path} is a damaged or password-protected Excel file. Save it as .xlsx or CSV.") from None

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(page: Any) -> list[list[Any]]:
        return [list(map(value, row)) for row in page.get_rows()]

    return {page.name: Sheet(functools.partial(rows, page), not page.visibility) for page in book.sheets()}


def _sheet_value(cell: Any) -> Any:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):  # a code shown as 00042
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _lines(text: str) -> Iterator[str]:
    return (match.group() for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def text_rows(path: Path, encoding: str | None) -> tuple[str, Iterator[Sequence[str]]]:
    """The delimiter, and the rows."""
    text = read_text(path, encoding, "Save it as UTF-8, or name its encoding, as in --encoding cp1252.")
    preview = [line for line in itertools.islice(_lines(text), PREVIEW_ROWS) if line.strip()]

    def regularity(delimiter: str) -> tuple[int, bool]:
        widths = Counter(len(row) for row in csv.reader(preview, delimiter=delimiter, skipinitialspace=True))
        return max((count for width, count in widths.items() if width > 1), default=0), delimiter != ","

    def rows() -> Iterator[Sequence[str]]:
        with _as_csv(path):
            reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
            yield from ([] if declared and reader.line_num == 1 else row for row in reader)

    declared = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)
    with _as_csv(path):
        delimiter = declared.group(1) if declared else max("\t;|,", key=regularity)
    return delimiter, rows()


@contextlib.contextmanager
def _as_csv(path: Path) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise InputError(f"{path.name} is not valid CSV ({error}). Look for a quote that is never closed.") from None
