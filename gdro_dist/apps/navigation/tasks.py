"""Start and goal queries for pedestrian scenes, screened on nominal samples and never on the true future."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gdro_dist.apps.navigation.loss import HORIZON
from gdro_dist.apps.navigation.problem import NEAR_MISS_RADIUS, QUERY_SIZE, WALKING_SPEED, distances, straight_line
from gdro_dist.apps.navigation.socialgan import OBSERVED
from gdro_dist.core.errors import InputError, notice
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.seeds import Stream, stream

_SCREENING_RADIUS, _SCREENING_BAND, _SCREENING_SAMPLES = 0.30, (0.60, 0.90), 64
_CANDIDATES, _PASSES = 256, 3


@dataclass(frozen=True)
class RobotTask:
    scene: int  # the window's index
    context: Tensor  # start, goal and the observed tracks
    future: Tensor  # [2 · N · 12]


def make_tasks(
    windows: list[np.ndarray], generator: TorchGenerator, count: int, queries: int, seed: int, part: int
) -> list[RobotTask]:
    """`count` tasks, `queries` to a scene, from scenes in random order. A scene with too few is passed over.

    If the scenes run out, they are gone through again with new queries, up to `_PASSES` times.
    """
    rng, tasks = stream(seed, part, Stream.TASKS), list[RobotTask]()
    for visit, scene in enumerate(rng.permutation(len(windows)).tolist() * _PASSES):
        if visit == len(windows):
            notice(f"The {len(windows)} scenes give only {len(tasks)} of {count} robot tasks, so some are used again.")
        tracks = torch.from_numpy(windows[scene])
        observed = tracks[:, :OBSERVED]
        context = torch.cat([torch.zeros(QUERY_SIZE), observed.flatten()])
        cloud = draw(generator, context[None], [scene], int(rng.integers(2**62)), _SCREENING_SAMPLES).scenarios
        ends = _screened(cloud, observed[:, -1], rng)[:queries]
        if len(ends) == queries:
            future = tracks[:, OBSERVED:].permute(2, 0, 1).flatten()
            tasks += [RobotTask(scene, torch.cat([query, observed.flatten()]), future) for query in ends]
        if len(tasks) >= count:
            return tasks[:count]
    raise InputError(
        f"These {len(windows)} scenes give only {len(tasks)} robot tasks of {count}. Ask for fewer contexts."
    )


def _screened(cloud: Tensor, positions: Tensor, rng: np.random.Generator) -> Tensor:
    """Queries [K, 4] whose straight line probably hits someone, and whose ends are clear at the outset.

    A candidate cuts across a random pedestrian's way, at 45° to 135° and at walking speed, near where that
    pedestrian is expected at a random step from 3 to 9.
    """
    expected = cloud[0].mean(0).view(2, -1, HORIZON)
    person, step = rng.integers(len(positions), size=_CANDIDATES), rng.integers(3, 10, _CANDIDATES)
    turn = rng.choice([-1, 1], _CANDIDATES) * rng.uniform(np.pi / 4, 3 * np.pi / 4, _CANDIDATES)
    walk = expected[:, person, -1] - positions[person].T
    heading = torch.atan2(walk[1], walk[0]) + torch.from_numpy(turn).float()
    crossing = expected[:, person, step - 1].T + torch.from_numpy(rng.normal(0, 0.2, (_CANDIDATES, 2))).float()
    velocity = WALKING_SPEED * torch.stack([heading.cos(), heading.sin()], 1)
    start = crossing - torch.from_numpy(step)[:, None] * velocity
    goal = start + HORIZON * velocity
    gaps = distances(straight_line(start, goal), cloud.expand(_CANDIDATES, -1, -1))
    risk = (gaps.amin((2, 3)) < _SCREENING_RADIUS).float().mean(1)
    clear = torch.minimum(torch.cdist(start, positions), torch.cdist(goal, positions)).amin(1) >= NEAR_MISS_RADIUS
    return torch.cat([start, goal], 1)[clear & (risk >= _SCREENING_BAND[0]) & (risk <= _SCREENING_BAND[1])]
