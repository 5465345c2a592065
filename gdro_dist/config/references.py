"""`${env:NAME}` in a config's values. A config is stored with its references, and never with what they stand for.

A literal secret becomes a reference too, to a variable that is named after its key. The process that was given the
secret knows its value. Any other, such as a later `gdro decide`, reads that variable.
"""

import copy
import functools
import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gdro_dist.core.errors import InputError
from gdro_dist.core.imports import is_path
from gdro_dist.core.masking import REFERENCE, is_secret, masked, remember, remember_secrets, without_secrets
from gdro_dist.core.nested import ABSENT, Place, dotted, leaves, put, value_at
from gdro_dist.kinds.base import Kind


def with_references(values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values with a reference in place of each literal secret, and those secrets by their variables' names."""
    secrets: dict[str, Any] = {}

    def reference(place: Place, secret: Any) -> str:
        name = "GDRO_" + re.sub(r"\W+", "_", dotted(place), flags=re.ASCII).upper()
        while name in secrets:  # a second one in the same text
            name += "_"
        secrets[name] = secret
        return f"${{env:{name}}}"

    remember_secrets(values)
    return without_secrets(values, reference), secrets


def _is_a_change(place: Place) -> bool:
    """A value that a sweep or a search puts into the config later. It is looked up then."""
    if place[:2] == ("sweep", "cells"):
        return len(place) > 2
    return place[:2] in (("sweep", "grid"), ("tune", "space")) and len(place) > 3 and isinstance(place[3], int)


def _is_read_by_reports(place: Place, value: Any) -> bool:
    """A few of our own words and levels are stored as they are, since a report is made without the environment."""
    is_a_kind = place[1:] == ("kind",) or (place[0], *place[2:]) == ("methods", "method") and not is_path(value)
    return is_a_kind or place in (("sweep", "command"), ("tune", "ceiling"))


def _is_confidential(name: str, place: Place, text: str) -> bool:
    return any(is_secret(str(word), text) for word in (name, *place[2:]))


def _variable(name: str, place: Place, secrets: Mapping[str, Any]) -> Any:
    if name in secrets:
        return secrets[name]
    if name not in os.environ:
        raise InputError(f"{dotted(place)} needs the environment variable {name}, which is not set. Set it.")
    remember_secrets(text := os.environ[name])
    if not os.path.exists(text):  # messages about a file must be able to name it
        remember(text, f"${{env:{name}}}")
    return text


def _value(template: str, place: Place, secrets: Mapping[str, Any]) -> Any:
    """A whole value is a number, a boolean or a list if it reads as JSON. Secrets and paths stay text."""
    if not (whole := REFERENCE.fullmatch(template)):
        return REFERENCE.sub(lambda match: str(_variable(match[1], place, secrets)), template)
    text = _variable(whole[1], place, secrets)
    if whole[1] in secrets or place[-1] in Kind.locations or _is_confidential(whole[1], place, text):
        return text
    try:
        value = json.loads(text)
    except ValueError:
        return text
    remember_secrets(value)
    return value


def _templates(values: dict[str, Any]) -> dict[Place, str]:
    return {place: value for place, value in leaves(values) if isinstance(value, str) and REFERENCE.search(value)}


def resolved(values: dict[str, Any], secrets: Mapping[str, Any]) -> dict[str, Any]:
    """The values with what their references stand for."""
    filled = copy.deepcopy(values)
    for place, template in _templates(values).items():
        if not _is_a_change(place):
            put(filled, place, _value(template, place, secrets))
    return filled


@dataclass(frozen=True)
class References:
    """Those of one config."""

    written: dict[Place, tuple[str, Any]] = field(default_factory=dict)  # the text, and the value that it gave
    secrets: Mapping[str, Any] = field(default_factory=dict, repr=False)  # that were given as literals

    @classmethod
    def of(cls, values: dict[str, Any], checked: dict[str, Any], secrets: Mapping[str, Any]) -> "References":
        """`checked` are the values after validation, where a kind that is an import path has become a factory."""
        written = {}
        for place, template in _templates(values).items():
            section, *rest = place
            if rest == ["kind"] and value_at(checked, place) != _value(template, place, secrets):
                place = (section, "factory")
            elif value_at(checked, place) is ABSENT:
                place = (section, "options", *rest)
            if value_at(checked, place) is not ABSENT and not _is_read_by_reports(place, value_at(checked, place)):
                written[place] = template, value_at(checked, place)
        return cls(written, secrets)

    def restored(self, values: dict[str, Any]) -> dict[str, Any]:
        """Put back each reference whose value has not been replaced, as a radius is by calibration."""
        for place, (template, value) in self.written.items():
            if value_at(values, place) == value:
                put(values, place, template)
        return values


@functools.cache
def _slow_digest(text: str) -> str:
    """It may be of something private, so guessing it must be dear."""
    return hashlib.scrypt(text.encode(errors="surrogateescape"), salt=b"gdro-dist", n=2**14, r=8, p=1, dklen=16).hex()


def environment_digests(values: dict[str, Any]) -> dict[str, str]:
    """For each variable that these values refer to, but for secrets, which may change without changing a result."""
    digests = {}
    for place, template in _templates(values).items():
        for match in REFERENCE.finditer(template):
            text = os.environ.get(match[1])
            in_its_place = masked([template.replace(match[0], "value")])[0]
            if text is not None and "value" in in_its_place and not _is_confidential(match[1], place, text):
                digests[match[0]] = _slow_digest(masked([text])[0])
    return digests
