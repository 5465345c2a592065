"""The public surface of the installed package, as data. `python surface.py > VERSION.json` pins a release."""

import dataclasses
import enum
import inspect
import json

import typer

import gdro_dist as gd
from gdro_dist.cli import app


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


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "commands": commands()}))
