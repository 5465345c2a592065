"""What a calibration solves, and how its choices go back into a config."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.path import error_and_variance, path_of
from gdro_dist.calibration.rules import Rule
from gdro_dist.calibration.trials import Trial
from gdro_dist.config.schema import Config
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem

_SCALE_CONTEXTS = 256


def as_tuned(config: Config) -> Config:
    """The config with tune.method_settings and tune.track given to every method that has a radius.

    Each nominal method gets a tracked twin, so that the gain of tracking shows apart from the radius's.
    """
    values = config.plain()
    for label, entry in config.methods.items():
        own = values["methods"][label]
        if entry.radius is not None or entry.radius_of is not None:
            accepted = entry.takes(label) | {"track"}
            own |= {key: value for key, value in values["tune"]["method_settings"].items() if key in accepted}
            own |= {"track": True} if config.tune.track and entry.track is None else {}
        elif config.tune.track and (entry.method or label) == "nominal" and not entry.track:
            values["methods"].setdefault(f"{label}_tracked", own | {"method": "nominal", "track": True})
    values["tune"]["method_settings"] = {}
    return Config.parse(values)


def with_radius(experiment: Experiment) -> list[str]:
    return [label for label, entry in experiment.config.methods.items() if entry.radius is not None]


def validation_job(job: Job, config: Config, labels: list[str]) -> Job:
    return replace(job, config=config, methods={label: job.methods[label] for label in labels}, decisions_only=True)


def path_job(experiment: Experiment, labels: list[str]) -> Job:
    """Each method along its ladder of radii, every solve starting from the last."""
    config, job, paths = experiment.config, experiment.anchored_job(calibrating=True), {}
    drawn = experiment.nominal_draws(experiment.dataset.validation, _SCALE_CONTEXTS)
    pairs = [(draws, chunk.outcomes) for chunk, draws in drawn]
    for label in labels:
        method = job.methods[label][0]
        assert isinstance(method, RobustMethod)
        scale = error_and_variance(pairs, getattr(method, "scale", None))
        paths[label] = path_of(method, job.problem, scale, config.tune.path_points, config.methods[label].max_radius)
    return replace(validation_job(job, config, labels), paths=paths)


def candidate_job(job: Job, label: str, candidate: Candidate) -> Job:
    return validation_job(job, with_choices(job.config, {label: candidate}), [label])


def cost_rows(results: pd.DataFrame) -> pd.DataFrame:
    """A row per realized cost: several per context, where each has several outcomes."""
    if "cost_draws" not in results:
        return results.assign(draw=0)
    rows = results.drop(columns="cost").explode("cost_draws").rename(columns={"cost_draws": "cost"})
    return rows.assign(draw=rows.groupby(level=0).cumcount(), cost=rows["cost"].astype(float))


def excess_columns(problem: DecisionProblem) -> list[str]:
    return [f"excess_{number + 1}" if number else "excess" for number in range(len(problem.constraints))]


def validation_costs(experiment: Experiment, label: str, path: pd.DataFrame) -> ValidationCosts:
    rows, method = path[path["method"] == label], experiment.job.methods[label][0]
    costs, promised = (
        rows.pivot(index=["context_id", "draw"], columns="radius", values=name) for name in ("cost", "worst_case_loss")
    )
    contexts = rows.drop_duplicates(["context_id", "draw"]).sort_values(["context_id", "draw"])
    settings = experiment.config.tune
    has_budget = settings.budgets is not None and isinstance(method, GameMethod) and method.schedule is None
    risk, blocks = contexts["risk"].fillna(0).to_numpy(), contexts["block"].to_numpy()
    # The plain settings, which a Tune trial can load without the kinds and their models.
    criterion = Criterion(**settings.model_dump(include=set(Criterion.model_fields)))
    problem = experiment.job.problem
    excess = [
        rows.pivot(index=["context_id", "draw"], columns="radius", values=name) for name in excess_columns(problem)
    ]
    limits = np.stack(excess) if excess else None, tuple(each.level for each in problem.constraints)
    return ValidationCosts(
        costs.columns.to_numpy(), costs.to_numpy(), risk, blocks, criterion, has_budget, promised.to_numpy(), *limits
    )


def with_choices(config: Config, choices: dict[str, Candidate]) -> Config:
    methods = dict(config.methods)
    for label, choice in choices.items():
        changes = {"radius": choice.radius, "budget": choice.budget or methods[label].budget}
        methods[label] = methods[label].model_copy(update=changes)
    return config.model_copy(update={"methods": methods})


def trial_rows(label: str, trials: list[Trial], choice: Trial) -> list[dict[str, Any]]:
    """A row per trial, and one more for the choice if it is none of them."""
    same = [n for n, trial in enumerate(trials) if trial.candidate == choice.candidate]
    same += [n for n, trial in enumerate(trials) if trial.candidate.radius == choice.candidate.radius] + [len(trials)]
    return [
        _trial_row(label, n, trial)
        | {"chosen": n == same[0], "solved_objective": choice.objective if n == same[0] else np.nan}
        for n, trial in enumerate([*trials, choice][: max(len(trials), same[0] + 1)])
    ]


def _trial_row(label: str, number: int, trial: Trial) -> dict[str, Any]:
    candidate = trial.candidate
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
        "objective": trial.objective,
        "pruned": trial.costs is None,
    }
