"""The methods that `gdro tune` compares for its recommendation: those of the config, and variants of them."""

import contextlib
from dataclasses import replace
from typing import Any

import pandas as pd

from gdro_dist.adversaries.catalogue import NAMED_FAMILIES
from gdro_dist.calibration.recommendation import Contender, recommend
from gdro_dist.calibration.rules import AnyRule
from gdro_dist.config.schema import Config
from gdro_dist.core.errors import InputError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.problems.protocols import OwnSearch, WassersteinDual, offers

Entry = dict[str, Any]  # a method's settings, as in a config
_FAMILIES, _SHAPES = ("residual", "latent", "context"), ("round", "spread", "covariance")
_OF_GDRO_ALONE = ("family", "epsilon", "enforce_fresh", "budget", "tolerance")
_CORRELATED_SIZES = range(2, 257)  # of an outcome. One number has no correlation, and a cloud shows that of few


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
        extras += entry.family not in (None, "residual")
        tier = 0 if entry.radius == 0 else entry.method_type(label).complexity
        complexity = tier, extras, (entry.method or label) != "nominal"
        trials = 1 if entry.radius is None else config.tune.trials
        listed.append(Contender(label, complexity, costs[label], bool(entry.track), trials))
    return listed


def _leader(config: Config, costs: dict[str, pd.Series], labels: list[str]) -> str:
    ranked = [Contender(k, (config.methods[k].method_type(k).complexity,), costs[k]) for k in labels]
    return recommend(ranked, config.tune).label


def _shaped(entry: Entry, shape: str) -> Entry:
    in_any_unit = {key: value for key, value in entry.items() if key not in ("scale", "max_radius", "epsilon")}
    return in_any_unit if shape == "round" else in_any_unit | {"scale": shape}


def _allowed_families(experiment: Experiment, label: str) -> list[str]:
    """Those that can move the model in the first validation context."""
    alone, allowed = replace(experiment, model=experiment.model_of(label)), []
    draws = next(alone.nominal_draws(experiment.dataset.validation.part(slice(1)), 1))[1]
    for name in _FAMILIES:
        family = NAMED_FAMILIES[name]()
        with contextlib.suppress(InputError):
            family.initial(family.prepare(draws))
            allowed.append(name)
    return allowed


def _other_balls(experiment: Experiment, costs: dict[str, pd.Series], entries: dict[str, Entry]) -> dict[str, Entry]:
    """The leading GDRO in each family, and W2 in each shape."""
    config, problem, tried = experiment.config, experiment.job.problem, dict[str, Entry]()
    if problem.plays_out or problem.constraints or offers(problem, OwnSearch):  # each ladder would take minutes
        return {}
    balls = [k for k in costs if config.methods[k].radius is not None and "schedule" not in entries[k]]
    of_kind = {kind: [k for k in balls if entries[k]["method"] == kind] for kind in ("w2", "gdro")}
    if of_kind["gdro"] and config.tune.tries("families"):
        leader = _leader(config, costs, of_kind["gdro"])
        tried |= {f"gdro_{name}": entries[leader] | {"family": name} for name in _allowed_families(experiment, leader)}
    if (listed := of_kind["w2"] or of_kind["gdro"]) and config.tune.tries("shapes"):
        w2 = {k: v for k, v in entries[_leader(config, costs, listed)].items() if k not in _OF_GDRO_ALONE}
        is_correlated = experiment.dataset.validation.outcomes[0].shape[-1] in _CORRELATED_SIZES
        has_closed_form = offers(problem, WassersteinDual)  # which a turned ball would lose, for a far slower search
        shapes = _SHAPES if is_correlated and not has_closed_form else _SHAPES[:2]
        tried |= {f"w2_{shape}": _shaped(w2 | {"method": "w2"}, shape) for shape in shapes}
    return tried


def _without_radius_or_default(entry: Entry) -> Entry:
    """Two entries that agree in this would be calibrated to the same method."""
    is_tuned = entry.get("tuned") is not False
    rest = {k: v for k, v in entry.items() if not (is_tuned and k in ("radius", "max_radius"))}
    return {key: value for key, value in rest.items() if (key, value) != ("family", "residual")}


def variants(experiment: Experiment, costs: dict[str, pd.Series]) -> dict[str, Entry]:
    """Settings by label: other families and shapes of ball, and the leading method with tracking turned on or off."""
    config = experiment.config
    entries = {label: {"method": label} | entry for label, entry in config.plain()["methods"].items()}
    robust = [label for label in costs if config.methods[label].radius is not None]
    shapeable = [label for label in robust if "scale" in config.methods[label].takes(label)]
    leader = _leader(config, costs, shapeable or robust)
    leading = {leader: entries[leader]}
    if shapeable and config.tune.tries("shapes") and not isinstance(config.methods[leader].scale, list):
        shape = "round" if "scale" in entries[leader] else "spread"
        leading[f"{leader}_{shape}"] = _shaped(entries[leader], shape)

    twins: dict[str, Entry] = {}
    may_track = experiment.is_dated or any(entry.track for entry in config.methods.values())
    can_track = experiment.dataset.in_time_order and not experiment.job.problem.plays_out
    if may_track and can_track and config.tune.tries("tracking"):
        plain = [k for k in without_radius(experiment) if entries[k]["method"] == "nominal"]
        for label, entry in (leading | {k: entries[k] for k in plain[:1]}).items():
            if entry.get("track"):
                twins[f"{label}_untracked"] = {key: value for key, value in entry.items() if key != "track"}
            elif "member" not in entry:
                twins[f"{label}_tracked"] = entry | {"track": True}

    known, new = list(map(_without_radius_or_default, entries.values())), {}
    for label, entry in (leading | twins | _other_balls(experiment, costs, entries)).items():
        if label not in entries and _without_radius_or_default(entry) not in known:
            known.append(_without_radius_or_default(entry))
            new[label] = entry
    return new
