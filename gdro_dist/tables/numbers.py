"""Numbers as people write them: decimal commas, thousands separators, currency signs."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any

_EMPTY = {"", "-", "–", "—", "--", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
_FLAGS = dict.fromkeys(["true", "yes", "wahr", "ja", "vrai", "oui"], 1.0)
_FLAGS |= dict.fromkeys(["false", "no", "falsch", "nein", "faux", "non"], 0.0)
_READINGS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other}]\d{{2,3}})*[{other}]\d{{3}}|(?=[{mark}]\d))([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def _bare(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", text)
    text = re.sub(r"\s*[$€£¥₹]\s*", "", text)
    text = re.sub(r"(?i)(?<=\d) ?(pcs?|pieces?|units?|ea|each|stk?|stück|pzs?|uds?|kg|个|個)\.?$", "", text)
    negative = re.fullmatch(r"\((.+)\)|(.+)-", text)
    return "-" + (negative.group(1) or negative.group(2)) if negative else text


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it. An empty cell is NaN."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, Real | Decimal) and math.isfinite(cell)
        return dict.fromkeys(".,", float(cell)) if is_number else {}
    if cell.casefold() in _EMPTY:
        return dict.fromkeys(".,", math.nan)
    text = cell if cell.isascii() and cell.isdigit() else _bare(cell)
    return {
        mark: float(text.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if _READINGS[mark].fullmatch(text)
    }


def as_flag(cell: Any) -> float | None:
    """1 or 0 for the words that say yes or no."""
    return _FLAGS.get(str(cell).casefold())


def is_rounded_id(cell: Any) -> bool:
    """Excel keeps 15 digits of a long id, and saves it as 3E+17."""
    return bool(re.fullmatch(r"\d([.,]\d+)?[eE]\+?(1[0-9]|[2-9]\d)", str(cell)))


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in _EMPTY


def looks_numeric(cell: Any) -> bool:
    return any(not math.isnan(value) for value in readings(cell).values())
