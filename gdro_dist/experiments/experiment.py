"""A config joined with its data, problem and nominal model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.context_shift import with_columns_placed
from gdro_dist.api.pipeline import DrawPlan, model_for
from gdro_dist.api.request import in_order
from gdro_dist.calibration.clock import Clock
from gdro_dist.calibration.risk import SCORES, Score, Undercoverage
from gdro_dist.calibration.tracking import Tracker, standardised
from gdro_dist.config.loading import changed
from gdro_dist.config.schema import Config
from gdro_dist.core import imports
from gdro_dist.core.datasets import Chunk, Dataset, Split, file_digest
from gdro_dist.core.errors import InputError, prefixed, suggestion
from gdro_dist.experiments.identity import identity_of
from gdro_dist.experiments.job import Job
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds.base import DataRequest
from gdro_dist.kinds.recipe import Recipe
from gdro_dist.methods.base import Method
from gdro_dist.tables.doubt import for_a_config
from gdro_dist.tables.labels import Labels

_EXAMPLES = 4
_ANCHOR_CONTEXTS = 2000


@dataclass
class Experiment:
    config: Config
    dataset: Dataset
    job: Job
    inputs: dict[str, str]
    recipe: Recipe | None  # how to train the model, if it is trained
    model: Any  # for a trained model, None until the driver has prepared it
    is_calibrated: bool = False  # its validation outcomes choose the radii

    @classmethod
    def load(
        cls, config: Config, calibrating: bool = False, dataset: Dataset | None = None, model: Any = None
    ) -> "Experiment":
        """All that can be checked without Ray is checked here. A `dataset` or `model` is not made again."""
        methods, score = _methods(config), _risk_score(config)
        needs_validation = calibrating or config.risk.anchors is None
        request = DataRequest(config.seed, needs_validation, lambda: config.generator.build(config.seed))
        with for_a_config():
            dataset = dataset or config.data.build(request)
        methods = _placed(methods, dataset.context_columns)
        for label, (method, _) in methods.items():
            if getattr(method, "hindsight", False):
                if dataset.test.outcomes is None:
                    raise InputError(f"methods.{label} needs recorded outcomes, and this data has none. Remove it.")
            elif method.sees_truth and dataset.truth is None:
                raise InputError(f"methods.{label} needs the true law, which only simulated data has. Remove it.")
        can_track = dataset.in_time_order and dataset.test.outcomes is not None
        if not can_track and config.may_track:
            raise InputError(
                f"Tracking needs outcomes in time order, and {config.data.kind} data has none. Turn it off."
            )
        problem = config.problem.build(dataset.problem_defaults)
        problem = in_order(problem, Labels(None, dataset.columns))[0]
        if len(dataset.train):
            problem.check_size(dataset.train.outcomes.shape[-1])
        examples = frozenset(dataset.test.ids[:: max(1, len(dataset.test) // _EXAMPLES)][:_EXAMPLES])
        job = Job(config, problem, methods, score, dataset.truth, config.risk.anchors)
        oracle_samples = next((method.samples for method, _ in methods.values() if method.sees_truth), None)
        job = replace(job, examples=examples, columns=dataset.columns, oracle_samples=oracle_samples)
        if (trained := config.generator.trained()) is not None:
            recipe = Recipe.of(trained, config.seed, dataset)
            return cls(config, dataset, job, dataset.inputs, recipe, None, calibrating)
        model, inputs = config.generator.build(config.seed) if model is None else model, dict(dataset.inputs)
        for number, file in enumerate(filter(Path.exists, config.generator.files())):
            inputs[f"checkpoint {number + 1}" if number else "checkpoint"] = file_digest(file)
        for label, (method, _) in methods.items():
            with prefixed(f"methods.{label}"):
                method.check_model(model if isinstance(model, TorchGenerator) else None)
        return cls(config, dataset, job, inputs, None, model, calibrating)

    def identity(self) -> dict[str, Any]:
        return identity_of(self.config, self.dataset, self.inputs)

    def model_of(self, label: str) -> Any:
        return model_for(self.job.sampling_of(label), self.model)

    @property
    def is_dated(self) -> bool:
        return self.config.data.has_dates or self.dataset.test.times is not None

    def notes(self) -> dict[str, Any]:
        """What a report needs to know of the data and the problem."""
        return {
            "block_name": self.config.data.block_name,
            "in_time_order": self.is_dated,
            "columns": self.dataset.columns,
            "context_columns": self.dataset.context_columns,
            "has_outcomes": self.dataset.test.outcomes is not None or self.dataset.truth is not None,
            "judged_by": self.job.problem.judged_by,
            "hidden_columns": list(self.job.problem.hidden_columns),
            "levels": [chance.level for chance in self.job.problem.constraints],
        }

    def nominal_draws(self, split: Split, limit: int) -> Iterator[tuple[Chunk, Draws]]:
        """(chunk, draws) for about `limit` contexts spread over the split, drawn in this process."""
        sampling, plan = (self.config.risk.samples, "random"), split.plan(self.config.ray.chunk_size)
        draw_plan = DrawPlan(self.config.seed, {sampling: Needs()}, self.dataset.columns)
        chunks = (split.chunk(rows) for rows in plan[:: -(-len(split) // limit)])
        return ((chunk, draw_plan.fill(self.model, chunk.contexts, chunk.ids)[sampling]) for chunk in chunks)

    def errors(self, splits: list[Split]) -> tuple[Tensor, Tensor]:
        """The `standardised` clouds and outcomes of these splits, one after another."""
        pairs = (pair for split in splits if len(split) for pair in self.nominal_draws(split, len(split)))
        quantiles, errors = zip(*(standardised(draws, chunk.outcomes) for chunk, draws in pairs))  # type: ignore[arg-type]
        return torch.cat(quantiles), torch.cat(errors)

    def tracked_split(self, name: str) -> Split:
        """The validation or test split, with each context's tracking if a method wants it.

        The tracker starts with the validation split, because errors on training contexts are too small.
        """
        split = getattr(self.dataset, name)
        if not (self.config.may_track and len(split)):
            return split
        splits = [self.dataset.validation, self.dataset.test][: 1 + (name == "test")]
        states = Tracker().replay(*self.errors(splits), self.clock(splits))
        return replace(split, tracking=states[-len(split) :])

    def clock(self, splits: list[Split]) -> Clock:
        if any(split.times is None for split in splits if len(split)):
            return Clock.in_turn(sum(map(len, splits)), self.job.problem.delay)
        return Clock.of(np.concatenate([split.times for split in splits if len(split)]), None, self.job.problem.delay)

    def fit_score(self, calibrating: bool = False) -> None:
        score = self.job.score
        if isinstance(score, Undercoverage) and score.center is None and (calibrating or self.job.risk_sampling()):
            if not len(self.dataset.train):
                raise InputError(
                    "The undercoverage score is fitted on training outcomes. Give the data a training split."
                )
            pairs: Any = self.nominal_draws(self.dataset.train, _ANCHOR_CONTEXTS)
            examples = (score.example(draws, chunk.outcomes) for chunk, draws in pairs)
            self.job = replace(self.job, score=score.fitted(examples))

    def anchor_split(self) -> Split:
        """The contexts whose risk scores place a rule's anchors."""
        split = self.dataset.train if len(self.dataset.train) else self.dataset.validation
        if not len(split):
            raise InputError("A radius rule needs anchors. Set risk.anchors, or give the data a training split.")
        plan = split.plan(self.config.ray.chunk_size)[:: -(-len(split) // _ANCHOR_CONTEXTS)]
        return split.part([row for rows in plan for row in rows])

    def with_methods(self, methods: dict[str, Any]) -> "Experiment":
        """The same data and model under other methods, given as in a config."""
        return self.with_config(changed(self.config, {"methods": methods}))

    def with_config(self, config: Config) -> "Experiment":
        """The same data and model under other methods, and perhaps another risk score."""
        job = replace(self.job, config=config, methods=_placed(_methods(config), self.dataset.context_columns))
        if config.risk != self.config.risk:
            job = replace(job, score=_risk_score(config), anchors=config.risk.anchors)
        return replace(self, config=config, job=job)


def _methods(config: Config) -> dict[str, tuple[Method, Method]]:
    methods = {}
    for label, entry in config.methods.items():
        with prefixed(f"methods.{label}"):
            methods[label] = entry.build(label), entry.build(label, high_risk=True)
    return methods


def _placed(methods: dict[str, tuple[Method, Method]], names: list[str] | None) -> dict[str, tuple[Method, Method]]:
    placed = {}
    for label, (calm, risky) in methods.items():
        with prefixed(f"methods.{label}"):
            placed[label] = with_columns_placed(calm, names), with_columns_placed(risky, names)
    return placed


def _risk_score(config: Config) -> Score:
    name = config.risk.score
    if imports.is_path(name):
        return imports.resolve(name)
    scores = SCORES | {key: score for kind in config.sections().values() for key, score in kind.risk_scores.items()}
    if name not in scores:
        raise InputError(f"risk.score: this data and problem have no score '{name}'. {suggestion(name, scores)}")
    return scores[name]
