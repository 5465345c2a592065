"""The choices that settle what a sales file leaves ambiguous."""

from typing import Literal

from gdro_dist.schema import Section


class ReadOptions(Section):
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    date_column: str | None = None
    product_column: str | None = None
    sales_column: str | None = None
    missing: Literal["zero", "interpolate", "error"] = "zero"
    duplicates: Literal["error", "sum", "last"] = "error"
    negative: Literal["zero", "error"] = "zero"
