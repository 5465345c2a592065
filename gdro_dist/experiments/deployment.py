"""A tuned experiment's recommended method as a `Policy`, and what that needs to know of the data afterwards."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.api.request import checked
from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.context_records import ContextRange
from gdro_dist.calibration.fingerprint import spread_over
from gdro_dist.calibration.policy import Policy
from gdro_dist.calibration.risk import AdaptiveRadius
from gdro_dist.calibration.rules import AnyRule, Rule
from gdro_dist.config.schema import DEFAULT_CEILING
from gdro_dist.core.datasets import Dataset, Split
from gdro_dist.core.errors import InputError
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.tables.labelled import DailyFormat, KeyColumns, labelled_numbers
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
    model = experiment.model_of(label)
    policy = Policy(job.problem, model, method, track=track, level=level, delay=clock.lag, seed=config.seed)
    probed = data.validation.contexts[spread_over(len(data.validation))]
    nominal, contexts = (probed, None) if model is None else (model, probed)
    request = checked(job.problem, nominal, contexts, method, config.seed, 1, None)
    policy._adopt(replace(request, labels=replace(request.labels, columns=request.labels.columns or data.columns)))
    policy._start_after(*replace(experiment, model=model).errors(splits), clock)
    if scores is not None:
        policy._start_ceiling(scores, level)
    if experiment.model is not None:
        seen = torch.cat([split.contexts for split in (data.train, data.validation, data.test) if len(split)])
        policy._kept.state.context_range = ContextRange.of(torch.stack(seen.aminmax(dim=0)), data.context_columns)
    return policy


@dataclass(frozen=True)
class Outline:
    """The names and the shapes of a run's data. They stand in for it, so that deciding needs no training file."""

    columns: list[str] | None
    context_columns: list[str] | None
    context_shape: list[int]
    context_type: str
    outcome_size: int
    in_time_order: bool
    problem_defaults: dict[str, Any]
    keys: KeyColumns | None
    decimal_mark: str | None = None

    @classmethod
    def of(cls, data: Dataset) -> "Outline":
        context = data.validation.contexts[0].numpy()
        shapes = list(context.shape), context.dtype.name, data.validation.outcomes.shape[-1]
        outline = cls(data.columns, data.context_columns, *shapes, data.in_time_order, data.problem_defaults, data.keys)
        return replace(outline, decimal_mark=data.decimal_mark)

    def plain(self) -> dict[str, Any]:
        defaults = {name: np.asarray(value).tolist() for name, value in self.problem_defaults.items()}
        return dataclasses.asdict(self) | {"problem_defaults": defaults}

    @classmethod
    def parse(cls, saved: dict[str, Any]) -> "Outline":
        return replace(cls(**saved), keys=saved["keys"] and KeyColumns(**saved["keys"]))

    def blank_data(self) -> Dataset:
        contexts = torch.from_numpy(np.ones((2, *self.context_shape), self.context_type))
        split = Split([0, 1], contexts, torch.ones(2, self.outcome_size), ["all"] * 2)
        named = {name: getattr(self, name) for name in ("columns", "context_columns", "problem_defaults", "keys")}
        return Dataset(split, split, split, in_time_order=self.in_time_order, **named)

    def read_contexts(
        self, path: str, has_model: bool, form: DailyFormat
    ) -> tuple[Any, list[str] | None, KeyColumns | None]:
        """The contexts of a file as the run's model takes them, their labels, and the columns that gave those."""
        if not has_model:
            table = read_scenarios(path, **form.options.model_dump(exclude_defaults=True))
            frames = (pd.DataFrame(cloud, columns=table.columns) for cloud in table.values)
            values = np.stack([aligned(frame, self.columns, path, "the run's outcomes") for frame in frames])
            return torch.from_numpy(values), table.contexts, None
        values, labels, keys = labelled_numbers(path, self.context_columns, self.keys, form)
        if values.shape[1] != (size := int(np.prod(self.context_shape))) or np.isnan(values).any():
            raise InputError(
                f"{path} must have a row for each context, with {size} numbers and no empty cell; it has "
                f"{values.shape[1]} columns of numbers. For orders from a sales file, use `gdro order`."
            )
        return torch.from_numpy(values.astype(self.context_type)).view(len(values), *self.context_shape), labels, keys
