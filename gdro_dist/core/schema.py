"""Validated settings, with errors that name the key and the remedy."""

from typing import Any, Self

import pydantic

from gdro_dist.core.errors import InputError, suggestion


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) and cls.model_config["extra"] == "forbid" else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return values

    @classmethod
    def parse(cls, values: Any) -> Self:
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error.errors(), values)) from None


def _explain(errors: list[Any], values: Any) -> str:
    """One message. Of a union's alternatives, the one that accepted the value's type says most."""
    error = next((e for e in errors if not e["type"].endswith("_type")), errors[0])
    keys = []
    for key in error["loc"]:  # the location also holds pydantic's names for union members
        if isinstance(values, dict) and key in values or isinstance(values, list) and isinstance(key, int):
            keys.append(str(key))
            values = values[key] if isinstance(values, dict) or key < len(values) else None
    if error["type"] == "missing":
        return f"{'.'.join([*keys, str(error['loc'][-1])])} is required. Set it."
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] != "value_error":
        message += "." if isinstance(error["input"], dict) else f", got {error['input']!r}."
    return f"{'.'.join(keys)}: {message}" if keys else message
