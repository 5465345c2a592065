"""Writes the keys in reference.md from the schema, in which each field's comment is its meaning."""

import inspect
import json
import re
import typing
from pathlib import Path

from gdro_dist.calibration.criterion import Range
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.config import schema
from gdro_dist.core.schema import Section
from gdro_dist.kinds import registry
from gdro_dist.kinds.method import MethodConfig
from gdro_dist.tables.options import ReadOptions

PAGE = Path(__file__).with_name("reference.md")
START, END = "<!-- config_reference.py writes from here -->\n", "<!-- to here -->\n"
TYPES = {
    "int": "integer",
    "float": "number",
    "str": "text",
    "bool": "flag",
    "tuple": "pair",
    "ByteSize": "size",
    "date": "date",
    "list": "list",
}
SECTIONS = {
    "the top level": schema.Config,
    "each of `methods`": MethodConfig,
    "a radius rule": Rule,
    "your own radius rule": OwnRule,
    "`risk`": schema.Risk,
    "`tune`": schema.Tune,
    "a range in `tune.space`": Range,
    "`sweep`": schema.Sweep,
    "`ray`": schema.Ray,
    "`data.read`": ReadOptions,
}


def type_names(annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        return [f"`{part}`" for part in parts]
    if origin is typing.Annotated:
        return type_names(parts[0])
    if origin not in (None, list, tuple, dict):
        return [name for part in parts if part is not type(None) for name in type_names(part)]
    kind = origin or annotation
    return ["mapping" if kind is dict or issubclass(kind, Section) else TYPES.get(kind.__name__, "text")]


def meaning(section, key):
    """The nearest class that says what the key means, and what it says."""
    for owner in (base for base in section.__mro__ if key in vars(base).get("__annotations__", {})):
        if comment := re.search(rf"(?m)^    {key}: .*  # (.*)", inspect.getsource(owner)):
            return owner, comment[1]
    raise ValueError(f"{section.__name__}.{key} needs a comment that gives its meaning.")


def entries(title, section, listed):
    """A key that an earlier section has, with the same default, is not repeated."""
    sources = []
    for key, field in section.model_fields.items():
        if key in ("kind", "data", "generator", "problem"):
            continue
        (owner, text), default = meaning(section, key), field.default
        if (first := listed.setdefault((owner, key, repr(default)), title)) != title:
            sources.append(first)
            continue
        shown = ["required"] if field.is_required() else []
        if not (shown or default in (None, {}, []) or isinstance(default, Section)):
            shown = [f"`{default if isinstance(default, str) else json.dumps(default)}`"]
        yield f"- `{key}` ({'; '.join(['/'.join(dict.fromkeys(type_names(field.annotation))), *shown])}): {text}."
    if sources:
        yield f"- Keys that are not listed here are those of {' and '.join(dict.fromkeys(sources))}."


def written(page):
    parts = ("data", "generator", "problem")
    kinds = {f"{part} `{name}`": registry.find(part, name) for part in parts for name in registry.names(part)}
    listed, blocks = {}, []
    for title, section in (SECTIONS | kinds).items():
        blocks += [
            f"### {title[0].upper()}{title[1:]}",
            "\n".join(entries(title, section, listed)) or "It has no keys.",
        ]
    return page.partition(START)[0] + START + "\n" + "\n\n".join(blocks) + "\n\n" + END + page.partition(END)[2]


if __name__ == "__main__":
    PAGE.write_text(written(PAGE.read_text("utf-8")), "utf-8")
