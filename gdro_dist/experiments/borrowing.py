"""More outcomes for a calibration, without more robust solves.

The noise in a chosen radius comes from having few outcomes, not few solves. So only some contexts are solved
along the path. The others are solved at radius 0, and are given the mean move of the solved ones at each radius.
That is right where the radius moves every decision alike, as for the newsvendor.
"""

import numpy as np
import pandas as pd
import torch

from gdro_dist.core.datasets import EMPTY, Split
from gdro_dist.core.errors import InputError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.problems.base import DecisionProblem


def solved_and_borrowing(experiment: Experiment, validation: Split) -> tuple[Split, Split]:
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
    for label, own in path.groupby("method", sort=False):
        means = {radius: np.mean(rows["decision"].tolist(), 0) for radius, rows in own.groupby("radius")}
        rows = rest[rest["method"] == label].set_index("context_id").loc[list(split.ids)].reset_index()
        nominal = np.stack(rows["decision"])
        for radius, mean in means.items():
            decision = bound.project(torch.from_numpy(nominal + mean - means[0.0]))
            costs = bound.evaluate(decision, split.outcomes[:, None].double())["cost"][:, 0]
            tables.append(rows.assign(radius=radius, cost=costs.numpy()))
    return pd.concat(tables)
