"""A config joined with its data, problem and nominal model."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gdro_dist.errors import InputError
from gdro_dist.experiments import config as schema
from gdro_dist.experiments import imports
from gdro_dist.experiments.datasets import load_dataset
from gdro_dist.experiments.job import Job, Order
from gdro_dist.experiments.methods import build_method
from gdro_dist.experiments.models import Recipe, fixed_model
from gdro_dist.experiments.risk import Undercoverage, risk_score
from gdro_dist.experiments.splits import Chunk, Dataset, Split, file_digest
from gdro_dist.generators.sampler import Draws, TorchGenerator
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.navigation import LossWeights, Navigation
from gdro_dist.problems.newsvendor import Newsvendor
from gdro_dist.solving import make_batch

_EXAMPLES = 4
_ANCHOR_CONTEXTS = 2000


@dataclass
class Experiment:
    config: schema.Config
    dataset: Dataset
    job: Job
    inputs: dict[str, str]
    recipe: Recipe | None  # how to train the model, if it is trained
    model: Any  # for a trained model, None until the driver has prepared it

    @classmethod
    def load(cls, config: schema.Config, tuning: bool = False, dataset: Dataset | None = None) -> "Experiment":
        """Everything that can be checked without Ray is checked here."""
        methods = {label: (build_method(config, label), build_method(config, label, True)) for label in config.methods}
        score = risk_score(config)
        dataset = dataset or load_dataset(config, tuning or _needs_validation(config))
        problem = _problem(config, dataset)
        if isinstance(problem, Newsvendor) and len(dataset.train):
            problem.check(dataset.train.outcomes)
        examples = frozenset(dataset.test.ids[:: max(1, len(dataset.test) // _EXAMPLES)][:_EXAMPLES])
        job = Job(config, problem, methods, score, dataset.simulator, config.risk.anchors, examples=examples)
        if isinstance(config.generator, schema.TrainedGenerator):
            return cls(config, dataset, job, dataset.inputs, Recipe.of(config.generator, config.seed, dataset), None)
        model, inputs = fixed_model(config), dict(dataset.inputs)
        checkpoint = getattr(config.generator, "checkpoint", None)
        if checkpoint and Path(checkpoint).expanduser().is_file():
            inputs["checkpoint"] = file_digest(Path(checkpoint).expanduser())
        experiment = cls(config, dataset, job, inputs, None, model)
        experiment._check_methods()
        return experiment

    def _check_methods(self) -> None:
        """Refuse a method that cannot work on this kind of model, without running the model."""
        generator = self.model if isinstance(self.model, TorchGenerator) else None
        for label, (method, _) in self.job.methods.items():
            try:
                method.check_model(generator)
            except InputError as error:
                raise InputError(f"methods.{label}: {error}") from None

    def identity(self) -> dict[str, Any]:
        """What decides the results. Where files lie and how many workers there are do not."""
        settings = self.config.plain() | {"ray": {"chunk_size": self.config.ray.chunk_size}, "sweep": {}}
        for section, key in (("data", "path"), ("data", "outcomes"), ("generator", "checkpoint")):
            settings[section].pop(key, None)
        return {"config": settings, "inputs": self.inputs}

    def nominal_draws(self, split: Split, limit: int) -> Iterator[tuple[Chunk, Draws]]:
        """(chunk, draws) for about `limit` contexts spread over the split, drawn in this process."""
        sampling, plan = (self.config.risk.samples, "random"), split.plan(self.config.ray.chunk_size)
        order = Order(self.config.seed, {sampling: False})
        chunks = (split.chunk(rows) for rows in plan[:: -(-len(split) // limit)])
        return ((chunk, order.fill(self.model, chunk.contexts, chunk.ids)[sampling]) for chunk in chunks)

    def anchored_job(self, tuning: bool = False) -> Job:
        """The job, with its risk score fitted and its open anchors set to quantiles of the training scores."""
        score = self.job.score
        if isinstance(score, Undercoverage) and score.center is None and (tuning or self.job.risk_sampling()):
            if not len(self.dataset.train):
                raise InputError(
                    "The undercoverage score is fitted on training outcomes. Give the data a training split."
                )
            self.job = replace(
                self.job, score=Undercoverage.fitted(self.nominal_draws(self.dataset.train, _ANCHOR_CONTEXTS))
            )
        if self.job.lacks_anchors():
            split = self.dataset.train if len(self.dataset.train) else self.dataset.validation
            if not len(split):
                raise InputError("A radius rule needs anchors. Set risk.anchors, or give the data a training split.")
            pairs = self.nominal_draws(split, _ANCHOR_CONTEXTS)
            scores = [self.job.risk(make_batch(self.job.problem, d, torch.zeros(len(c.ids)))) for c, d in pairs]
            low, high = np.quantile(np.concatenate(scores), self.config.risk.quantiles)
            self.job = replace(self.job, anchors=(float(low), float(high)))
        return self.job

    def with_config(self, config: schema.Config) -> "Experiment":
        """The same data and model under other radii and budgets."""
        return replace(self, config=config, job=replace(self.job, config=config))


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _needs_validation(config: schema.Config) -> bool:
    return config.data.kind == "navigation" and config.risk.anchors is None


def _problem(config: schema.Config, dataset: Dataset) -> DecisionProblem:
    settings = config.problem
    if isinstance(settings, schema.NavigationProblem):
        weights = LossWeights(**settings.model_dump(include=set(LossWeights.__annotations__)))
        return Navigation(weights, detours=settings.detours, arrive_by=settings.arrive_by, steps=settings.steps)
    if isinstance(settings, schema.NewsvendorProblem):
        costs = [getattr(settings, name) or getattr(dataset.simulator, name, None) for name in ("underage", "overage")]
        if any(cost is None for cost in costs):
            raise InputError("The newsvendor needs problem.underage and problem.overage. Set both.")
        return Newsvendor(costs[0], costs[1], capacity=settings.capacity, sizes=settings.sizes)
    problem = imports.call(settings.factory, settings.options)
    if not isinstance(problem, DecisionProblem):
        raise InputError(f"{settings.factory} must return a gd.Problem or gd.Newsvendor, got {type(problem).__name__}.")
    return problem
