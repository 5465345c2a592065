"""The methods that `gdro tune` compares for its recommendation: those of the config, and variants of them."""

from typing import Any

import pandas as pd

from gdro_dist.calibration.recommendation import Contender, recommend
from gdro_dist.calibration.rules import AnyRule
from gdro_dist.config.schema import Config
from gdro_dist.experiments.experiment import Experiment


def without_radius(experiment: Experiment) -> list[str]:
    """The labels that have nothing to tune, and that a user could run."""
    entries, methods = experiment.config.methods, experiment.job.methods
    plain = (label for label, entry in entries.items() if entry.radius is None and not entry.radius_of)
    return [label for label in plain if not methods[label][0].sees_truth]


def contenders(config: Config, costs: dict[str, pd.Series], has_requirement: bool) -> list[Contender]:
    """For a calibrated config. A method at radius 0 is the nominal one, and stands only where that is missing.

    Where coverage or a constraint's level is required, only the methods that were calibrated to it stand.
    """
    entries = {label: config.methods[label] for label in costs}
    nominal = {bool(entry.track) for label, entry in entries.items() if (entry.method or label) == "nominal"}
    listed = []
    for label, entry in entries.items():
        if has_requirement and entry.radius is None:
            continue
        if entry.radius == 0 and bool(entry.track) in nominal and not has_requirement:
            continue
        extras = bool(entry.track) + isinstance(entry.radius, AnyRule) + (entry.scale is not None)
        tier = 0 if entry.radius == 0 else entry.method_type(label).complexity
        complexity = tier, extras, (entry.method or label) != "nominal"
        trials = 1 if entry.radius is None else config.tune.trials
        listed.append(Contender(label, complexity, costs[label], bool(entry.track), trials))
    return listed


def variants(experiment: Experiment, costs: dict[str, pd.Series]) -> dict[str, dict[str, Any]]:
    """Settings by label: the leading robust method with another shape of ball, and tracking turned on or off."""
    config, values = experiment.config, experiment.config.plain()["methods"]
    robust = [label for label in costs if config.methods[label].radius is not None]
    shapeable = [label for label in robust if "scale" in config.methods[label].takes(label)] or robust
    ranked = [Contender(k, (config.methods[k].method_type(k).complexity,), costs[k]) for k in shapeable]
    leader = recommend(ranked, config.tune).label
    tried = {leader: values[leader] | {"method": values[leader].get("method", leader)}}
    if "scale" in config.methods[leader].takes(leader) and not isinstance(config.methods[leader].scale, list):
        in_any_unit = {k: v for k, v in tried[leader].items() if k not in ("scale", "max_radius", "epsilon")}
        name, shape = ("round", {}) if "scale" in tried[leader] else ("spread", {"scale": "spread"})
        tried[f"{leader}_{name}"] = in_any_unit | shape
    may_track = experiment.is_dated or any(entry.track for entry in config.methods.values())
    if may_track and experiment.dataset.in_time_order and not experiment.job.problem.plays_out:
        plain = [k for k in without_radius(experiment) if values[k].get("method", k) == "nominal"]
        for label, entry in (tried | {k: values[k] | {"method": "nominal"} for k in plain[:1]}).items():
            untracked = {key: value for key, value in entry.items() if key != "track"}
            name, twin = ("untracked", untracked) if entry.get("track") else ("tracked", entry | {"track": True})
            tried[f"{label}_{name}"] = twin
    known = [entry | {"method": entry.get("method", label)} for label, entry in values.items()]
    return {label: entry for label, entry in tried.items() if label not in values and entry not in known}
