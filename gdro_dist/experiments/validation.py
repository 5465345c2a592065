"""What a calibration solves, and how its choices go back into a config."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import OF_THE_COST, Criterion
from gdro_dist.calibration.routine import cross_validated_gain, error_and_variance, radius_path
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.calibration.trials import Space, Trial
from gdro_dist.config.loading import changed, parse_config
from gdro_dist.config.schema import Config
from gdro_dist.core import imports
from gdro_dist.core.datasets import EMPTY, Split
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.experiments.job import Job
from gdro_dist.experiments.rows import BOOKKEEPING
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
    return _checked_space(parse_config(values, config))


def _checked_space(config: Config) -> Config:
    """Every end and value of tune.space is tried on the config, so that a slip is refused before any work."""
    tuned = [label for label, entry in config.methods.items() if entry.radius is not None]
    for key, values in (config.tune.space or {}).items():
        section, name, *_ = [*key.split("."), ""]
        if not (section == "methods" and name in tuned and key.count(".") > 1 or section == "risk" and len(tuned) == 1):
            raise InputError(
                f"tune.space: '{key}' must be a key of a method with a radius ({', '.join(tuned)}), such as "
                f"methods.{[*tuned, 'gdro'][0]}.samples; or of `risk`, if there is only one such method."
            )
        ends = values if isinstance(values, list) else values.ends
        label, errors = name if section == "methods" else tuned[0], []
        for value in ends:
            try:
                changed(config, {key: value}).methods[label].build(label)
            except InputError as error:
                errors.append(error)
        if len(errors) == len(ends):
            raise InputError(f"tune.space: {key}: {errors[0]}")
    if config.tune.space and config.tune.judged_by == "coverage":
        raise InputError("tune.space needs an objective to minimise, and coverage is a requirement. Use mean or cvar.")
    return config


def space_of(config: Config, label: str) -> Space:
    keys = (f"methods.{label}.", "risk.")
    return {key: values for key, values in (config.tune.space or {}).items() if key.startswith(keys)}


def with_radius(experiment: Experiment) -> list[str]:
    entries = experiment.config.methods.items()
    return [label for label, entry in entries if entry.radius is not None and entry.tuned is not False]


def validation_job(job: Job, config: Config, labels: list[str]) -> Job:
    return replace(job, config=config, methods={label: job.methods[label] for label in labels}, decisions_only=True)


def path_job(experiment: Experiment, labels: list[str]) -> Job:
    """Each method along its ladder of radii, every solve starting from the last."""
    config, job, paths = experiment.config, experiment.job, {}
    drawn = experiment.nominal_draws(experiment.dataset.validation, _SCALE_CONTEXTS)
    pairs = [(draws, chunk.outcomes) for chunk, draws in drawn]
    for label in labels:
        method = job.methods[label][0]
        assert isinstance(method, RobustMethod)
        scale = error_and_variance(pairs, getattr(method, "scale", None))
        paths[label] = radius_path(
            method, job.problem, scale, config.tune.path_points, config.methods[label].max_radius
        )
    return replace(validation_job(job, config, labels), paths=paths)


def cost_rows(results: pd.DataFrame) -> pd.DataFrame:
    """A row per realized cost: several per context, where each has several outcomes."""
    if "cost_draws" not in results:
        return results if "draw" in results else results.assign(draw=0)
    rows = results.drop(columns="cost").explode("cost_draws").rename(columns={"cost_draws": "cost"})
    return rows.assign(draw=rows.groupby(level=0).cumcount(), cost=rows["cost"].astype(float))


def judged_rows(results: pd.DataFrame, criterion: Criterion) -> pd.DataFrame:
    """`cost_rows`, with the values whose mean or CVaR is each objective as `judged_0` and `judged_1`."""
    rows = cost_rows(results)
    for number, name in enumerate(criterion.objectives):
        if imports.is_path(name):
            values = np.asarray(imports.resolve(name)(rows.copy()), float)
            if values.shape != (len(rows),):
                raise InputError(f"{name} must give one number for each row of the results that it is given.")
        elif name in OF_THE_COST or (name in rows and rows[name].dtype.kind in "fiu"):
            values = rows["cost" if name in OF_THE_COST else name].to_numpy(float)
        else:
            known = [*OF_THE_COST, *(column for column in rows if column not in {*BOOKKEEPING, "draw"})]
            raise InputError(f"tune.objective: the problem has no metric '{name}'. {suggestion(name, known)}")
        rows = rows.assign(**{f"judged_{number}": values})
    return rows


def validation_costs(experiment: Experiment, label: str, path: pd.DataFrame, objective: int = 0) -> ValidationCosts:
    rows, settings = path[path["method"] == label], experiment.config.tune
    method, rule = experiment.job.methods[label][0], experiment.config.methods[label].radius

    def table(column: str) -> np.ndarray:
        return rows.pivot(index=["context_id", "draw"], columns="radius", values=column).to_numpy()

    contexts = rows.drop_duplicates(["context_id", "draw"]).sort_values(["context_id", "draw"])
    has_budget = settings.budgets is not None and isinstance(method, GameMethod) and method.schedule is None
    risk, blocks = contexts["risk"].fillna(0).to_numpy(), contexts["block"].to_numpy()
    criterion = settings.model_copy(update={"objective": settings.objectives[1]}) if objective else settings
    levels = tuple(chance.level for chance in experiment.job.problem.constraints)
    excess = [table(f"excess_{number + 1}" if number else "excess") for number in range(len(levels))]
    tables = np.unique(rows["radius"]), table(f"judged_{objective}"), risk, blocks
    requirements = table("worst_case_loss"), np.stack(excess) if excess else None, levels
    return ValidationCosts(*tables, criterion, has_budget, *requirements, rule if isinstance(rule, OwnRule) else None)


def with_choices(config: Config, choices: dict[str, Candidate]) -> Config:
    methods, settings = dict(config.methods), dict[str, Any]()
    for label, choice in choices.items():
        radius, settings = choice.radius, settings | dict(choice.settings)
        if isinstance(radius, Rule) and any(key.startswith("risk.") for key in settings):
            # Its anchors were another score's.
            radius = radius.model_copy(update={"anchors": None})
        budget = choice.budget or methods[label].budget
        methods[label] = methods[label].model_copy(update={"radius": radius, "budget": budget})
    config = config.model_copy(update={"methods": methods})
    return changed(config, settings) if settings else config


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
