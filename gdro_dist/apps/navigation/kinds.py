"""What a config can name of the navigation application."""

from pathlib import Path
from typing import Any

from pydantic import PositiveInt
from torch import Tensor

from gdro_dist.apps.navigation import eth_ucy, socialgan
from gdro_dist.apps.navigation.problem import QUERY_SIZE, Navigation, NavigationSettings
from gdro_dist.apps.navigation.tasks import make_tasks
from gdro_dist.core.datasets import EMPTY, Dataset, Split, file_digest, split_ids
from gdro_dist.core.errors import InputError
from gdro_dist.kinds.base import DataKind, DataRequest, GeneratorKind, ProblemKind
from gdro_dist.problems.base import DecisionProblem


class NavigationData(DataKind):
    kind: str = "navigation"
    path: str | None = None  # the folder of the five splits
    split: str = "zara1"  # the one to test on
    queries: PositiveInt = 4  # tasks in each scene
    validation_contexts: PositiveInt = 200  # the number of validation tasks
    test_contexts: PositiveInt = 200  # the number of test tasks
    leave_out: str | None = None  # a split whose validation frames stay out of the test
    block_name = "scenes"
    partners = {"generator": "socialgan", "problem": "navigation"}

    def build(self, request: DataRequest) -> Dataset:
        root = self.file(self.path, eth_ucy.WHERE_TO_GET)
        inputs: dict[str, str] = {}
        splits = {"val": EMPTY}
        eth_ucy.split_files(root, self.split, "test")
        generator = request.generator()
        parts = [("test", self.test_contexts), ("val", self.validation_contexts)]
        for index, (part, count) in enumerate(parts[: 1 + request.needs_validation]):
            files = eth_ucy.split_files(root, self.split, part)
            inputs |= {f"{part}/{file.name}": file_digest(file) for file in files}
            used = eth_ucy.split_files(root, self.leave_out, "val") if self.leave_out and part == "test" else []
            scenes = [window for file in files for window in eth_ucy.read_windows(file, used)]
            tasks = make_tasks(scenes, generator, count, self.queries, request.seed, index)
            ids = split_ids(index, count)
            contexts, futures = [task.context for task in tasks], [task.future for task in tasks]
            splits[part] = Split(ids, contexts, futures, blocks=[task.scene for task in tasks])
        return Dataset(EMPTY, splits["val"], splits["test"], inputs)


class SocialGANGenerator(GeneratorKind):
    kind: str = "socialgan"
    checkpoint: str | None = None  # a released 12-step model
    partners = {"data": "navigation"}

    def build(self, seed: int) -> Any:
        if self.checkpoint is None:
            raise InputError(f"generator.checkpoint is not set. {socialgan.WHERE_TO_GET}")
        return socialgan.load_socialgan(Path(self.checkpoint).expanduser(), skip=QUERY_SIZE)


def collision_probability(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    return problem.evaluate(decision, scenarios)["collisions"].mean(1)


class NavigationProblem(NavigationSettings, ProblemKind):
    kind: str = "navigation"
    partners = {"data": "navigation"}
    problem_type = Navigation
    risk_scores = {"collision_probability": collision_probability}
