"""Data, a generator or a problem from a user's factory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from gdro_dist.core.datasets import EMPTY, Dataset, Split, digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.kinds import imports
from gdro_dist.kinds.base import DataKind, DataRequest, Factory, GeneratorKind, ProblemKind
from gdro_dist.problems.base import DecisionProblem


class CustomData(Factory, DataKind):
    path: str | None = None
    test_contexts: PositiveInt | None = None

    def build(self, request: DataRequest) -> Dataset:
        loaded: Any = imports.call(self.factory, self.options | ({} if self.path is None else {"path": self.path}))
        names = ("test", "validation", "train")
        if not isinstance(loaded, Mapping) or "test" not in loaded or not set(loaded) <= set(names):
            raise InputError(
                f"{self.factory} must return a dict of (contexts, outcomes) under 'test', and optionally under "
                "'validation' and 'train'."
            )
        splits, inputs = dict.fromkeys(names, EMPTY), {}
        for index, name in enumerate(names):
            if name not in loaded:
                continue
            if not isinstance(loaded[name], tuple | list) or len(loaded[name]) != 2:
                raise InputError(f"{self.factory} must give '{name}' as a pair (contexts, outcomes).")
            limit = self.test_contexts if name == "test" else None
            contexts, outcomes = (as_floats(part, f"The {name} data").detach()[:limit] for part in loaded[name])
            if (
                outcomes.ndim != 2
                or len(contexts) != len(outcomes)
                or not len(outcomes)
                or not outcomes.isfinite().all()
            ):
                raise InputError(
                    f"The {name} data must be contexts [N, ...] and finite outcomes [N, D], got "
                    f"{list(contexts.shape)} and {list(outcomes.shape)}."
                )
            splits[name] = Split(split_ids(index, len(contexts)), contexts, outcomes)
            inputs[name] = digest(contexts, outcomes)
        # Whoever turns tracking on says that the rows are in time order.
        return Dataset(splits["train"], splits["validation"], splits["test"], inputs, in_time_order=True)


class CustomGenerator(Factory, GeneratorKind):
    checkpoint: str | None = None

    def build(self, seed: int) -> Any:
        if self.checkpoint is not None and not Path(self.checkpoint).expanduser().exists():
            raise InputError(f"generator.checkpoint: {self.checkpoint} does not exist. Check the path.")
        extra = {} if self.checkpoint is None else {"checkpoint": self.checkpoint}
        with global_seed(seed):
            model = imports.call(self.factory, self.options | extra)
        found = as_model(model)
        if found is None:
            raise InputError(
                f"{self.factory} must return a gd.TorchGenerator, a sampler(context, n) or a distribution, "
                f"got {type(model).__name__}."
            )
        return found.to("cpu") if isinstance(found, TorchGenerator) else found  # a worker may have no GPU


class CustomProblem(Factory, ProblemKind):
    def build(self, defaults: dict[str, Any]) -> DecisionProblem:
        problem = imports.call(self.factory, self.options)
        if not isinstance(problem, DecisionProblem):
            raise InputError(
                f"{self.factory} must give a gd.Problem, gd.Newsvendor or other gd.DecisionProblem, "
                f"got {type(problem).__name__}."
            )
        return problem
