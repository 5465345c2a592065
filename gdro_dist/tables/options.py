"""The choices that settle what a file leaves ambiguous."""

import csv
from typing import Any, Literal

from pydantic import field_validator

from gdro_dist.core.schema import Section


class ReadOptions(Section):
    encoding: str | None = None  # the text's encoding
    sheet: str | None = None  # a workbook's sheet, or several with commas between
    decimal: Literal[".", ","] | None = None  # the decimal mark
    day_first: bool | None = None  # for dates that read both ways
    date_column: str | None = None  # the name of the dates
    product_column: str | None = None  # the name of the products
    sales_column: str | None = None  # the name of the units sold
    store_column: str | None = None  # the name of the stores
    product_columns: list[str] | None = None  # the products of a wide file
    feature_columns: list[str] | None = None  # the columns that are known ahead
    ignore_columns: list[str] | None = None  # the columns that play no part
    all_rows: bool | None = None  # every row is a sale, whatever a status says
    count_rows: bool | None = None  # each row is one unit
    timezone: str | None = None  # the shop's time zone
    last_period: Literal["keep", "drop"] | None = None  # what to do if it looks unfinished
    where: list[str] | None = None  # conditions COLUMN=VALUE, COLUMN!=VALUE or COLUMN>=NUMBER
    per: Literal["week", "month"] | None = None  # add the days up
    missing: Literal["zero", "interpolate", "error"] | None = None  # empty cells; 0 where plausible unless set
    duplicates: Literal["error", "sum", "last"] = "error"  # what to do with repeated rows
    negative: Literal["zero", "error"] = "zero"  # what to do with negative sales

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return [f"{column}={value}" for column, value in given.items()]
        return [given] if isinstance(given, str) else given or None

    @field_validator("product_columns", "feature_columns", "ignore_columns", mode="before")
    @classmethod
    def _listed(cls, names: Any) -> Any:
        if not isinstance(names, str):
            return names
        return [name.strip() for name in next(csv.reader([names], skipinitialspace=True), [])]

    def also_where(self, *conditions: str) -> dict[str, list[str]]:
        """The change of options that adds these conditions."""
        return {"where": [*(self.where or ()), *conditions]}

    def of_the_format(self) -> "ReadOptions":
        """Those that also hold for another file from the same source."""
        return ReadOptions(encoding=self.encoding, decimal=self.decimal, day_first=self.day_first)
