"""The public surface of the installed package, as data. `python surface.py > VERSION.json` pins a release."""

import dataclasses
import enum
import inspect
import json

import typer

import gdro_dist as gd
from gdro_dist.cli import app
from gdro_dist.config.loading import bundled_configs, load_config, parse_config
from gdro_dist.kinds import registry

REQUIRED = {"factory": "a:b", "underage": 9.0, "overage": 1.0, "outcome_columns": ["y"], "of": None}  # no default


def parameters(function):
    found = []
    for each in inspect.signature(function).parameters.values():
        default = "required" if each.default is each.empty else repr(each.default)
        found.append([each.name, each.kind.name, default])
    return found


def python_names():
    names = {}
    for name in gd.__all__:
        value = getattr(gd, name)
        if isinstance(value, enum.EnumMeta):
            names[name] = {"parameters": [], "fields": [str(member) for member in value]}
        elif isinstance(value, type) and issubclass(value, Exception):
            names[name] = {"parameters": [], "fields": [base.__name__ for base in value.__mro__]}
        else:
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            names[name] = {"parameters": parameters(value), "fields": fields}
    return names


def commands():
    return {
        name: {flag: repr(each.default) for each in command.params for flag in each.opts + each.secondary_opts}
        for name, command in typer.main.get_command(app).commands.items()
    }


def defaults(section):
    given = {name: field for name, field in section.model_fields.items() if not field.is_required()}
    plain = section.model_construct().model_dump(mode="json", include=set(given) - {"kind"}, warnings=False)
    return plain | {name: REQUIRED[name] for name in section.model_fields.keys() - given.keys()}


def config_keys():
    custom = {"kind": "custom", "factory": "a:b"}
    bare = parse_config({"data": custom, "generator": custom, "problem": custom, "methods": {"nominal": {}}})
    sections = ("data", "generator", "problem")
    return {
        "kinds": {
            each: {name: defaults(registry.find(each, name)) for name in registry.names(each)} for each in sections
        },
        "config": bare.model_dump(mode="json") | dict.fromkeys([*sections, "methods"]),
        "method_keys": list(type(bare.methods["nominal"]).model_fields),
        "methods": registry.names("method"),
        "configs": {name: load_config(name).plain() for name in bundled_configs()},
    }


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "commands": commands(), **config_keys()}))
