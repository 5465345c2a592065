"""What a calibration solves, and how its choices go back into a config."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.calibration.choice import Candidate, Landscape
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.calibration.rules import Rule
from gdro_dist.config.schema import Config
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.game import GameMethod

_SCALE_CONTEXTS = 256


def with_method_settings(config: Config) -> Config:
    """The config with tune.method_settings given to every method that has a radius and takes them."""
    values = config.plain()
    for label, entry in config.methods.items():
        if entry.radius is not None or entry.radius_of is not None:
            accepted = entry.takes(label)
            values["methods"][label] |= {k: v for k, v in values["tune"]["method_settings"].items() if k in accepted}
    values["tune"]["method_settings"] = {}
    return Config.parse(values)


def with_radius(experiment: Experiment) -> list[str]:
    return [label for label, entry in experiment.config.methods.items() if entry.radius is not None]


def validation_job(job: Job, config: Config, labels: list[str]) -> Job:
    return replace(job, config=config, methods={label: job.methods[label] for label in labels}, decisions_only=True)


def path_job(experiment: Experiment, labels: list[str]) -> Job:
    """Each method along its ladder of radii, every solve starting from the last."""
    config, job, paths = experiment.config, experiment.anchored_job(calibrating=True), {}
    scale = error_and_variance(experiment.nominal_draws(experiment.dataset.validation, _SCALE_CONTEXTS))
    for label in labels:
        method = job.methods[label][0]
        assert isinstance(method, RobustMethod)
        paths[label] = path_of(method, job.problem, scale, config.tune.path_points, config.methods[label].max_radius)
    return replace(validation_job(job, config, labels), paths=paths)


def landscape_of(experiment: Experiment, label: str, path: pd.DataFrame) -> Landscape:
    rows, method = path[path["method"] == label], experiment.job.methods[label][0]
    costs = rows.pivot(index="context_id", columns="radius", values="cost")
    contexts = rows.drop_duplicates("context_id").sort_values("context_id")
    settings = experiment.config.tune
    has_budget = settings.budgets is not None and isinstance(method, GameMethod) and method.schedule is None
    risk, blocks = contexts["risk"].fillna(0).to_numpy(), contexts["block"].to_numpy()
    return Landscape(costs.columns.to_numpy(), costs.to_numpy(), risk, blocks, settings, has_budget)


def with_choices(config: Config, choices: dict[str, Candidate]) -> Config:
    methods = dict(config.methods)
    for label, choice in choices.items():
        changes = {"radius": choice.radius, "budget": choice.budget or methods[label].budget}
        methods[label] = methods[label].model_copy(update=changes)
    return config.model_copy(update={"methods": methods})


def trial_row(label: str, number: int, candidate: Candidate, objective: float, pruned: bool) -> dict[str, Any]:
    radius, budget = candidate.radius, candidate.budget
    low, high = (radius.low, radius.high) if isinstance(radius, Rule) else (radius, radius)
    anchors = getattr(radius, "anchors", None) or (np.nan, np.nan)
    return {
        "method": label,
        "trial": number,
        "rule": "linear" if isinstance(radius, Rule) else "fixed",
        "radius_low": low,
        "radius_high": high,
        "anchor_low": anchors[0],
        "anchor_high": anchors[1],
        "budget_low": float(budget.low) if budget else np.nan,
        "budget_high": float(budget.high) if budget else np.nan,
        "objective": objective,
        "pruned": pruned,
        "candidate": candidate,
    }
