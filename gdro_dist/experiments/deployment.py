"""A tuned experiment's recommended method as a `Policy`, and new contexts for it from a file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.api.request import checked
from gdro_dist.calibration.ceilings import AdaptiveCeiling, Scores
from gdro_dist.calibration.fingerprint import spread_over
from gdro_dist.calibration.policy import Policy
from gdro_dist.calibration.risk import AdaptiveRadius
from gdro_dist.calibration.rules import AnyRule, Rule
from gdro_dist.config.schema import DEFAULT_CEILING
from gdro_dist.core.errors import InputError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.tables.columns import labelled_numbers
from gdro_dist.tables.labels import aligned
from gdro_dist.tables.scenarios import read_scenarios


def policy_of(experiment: Experiment, label: str, scores: Scores | None) -> Policy | None:
    """It has seen the validation outcomes, and the test outcomes too where those are the latest in time.

    There is none for a problem that decides in steps, or whose contexts differ in size.
    """
    config, job, data = experiment.config, experiment.job, experiment.dataset
    if job.problem.plays_out or isinstance(data.validation.contexts, list) or data.validation.outcomes.ndim != 2:
        return None
    method, radius = job.methods[label][0], config.radius_of(label)
    if isinstance(radius, Rule):
        radius = radius.model_copy(update={"anchors": radius.anchors or job.anchors})
    if hasattr(method, "radius"):
        method = replace(method, radius=AdaptiveRadius(radius, job.score) if isinstance(radius, AnyRule) else radius)  # type: ignore[call-arg]
    splits = [data.validation, data.test][: 1 + (data.in_time_order and data.test.outcomes is not None)]
    clock, level = experiment.clock(splits), config.tune.ceiling or DEFAULT_CEILING
    track = bool(config.methods[label].track)
    policy = Policy(job.problem, experiment.model, method, track=track, level=level, delay=clock.lag, seed=config.seed)
    probed = data.validation.contexts[spread_over(len(data.validation))]
    nominal, contexts = (probed, None) if experiment.model is None else (experiment.model, probed)
    policy._adopt(checked(job.problem, nominal, contexts, method, config.seed, 1, None))
    policy._learn_from(*experiment.errors(splits), clock)
    if scores is not None:
        policy._ceiling = AdaptiveCeiling.after(scores, level, clock.lag)
    return policy


def labelled_rows(experiment: Experiment, path: str, names: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """These columns of a file, and its rows' labels. Its dates are read as those of the run's own table were."""
    date_column, day_first = (getattr(experiment.config.data, key, None) for key in ("date_column", "day_first"))
    frame = labelled_numbers(path, names, date_column, day_first)
    return frame.to_numpy(), None if isinstance(frame.index, pd.RangeIndex) else list(frame.index)


def new_contexts(experiment: Experiment, path: str) -> tuple[Any, list[str] | None]:
    """The contexts of a file as the experiment's model takes them, and their labels."""
    data = experiment.dataset
    if experiment.model is None:
        table = read_scenarios(path)
        frames = (pd.DataFrame(cloud, columns=table.columns) for cloud in table.values)
        values = np.stack([aligned(frame, data.columns, path, "the run's outcomes") for frame in frames])
        return torch.from_numpy(values), table.contexts
    (values, labels), like = labelled_rows(experiment, path, data.context_columns), data.validation.contexts[0]
    if values.shape[1] != like.numel() or np.isnan(values).any():
        raise InputError(
            f"{path} must have a row for each context, with {like.numel()} numbers and no empty cell; it has "
            f"{values.shape[1]} columns of numbers. For orders from a sales file, use `gdro order`."
        )
    return torch.tensor(values).to(like).view(len(values), *like.shape), labels
