"""A program written against a release keeps working. Add to tests/releases, and never edit a pinned file."""

import itertools
import json
from pathlib import Path

import pytest
from releases import surface

from gdro_dist.config.loading import bundled_configs, parse_config
from gdro_dist.kinds import registry

PINNED = sorted((Path(__file__).parent / "releases").glob("*.json"))
# With 128 random latents, the worst case lay outside its ball on new ones.
CORRECTED_DEFAULTS = {("GDRO", "samples"), ("GDRO", "sampling")}
# A proof is now asked for. The changelog has the upgrade step.
CORRECTED_DEFAULTS |= {(name, "prove") for name in ("GDRO", "W2", "FlowDRO", "GASDRO", "DiffusionDRO")}
# Records of a model's inner layers and of earlier solves, which no doc showed and no solve needs any more.
REMOVED = {"Draws": {"trunk", "last_layer"}, "Batch": {"trail"}}
NEEDED = {"mixture": {"of": {"kind": "custom", "factory": "a:b"}, "seeds": [0]}}  # beyond the required keys


@pytest.fixture(params=PINNED, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def holds(old, new):
    """Every old key is there with its old value."""
    if not isinstance(old, dict):
        return old == new
    return all(key in new and holds(value, new[key]) for key, value in old.items())


def test_python_names_keep_their_parameters_and_defaults(release):
    today = surface.python_names()
    for name, old in release["python"].items():
        new = today[name]
        if gone := REMOVED.get(name):
            before = list(itertools.takewhile(lambda each: each[0] not in gone, old["parameters"]))
            old = {"parameters": before, "fields": set(old["fields"]) - gone}
        positional = [each for each in old["parameters"] if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in new["parameters"][: len(positional)]] == [each[:2] for each in positional], name
        defaults = {key: default for key, _, default in new["parameters"]}
        for key, _, default in old["parameters"]:
            assert key in defaults, f"{name}({key})"
            assert default in ("required", defaults[key]) or (name, key) in CORRECTED_DEFAULTS, f"{name}({key})"
        known = {key for key, _, _ in old["parameters"]}
        assert [key for key in defaults.keys() - known if defaults[key] == "required"] == [], name
        assert set(old["fields"]) <= set(new["fields"]), name


def test_commands_keep_their_flags_and_defaults(release):
    """But for that of --missing, which made every gap 0."""
    today = surface.commands()
    for name, flags in release["commands"].items():
        assert holds({flag: default for flag, default in flags.items() if flag != "--missing"}, today[name]), name


def test_configs_keep_their_names_keys_and_defaults(release):
    assert release["configs"].keys() <= bundled_configs().keys()
    for name, values in release["configs"].items():
        assert holds(values, parse_config(values).plain()), name
    custom = {"kind": "custom", "factory": "a:b"}
    bare = {"data": custom, "generator": custom, "problem": custom, "methods": {"nominal": {}}}
    today = parse_config(bare).model_dump(mode="json")
    assert holds({key: value for key, value in release["config"].items() if value is not None}, today)
    assert set(release["methods"]) <= set(registry.names("method"))
    assert set(release["method_keys"]) <= today["methods"]["nominal"].keys()
    for section, kinds in release["kinds"].items():
        for kind, keys in kinds.items():
            partners = (each for each in release["configs"].values() if each[section]["kind"] == kind)
            base = next(partners, bare | {"generator": {"kind": "scenarios"}})
            given = {"kind": kind} | {
                key: value
                for key, value in surface.REQUIRED.items()
                if keys.get(key, 0) in ((value, None) if key == "factory" else (value,))
            }
            given |= NEEDED.get(kind, {})
            base = release["configs"]["hedging"] | {"methods": bare["methods"]} if kind == "factor_model" else base
            (keys.get("read") or {}).pop("missing", None)
            assert holds(keys | given, parse_config(base | {section: given}).model_dump(mode="json")[section]), kind
