"""Data, a generator or a problem from a user's factory."""

import functools
import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import PositiveInt

from gdro_dist.calibration.clock import times_of
from gdro_dist.core import imports
from gdro_dist.core.datasets import EMPTY, Dataset, Split, TrueLaw, digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.seeds import global_seed
from gdro_dist.kinds.base import DataKind, DataRequest, Factory, GeneratorKind, ProblemKind
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tables.labels import aligned, as_pandas, is_pandas, names_in, names_of, positions

_SPLITS = ("test", "validation", "train")
_TRUTH_DRAWS = 1024


def _from_truth(truth: Any, contexts: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    clouds = draw(truth, torch.from_numpy(contexts), range(len(contexts)), int(rng.integers(2**62)), count).scenarios
    return clouds.numpy()


class CustomData(Factory, DataKind):
    path: str | None = None  # passed to the factory
    test_contexts: PositiveInt | None = None  # the most contexts to score

    def _loaded(self, seed: int) -> Mapping[str, Any]:
        options = self.options | ({} if self.path is None else {"path": self.path})
        factory = imports.resolve(self.factory)
        if inspect.isroutine(factory) and "seed" in inspect.signature(factory).parameters:
            options = {"seed": seed} | options
        with global_seed(seed):
            loaded = imports.call(self.factory, options)
        if not isinstance(loaded, Mapping) or "test" not in loaded or not set(loaded) <= {*_SPLITS, "truth"}:
            raise InputError(
                f"{self.factory} must return a dict of (contexts, outcomes) under 'test', and optionally under "
                "'validation' and 'train', and a sampler of the true law under 'truth'."
            )
        for name in loaded.keys() - {"truth"}:
            if not isinstance(loaded[name], tuple | list) or len(loaded[name]) not in (2, 3):
                raise InputError(f"{self.factory} must give '{name}' as (contexts, outcomes), with slices as a third.")
        return loaded

    def _split(self, name: str, parts: list[Any], names: list[Any]) -> Split:
        """Frames are matched by their names and row labels, and put in time order if those are dates."""
        labels = names_of(parts[0].index) if is_pandas(parts[0]) else None
        for place in [place for place, part in enumerate(parts) if place and labels and is_pandas(part)]:
            if rows := names_of(parts[place].index):
                parts[place] = parts[place].take(positions(labels, rows, f"The {name} rows", "its contexts"))  # type: ignore[arg-type]
        times = times_of(labels or (names_of(parts[1].index) if is_pandas(parts[1]) else None))
        tables = (
            aligned(part, listed, f"the {name} data", "the other splits") if np.ndim(part) == 2 else part
            for part, listed in zip(parts, names)
        )
        contexts, outcomes = (as_floats(table, f"The {name} data").detach() for table in tables)
        outcomes = outcomes[:, None] if is_pandas(parts[1]) and outcomes.ndim == 1 else outcomes
        sizes = {len(part) for part in parts}
        if outcomes.ndim != 2 or len(sizes) > 1 or not (len(outcomes) and outcomes.isfinite().all()):
            raise InputError(
                f"The {name} data must be contexts [N, ...] and finite outcomes [N, D], got "
                f"{list(contexts.shape)} and {list(outcomes.shape)}."
            )
        ids, slices = split_ids(_SPLITS.index(name), len(contexts)), list(map(str, parts[2])) if parts[2:] else None
        split = Split(ids, contexts, outcomes, slices)
        if times is not None:
            split = replace(split.dated(times).part(np.argsort(times, kind="stable").tolist()), ids=ids)
        return split.part(slice(self.test_contexts if name == "test" else None))

    def build(self, request: DataRequest) -> Dataset:
        loaded = self._loaded(request.seed)
        given = {name: list(map(as_pandas, loaded[name])) for name in reversed(_SPLITS) if name in loaded}
        frames = [[parts[place] for parts in given.values() if np.ndim(parts[place]) == 2] for place in (0, 1)]
        names = [next((list(map(str, listed)) for listed in map(names_in, side) if listed), None) for side in frames]
        splits = {name: self._split(name, parts, names) for name, parts in given.items()}
        inputs, truth = {name: digest(split.contexts, split.outcomes) for name, split in splits.items()}, None
        if "truth" in loaded:  # the test contexts are then scored against the law, which also gives their regret
            truth = TrueLaw(functools.partial(_from_truth, as_model(loaded["truth"])), _TRUTH_DRAWS)
            splits["test"] = replace(splits["test"], outcomes=None)
        train, validation, test = (splits.get(name, EMPTY) for name in reversed(_SPLITS))
        # Without dates, whoever turns tracking on says that the rows are in time order.
        return Dataset(train, validation, test, inputs, names[1], truth, in_time_order=True, context_columns=names[0])


class CustomGenerator(Factory, GeneratorKind):
    checkpoint: str | None = None  # a file or folder, passed to the factory

    def build(self, seed: int) -> Any:
        if self.checkpoint is not None and not Path(self.checkpoint).expanduser().exists():
            raise InputError(f"generator.checkpoint: {self.checkpoint} does not exist. Check the path.")
        extra = {} if self.checkpoint is None else {"checkpoint": self.checkpoint}
        with global_seed(seed):
            model = imports.call(self.factory, self.options | extra)
        usable = as_model(model)
        if usable is None:
            raise InputError(
                f"{self.factory} must return a gd.TorchGenerator, a sampler(context, n) or a distribution, "
                f"got {type(model).__name__}."
            )
        return usable.to("cpu") if isinstance(usable, TorchGenerator) else usable  # a worker may have no GPU


class CustomProblem(Factory, ProblemKind):
    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        problem = imports.call(self.factory, self.options)
        if not isinstance(problem, DecisionProblem):
            raise InputError(
                f"{self.factory} must give a gd.Problem, gd.Newsvendor or other gd.DecisionProblem, "
                f"got {type(problem).__name__}."
            )
        return problem
