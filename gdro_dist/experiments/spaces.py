"""`tune.space`: its checks, the points that a search starts from, and how a point becomes changes of the config."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Range
from gdro_dist.calibration.rules import Rule
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError
from gdro_dist.core.schema import Section
from gdro_dist.experiments.studies import SHARED, Changes, configured

Space = dict[str, Range | list[Any]]
_MOST_TRIED = 64  # combinations of values, to check a space with


def _values(span: Range | list[Any]) -> list[Any]:
    return span if isinstance(span, list) else span.ends


def _check_key(key: str, tuned: list[str]) -> None:
    section, name, *_ = [*key.split("."), ""]
    if section == "methods" and name in tuned and key.count(".") > 1:
        return
    if not name or not (section in SHARED or (section == "risk" and len(tuned) == 1)):
        raise InputError(
            f"tune.space: '{key}' must be a key of a method with a radius ({', '.join(tuned)}), such as "
            f"methods.{[*tuned, 'gdro'][0]}.samples; of {', '.join(SHARED)}; or of risk, if there is one such method."
        )


def _fault(config: Config, changes: Changes) -> InputError | None:
    try:
        tried = configured(config, changes)
        for label, entry in tried.methods.items():
            entry.build(label)
    except InputError as error:
        return error
    return None


def check_space(config: Config) -> None:
    """Each listed value and each end of a range must make a valid config, alone or with some of the others."""
    space = config.tune.space or {}
    for key, span in space.items():
        _check_key(key, [label for label, entry in config.methods.items() if entry.radius is not None])
        others = {name: _values(values) for name, values in space.items() if name != key}
        for value in _values(span):
            if (fault := _fault(config, {key: value})) is None:
                continue
            combinations = itertools.islice(itertools.product(*others.values()), _MOST_TRIED)
            if all(_fault(config, dict(zip(others, values)) | {key: value}) for values in combinations):
                raise InputError(f"tune.space: {key}={value}: {fault}")
    if space and config.tune.judged_by == "coverage":
        raise InputError("tune.space needs an objective to minimise, and coverage is a requirement. Use mean or cvar.")


def space_of(config: Config, label: str) -> Space:
    keys = (f"methods.{label}.", "risk.")
    return {key: values for key, values in (config.tune.space or {}).items() if key.startswith(keys)}


def shared_space(config: Config) -> Space:
    return {key: values for key, values in (config.tune.space or {}).items() if key.partition(".")[0] in SHARED}


def plain(value: Any) -> Any:
    """Optuna stores only plain values, so others go by their text."""
    return value if value is None or isinstance(value, int | float | str) else str(value)


def changes_of(label: str, candidate: Candidate) -> Changes:
    """What makes the label's method that candidate."""
    radius, settings = candidate.radius, dict(candidate.settings)
    if isinstance(radius, Rule) and any(key.startswith("risk.") for key in settings):
        radius = radius.model_copy(update={"anchors": None})  # they were another score's
    own = {"radius": radius} | ({} if candidate.budget is None else {"budget": candidate.budget})
    dumped = {
        name: v.model_dump(mode="json", exclude_none=True) if isinstance(v, Section) else v for name, v in own.items()
    }
    return {f"methods.{label}.{name}": value for name, value in dumped.items()} | settings


@dataclass(frozen=True)
class Searched:
    """One method's search by real solves: over a `space` from the ladder's choice, or else over its rule and budget."""

    label: str
    space: Space
    start: Candidate
    table: ValidationCosts | None = None

    @property
    def ranges(self) -> Space:
        if self.space or self.table is None:
            return {
                key: span if isinstance(span, Range) else list(map(plain, span)) for key, span in self.space.items()
            }
        return self.table.ranges()

    def candidate(self, point: dict[str, Any]) -> Candidate:
        if self.table is not None and not self.space:
            return self.table.candidate(point)
        ranges, settings = self.ranges, {key: plain(point[key]) for key in self.space}
        for key, span in self.space.items():
            if isinstance(span, list):
                settings[key] = span[ranges[key].index(settings[key])]  # type: ignore[union-attr]
        return Candidate(self.start.radius, self.start.budget, tuple(settings.items()))

    def changes(self, point: dict[str, Any]) -> Changes:
        return changes_of(self.label, self.candidate(point))

    def _first_value(self, key: str, span: Range) -> float:
        value = math.sqrt(span.low * span.high) if span.log else (span.low + span.high) / 2
        if key == f"methods.{self.label}.radius" and self.table is not None:
            value = float(np.clip(self.table.radii_under(self.start.radius).mean(), span.low, span.high))
        return round(value) if span.integer else value

    def first_points(self) -> list[dict[str, Any]]:
        """From the ladder's choice, with each listed value at least once."""
        ranges = self.ranges
        count = max(len(span) if isinstance(span, list) else 1 for span in ranges.values())
        points = [
            {k: v[number % len(v)] if isinstance(v, list) else self._first_value(k, v) for k, v in ranges.items()}
            for number in range(count)
        ]
        if self.table is not None and not self.space:
            return [points[0] | point for point in self.table.first_trials()]
        return points
