"""What a calibration solves, and how its choices go back into a config."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.ladder import first_rungs
from gdro_dist.calibration.routine import Calibrator, cross_validated_gain, error_and_variance
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.calibration.trials import Trial
from gdro_dist.config.loading import parse_config
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import EMPTY, Split
from gdro_dist.core.errors import InputError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.objectives import check_objectives
from gdro_dist.experiments.spaces import changes_of, check_space
from gdro_dist.experiments.studies import configured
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
        settings = values["methods"][label]
        if entry.radius is not None or entry.radius_of is not None:
            accepted = entry.takes(label) | {"track"}
            settings |= {key: value for key, value in values["tune"]["method_settings"].items() if key in accepted}
            settings |= {"track": True} if config.tune.track and entry.track is None else {}
        elif config.tune.track and (entry.method or label) == "nominal" and not entry.track:
            values["methods"].setdefault(f"{label}_tracked", settings | {"method": "nominal", "track": True})
    values["tune"]["method_settings"] = {}
    return parse_config(values, config)


def load_for_trials(config: Config, **shared: Any) -> Experiment:
    """With all checked that can be before the first solve."""
    check_space(config := as_tuned(config))
    for entry in config.methods.values():
        if isinstance(entry.radius, OwnRule):
            entry.radius.check_early()
    for part in filter(None, [config.tune.searcher, config.tune.scheduler, *(config.tune.callbacks or ())]):
        part.check()
    experiment = Experiment.load(config, calibrating=True, **shared)
    validation = experiment.dataset.validation
    if len(validation) < 2 or validation.outcomes is None:
        raise InputError("Tuning needs at least 2 validation contexts with their outcomes. Add them to the data.")
    check_objectives(experiment)
    return experiment


def with_radius(experiment: Experiment) -> list[str]:
    entries = experiment.config.methods.items()
    return [label for label, entry in entries if entry.radius is not None and entry.tuned is not False]


def validation_job(job: Job, config: Config, labels: list[str]) -> Job:
    return replace(job, config=config, methods={label: job.methods[label] for label in labels}, decisions_only=True)


def calibrators_of(experiment: Experiment) -> dict[str, Calibrator]:
    """For each method that has a radius to choose."""
    config, job, calibrators = experiment.config, experiment.job, {}
    drawn = experiment.nominal_draws(experiment.dataset.validation, _SCALE_CONTEXTS)
    pairs = [(draws, chunk.outcomes) for chunk, draws in drawn] if with_radius(experiment) else []
    for label in with_radius(experiment):
        method, largest = job.methods[label][0], config.methods[label].max_radius
        assert isinstance(method, RobustMethod)
        scale = error_and_variance(pairs, getattr(method, "scale", None))
        rungs = first_rungs(method, job.problem, scale, config.tune.path_points, largest)
        calibrators[label] = Calibrator(label, method, rungs, config.seed, can_grow=largest is None)
    return calibrators


def validation_costs(experiment: Experiment, label: str, path: pd.DataFrame, objective: int = 0) -> ValidationCosts:
    rows, settings = path[path["method"] == label], experiment.config.tune
    method, rule = experiment.job.methods[label][0], experiment.config.methods[label].radius

    def table(column: str) -> np.ndarray:
        return rows.pivot(index=["context_id", "draw"], columns="radius", values=column).to_numpy()

    contexts = rows.drop_duplicates(["context_id", "draw"]).sort_values(["context_id", "draw"])
    has_budget = settings.budgets is not None and isinstance(method, GameMethod) and method.schedule is None
    risk, blocks = contexts["risk"].fillna(0).to_numpy(), contexts["block"].to_numpy()
    if "is_pooled" in rows:  # a function of all the rows gives no cost of each context's own, which a rule needs
        risk = 0 * risk
    if experiment.config.methods[label].member is not None:  # the risk is the whole mixture's
        risk = 0 * risk
    criterion = settings.model_copy(update={"objective": settings.objectives[1]}) if objective else settings
    levels = tuple(chance.level for chance in experiment.job.problem.constraints)
    excess = [table(f"excess_{number + 1}" if number else "excess") for number in range(len(levels))]
    tables = np.unique(rows["radius"]), table(f"judged_{objective}"), risk, blocks
    requirements = table("worst_case_loss"), np.stack(excess) if excess else None, levels
    return ValidationCosts(*tables, criterion, has_budget, *requirements, rule if isinstance(rule, OwnRule) else None)


def with_choices(config: Config, choices: dict[str, Candidate]) -> Config:
    changes = {key: value for label, choice in choices.items() for key, value in changes_of(label, choice).items()}
    return configured(config, changes)


def trial_rows(
    label: str, trials: list[Trial], choice: Trial, table: ValidationCosts, solved: float
) -> list[dict[str, Any]]:
    """A row per trial, and one more for the choice if it is none of them. `solved` is the share not borrowed."""
    same = [n for n, trial in enumerate(trials) if trial.candidate == choice.candidate]
    same += [n for n, trial in enumerate(trials) if trial.candidate.radius == choice.candidate.radius] + [len(trials)]
    listed = trials if same[0] < len(trials) else [*trials, choice]
    rows = [_trial_row(label, number, trial, table) for number, trial in enumerate(listed)]
    rows[same[0]] |= {"chosen": True, "solved_objective": choice.objective if solved == 1 else np.nan}
    rows[same[0]] |= {"share_solved": solved, "cross_validated_gain": cross_validated_gain(table, trials)}
    return rows


def _trial_row(label: str, number: int, trial: Trial, table: ValidationCosts) -> dict[str, Any]:
    candidate, settings = trial.candidate, dict(trial.candidate.settings)
    radius, budget = settings.get(f"methods.{label}.radius", candidate.radius), candidate.budget
    radii: Any = [np.nan] if isinstance(radius, dict) else table.radii_under(radius)
    radii = [radius.low, radius.high] if isinstance(radius, Rule) else radii
    anchors = getattr(radius, "anchors", None) or (np.nan, np.nan)
    settings |= radius.parameters if isinstance(radius, OwnRule) else {}
    shown = {key: f"{value:.3g}" if isinstance(value, float) else value for key, value in settings.items()}
    return {
        "method": label,
        "trial": number,
        "rule": "linear" if isinstance(radius, Rule) else "own" if isinstance(radius, OwnRule) else "fixed",
        "radius_low": float(min(radii)),
        "radius_high": float(max(radii)),
        "anchor_low": anchors[0],
        "anchor_high": anchors[1],
        "budget_low": float(budget.low) if budget else np.nan,
        "budget_high": float(budget.high) if budget else np.nan,
        "settings": ", ".join(f"{key.removeprefix(f'methods.{label}.')}={text}" for key, text in shown.items()) or None,
        "objective": trial.objective,
        "second_objective": trial.second,
        "pruned": trial.costs is None,
        "error": trial.error,
        "share_solved": trial.share,
        "chosen": False,
        "solved_objective": np.nan,
        "cross_validated_gain": np.nan,
    }


def solved_and_borrowing(experiment: Experiment, validation: Split) -> tuple[Split, Split]:
    """The contexts to solve along the path, and those to solve only at radius 0.

    The noise in a chosen radius comes from having few outcomes, not few solves. So the others are given the mean move
    of the solved ones at each radius. That is right where the radius moves every decision alike, as for the newsvendor.
    """
    settings, train = experiment.config.tune, experiment.dataset.train
    is_read = settings.solves == "path" and settings.budgets is None and not settings.space
    is_read = is_read and set(settings.objectives) <= {"mean", "cvar"}
    is_read = is_read and not experiment.job.problem.constraints
    if not is_read or not (settings.path_contexts or settings.training_outcomes):
        return validation, EMPTY
    if experiment.job.problem.plays_out or isinstance(validation.contexts, list):
        raise InputError(
            "These decisions cannot borrow each other's moves. Unset tune.path_contexts and training_outcomes."
        )
    if settings.training_outcomes and (not len(train) or train.ids[0] < validation.ids[-1]):
        raise InputError("tune.training_outcomes needs a training split that is not in time order. Unset it.")
    count = settings.path_contexts or len(validation)
    parts = [validation.part(slice(count, None))]
    if settings.training_outcomes and validation.tracking is None:
        parts.append(train)
    return validation.part(slice(count)), Split.joined(parts)


def borrowed_path(problem: DecisionProblem, path: pd.DataFrame, rest: pd.DataFrame, split: Split) -> pd.DataFrame:
    """Rows like `path`'s for the contexts of `split`, from their rows `rest` at radius 0."""
    split = split.part(np.flatnonzero(np.isin(list(split.ids), rest["context_id"])).tolist())
    bound, tables = problem.bind(split.contexts), []
    for label, solved in path.groupby("method", sort=False):
        means = {radius: np.mean(rows["decision"].tolist(), 0) for radius, rows in solved.groupby("radius")}
        rows = rest[rest["method"] == label].set_index("context_id").loc[list(split.ids)].reset_index()
        nominal = np.stack(rows["decision"])
        for radius, mean in means.items():
            decision = bound.project(torch.from_numpy(nominal + mean - means[0.0]))
            costs = bound.evaluate(decision, split.outcomes[:, None].double())["cost"][:, 0]
            tables.append(rows.assign(radius=radius, cost=costs.numpy()))
    return pd.concat(tables)
