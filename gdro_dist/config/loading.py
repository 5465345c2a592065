"""From a file or bundled name, plus KEY=VALUE overrides, to a checked config."""

import copy
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from gdro_dist.config.references import References, resolved, with_references
from gdro_dist.config.schema import CONFIG_FORMAT, Config
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.imports import search_also
from gdro_dist.core.masking import REFERENCE, is_secret
from gdro_dist.kinds.base import Kind
from gdro_dist.tables.text import checked_file, read_text

_MAX_BYTES = 1 << 20
# YAML allows no braces in a bare word inside {…} or […], so a reference goes through it between two private characters.
_UNBRACED = re.compile("\ue000(\\w+)\ue001")


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and reads 1e-3 as a number."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' appears twice", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        return _UNBRACED.sub(r"${env:\1}", super().construct_scalar(node))


_EXPONENT_FORM = re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$")
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FORM, list("-+0123456789"))


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.yaml"))}


def _parse(text: str, source: str) -> Any:
    try:
        return yaml.load(REFERENCE.sub("\ue000\\1\ue001", text), _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        problem = getattr(error, "problem", error)
        line = "".join(text.splitlines()[mark.line : mark.line + 1]) if mark else ""
        if any(is_secret(name, line) for name in re.findall(r"([\w.-]+)\s*:", line)):
            problem = "a secret with special characters needs quotes"  # YAML's own message would quote it
        raise InputError(f"{where} is not valid YAML: {problem}. Correct it; indent with spaces.") from None


def read_config(name: str, overrides: Iterable[str] = ()) -> dict[str, Any]:
    """The config's plain values, with the overrides applied."""
    bundled = bundled_configs()
    path = bundled[name] if name in bundled and not Path(name).is_file() else Path(name)
    remedy = f"Give a YAML file or a bundled name. {suggestion(name, bundled)}"
    values = _parse(read_text(checked_file(path, _MAX_BYTES, remedy)), str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} must be a YAML mapping with the keys data, generator, problem and methods.")
    if name not in bundled:
        search_also(path.parent)
    changes = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not key:
            raise InputError(f"'{override}' is not KEY=VALUE. Write it like seed=1 or data.path=sales.csv.")
        is_text = key.rpartition(".")[2] in Kind.locations or is_secret(key, text) and not text.startswith("{")
        if is_text and text not in ("null", "true", "false") and not key.startswith(("sweep.", "tune.space.")):
            changes[key] = text
        else:
            changes[key] = _parse(text, f"The value of {key}")
    return with_changes(values, changes)


def with_changes(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set. `methods=[a, b]` keeps those methods, and `methods.a=null` drops one."""
    values = copy.deepcopy(values)
    for key, value in changes.items():
        *parents, last = key.split(".", 2) if key.startswith(("sweep.grid.", "tune.space.")) else key.split(".")
        node = values
        for part in parents:
            if not isinstance(node.get(part), dict):
                node[part] = {}
            node = node[part]
        if key == "methods" and isinstance(value, list | str):
            node[last] = _kept(node.get(last) or {}, [value] if isinstance(value, str) else value)
        elif parents == ["methods"] and value is None:
            values["methods"] = _kept(node, [label for label in node if label != last])
        else:
            node[last] = copy.deepcopy(value)
    return values


def _kept(methods: dict[str, Any], labels: list[Any]) -> dict[str, Any]:
    """These methods alone. One that followed a dropped method's radius takes that radius over."""
    kept = {}
    for label in map(str, labels):
        settings = dict(methods.get(label) or {})
        if settings.get("radius_of") in methods.keys() - set(labels):
            settings["radius"] = (methods[settings.pop("radius_of")] or {}).get("radius")
        kept[label] = settings
    return kept


def parse_config(values: dict[str, Any], origin: Config | None = None) -> Config:
    """`origin` is the config that the values were taken from. It knows the secrets that it was given as literals."""
    version = values.get("format_version", CONFIG_FORMAT)
    if isinstance(version, int) and version > CONFIG_FORMAT:
        raise InputError(f"This config has format {version}, from a later release of gdro-dist. Upgrade to read it.")
    if isinstance(values.get("methods"), dict):
        values = values | {"methods": {label: settings or {} for label, settings in values["methods"].items()}}
    values, secrets = with_references(values)
    secrets = secrets if origin is None else {**origin._references.secrets, **secrets}
    config = Config.parse(resolved(values, secrets))
    config._references = References.of(values, config.plain(), secrets)
    return config


def changed(config: Config, changes: dict[str, Any]) -> Config:
    """The config with these dotted keys set."""
    return parse_config(with_changes(config.plain(), changes), config)


def load_config(name: str, overrides: Iterable[str] = ()) -> Config:
    return parse_config(read_config(name, overrides))


def load_text(text: str, origin: Config | None = None) -> Config:
    values = _parse(text, "The saved config")
    if not isinstance(values, dict):
        raise InputError("The saved config is not a YAML mapping.")
    return parse_config(values, origin)


def to_yaml(config: Config) -> bytes:
    return yaml.safe_dump(config.plain(), sort_keys=False, allow_unicode=True).encode()
