"""The choices that settle what a sales file leaves ambiguous."""

from typing import Any, Literal

from pydantic import field_validator

from gdro_dist.core.schema import Section


class ReadOptions(Section):
    encoding: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    date_column: str | None = None
    product_column: str | None = None
    sales_column: str | None = None
    store_column: str | None = None
    product_columns: list[str] | None = None
    feature_columns: list[str] | None = None
    count_rows: bool | None = None
    timezone: str | None = None
    last_period: Literal["keep", "drop"] | None = None
    where: list[str] | None = None
    per: Literal["week", "month"] | None = None
    missing: Literal["zero", "interpolate", "error"] = "zero"
    duplicates: Literal["error", "sum", "last"] = "error"
    negative: Literal["zero", "error"] = "zero"

    @field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return [f"{column}={value}" for column, value in given.items()]
        return [given] if isinstance(given, str) else given or None

    @field_validator("product_columns", "feature_columns", mode="before")
    @classmethod
    def _listed(cls, names: Any) -> Any:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names
