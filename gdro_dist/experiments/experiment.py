"""A config joined with its data, problem and nominal model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gdro_dist.calibration.risk import SCORES, Score, Undercoverage
from gdro_dist.calibration.tracking import Tracker
from gdro_dist.config.schema import Config
from gdro_dist.core.datasets import Chunk, Dataset, Split, file_digest
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.experiments.job import DrawPlan, Job
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.kinds import imports
from gdro_dist.kinds.base import DataRequest
from gdro_dist.kinds.code import code_digests
from gdro_dist.kinds.method import MethodConfig
from gdro_dist.kinds.recipe import Recipe, TrainedGenerator
from gdro_dist.methods.base import Method
from gdro_dist.solver.batch import make_batch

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

    @classmethod
    def load(
        cls, config: Config, calibrating: bool = False, dataset: Dataset | None = None, model: Any = None
    ) -> "Experiment":
        """All that can be checked without Ray is checked here. A `dataset` or `model` is not made again."""
        methods, score = _methods(config), _risk_score(config)
        needs_validation = calibrating or config.risk.anchors is None
        request = DataRequest(config.seed, needs_validation, lambda: config.generator.build(config.seed))
        dataset = dataset or config.data.build(request)
        for label, (method, _) in methods.items():
            if getattr(method, "hindsight", False):
                if dataset.test.outcomes is None:
                    raise InputError(f"methods.{label} needs recorded outcomes, and this data has none. Remove it.")
            elif method.sees_truth and dataset.truth is None:
                raise InputError(f"methods.{label} needs the true law, which only simulated data has. Remove it.")
        can_track = dataset.in_time_order and dataset.test.outcomes is not None
        if not can_track and any(entry.track for entry in config.methods.values()):
            raise InputError(
                f"Tracking needs outcomes in time order, and {config.data.kind} data has none. Turn it off."
            )
        problem = config.problem.build(dataset.problem_defaults)
        if len(dataset.train):
            problem.check_size(dataset.train.outcomes.shape[-1])
        examples = frozenset(dataset.test.ids[:: max(1, len(dataset.test) // _EXAMPLES)][:_EXAMPLES])
        job = Job(config, problem, methods, score, dataset.truth, config.risk.anchors, examples=examples)
        job = replace(job, oracle_samples=next((own.samples for own, _ in methods.values() if own.sees_truth), None))
        if isinstance(config.generator, TrainedGenerator):
            return cls(config, dataset, job, dataset.inputs, Recipe.of(config.generator, config.seed, dataset), None)
        model, inputs = config.generator.build(config.seed) if model is None else model, dict(dataset.inputs)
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
        for name, section in self.config.sections().items():
            ignored = (*section.locations, "require_checkpoint")
            settings[name] = {key: value for key, value in settings[name].items() if key not in ignored}
        modules = {imports.module_and_name(path)[0] for path in self.config.import_paths()}
        code = code_digests(name for name in modules if name.partition(".")[0] != "gdro_dist")
        return {"config": settings, "inputs": self.inputs} | ({"code": code} if code else {})

    def notes(self) -> dict[str, Any]:
        """What a report needs to know of the data and the problem."""
        return {
            "block_name": self.config.data.block_name,
            "has_outcomes": self.dataset.test.outcomes is not None or self.dataset.truth is not None,
            "judged_by": self.job.problem.judged_by,
            "hidden_columns": list(self.job.problem.hidden_columns),
            "levels": [each.level for each in self.job.problem.constraints],
        }

    def nominal_draws(self, split: Split, limit: int) -> Iterator[tuple[Chunk, Draws]]:
        """(chunk, draws) for about `limit` contexts spread over the split, drawn in this process."""
        sampling, plan = (self.config.risk.samples, "random"), split.plan(self.config.ray.chunk_size)
        draw_plan = DrawPlan(self.config.seed, {sampling: False})
        chunks = (split.chunk(rows) for rows in plan[:: -(-len(split) // limit)])
        return ((chunk, draw_plan.fill(self.model, chunk.contexts, chunk.ids)[sampling]) for chunk in chunks)

    def tracked_split(self, name: str) -> Split:
        """The validation or test split, with each context's tracking if a method wants it.

        The tracker starts with the validation split, because errors on training contexts are too small.
        """
        if not any(entry.track for entry in self.config.methods.values()):
            return getattr(self.dataset, name)
        tracker, states = Tracker(self.job.problem.delay), None
        for split in [self.dataset.validation, self.dataset.test][: 1 + (name == "test")]:
            if len(split):
                pairs = self.nominal_draws(split, len(split))
                states = tracker.follow_all((draws, chunk.outcomes) for chunk, draws in pairs)  # type: ignore[misc]
        return replace(getattr(self.dataset, name), tracking=states)

    def anchored_job(self, calibrating: bool = False) -> Job:
        """The job, with its risk score fitted and its open anchors set to quantiles of the training scores."""
        score = self.job.score
        if isinstance(score, Undercoverage) and score.center is None and (calibrating or self.job.risk_sampling()):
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

    def with_methods(self, methods: dict[str, Any]) -> "Experiment":
        """The same data and model under other methods, given as in a config."""
        config = self.config.model_copy(update={"methods": {k: MethodConfig.parse(own) for k, own in methods.items()}})
        return replace(self, config=config, job=replace(self.job, config=config, methods=_methods(config)))

    def with_config(self, config: Config) -> "Experiment":
        """The same data and model under other radii and budgets."""
        return replace(self, config=config, job=replace(self.job, config=config))


def _methods(config: Config) -> dict[str, tuple[Method, Method]]:
    methods = {}
    for label, entry in config.methods.items():
        try:
            methods[label] = entry.build(label), entry.build(label, high_risk=True)
        except InputError as error:
            raise InputError(f"methods.{label}: {error}") from None
    return methods


def _risk_score(config: Config) -> Score:
    name = config.risk.score
    if imports.is_path(name):
        return imports.resolve(name)
    scores = SCORES | {key: score for kind in config.sections().values() for key, score in kind.risk_scores.items()}
    if name not in scores:
        raise InputError(f"risk.score: this data and problem have no score '{name}'. {suggestion(name, scores)}")
    return scores[name]
