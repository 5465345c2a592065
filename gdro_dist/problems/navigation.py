"""A robot crossing among pedestrians.

A decision is a velocity plan [T, 2], in metres per step. An outcome is N pedestrians' futures
[2, N, T], flattened. A context starts with the robot's start (x, y) and goal (x, y).
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from gdro_dist.problems.base import Metric, Step
from gdro_dist.problems.batched import BatchedProblem
from gdro_dist.problems.feasible import onto_ball
from gdro_dist.problems.navigation_loss import HORIZON, Barrier, travel_rows
from gdro_dist.problems.search import Reply
from gdro_dist.schema import Section
from gdro_dist.status import weakest
from gdro_dist.tensors import per_row

QUERY_SIZE = 4
WALKING_SPEED = 0.4
SPEED_LIMIT = 2 * WALKING_SPEED
COLLISION_RADIUS, NEAR_MISS_RADIUS, ARRIVAL_RADIUS = 0.5, 0.8, 0.25
_ARRIVAL_SLACK = 0.2
_REPLAN_SHARE = 4  # a warm-started plan gets a quarter of the steps


class NavigationSettings(Section):
    """The loss's weights, and how plans are searched.

    detours: also search from a path bent to the left and one to the right, and keep the best.
    arrive_by: plans must be within 0.2 m of the goal at this step, and stop there, so that no method can buy
        safety by not arriving. The barrier ends there too, as the hard score does.
    replan: predict and plan again at every step, from where everyone then is.
    """

    detours: bool = False
    arrive_by: Annotated[int, Field(ge=7, le=12)] | None = None  # at the speed limit the way takes 6 steps
    steps: PositiveInt = 600
    replan: bool | None = None
    progress: NonNegativeFloat = 1.2
    terminal: NonNegativeFloat = 35.0
    tracking: NonNegativeFloat = 0.05
    effort: NonNegativeFloat = 0.15
    smoothness: NonNegativeFloat = 0.75
    barrier: NonNegativeFloat = 80.0
    safety_radius: Annotated[float, Field(gt=0, le=4)] = 0.55


def straight_line(start: Tensor, goal: Tensor) -> Tensor:
    """The reference path [B, T, 2] at steps 1..T."""
    shares = torch.arange(1, HORIZON + 1, device=start.device)[:, None] / HORIZON
    return start[:, None] + shares * (goal - start)[:, None]


def distances(path: Tensor, outcomes: Tensor) -> Tensor:
    """From path [B, T, 2] to each pedestrian of outcomes [B, M, 2·N·T], as [B, M, N, T]."""
    count, samples, size = outcomes.shape
    tiled = path.mT[:, :, None].expand(-1, -1, size // (2 * HORIZON), -1).reshape(count, 1, size)
    across, along = (outcomes - tiled).chunk(2, 2)
    return torch.addcmul(across.square() + 1e-12, along, along).sqrt().view(count, samples, -1, HORIZON)


def _then_still(moves: Tensor) -> Tensor:
    """Velocities [B, up to T, 2] as a whole plan [B, T, 2]."""
    return torch.nn.functional.pad(moves, (0, 0, 0, HORIZON - moves.shape[1]))


class Navigation(BatchedProblem):
    """Progress, arrival, tracking, effort and smoothness, plus a soft barrier around each pedestrian."""

    decision_steps = 5
    negligible = 1e-3
    metrics = {
        "collisions": Metric("sum", headline=True),
        "near_misses": Metric("sum", headline=True),
        "arrivals": Metric("sum", headline=True),
    }
    hidden_columns = ("q90", "q95", "cvar90", "cvar95")

    def __init__(self, **settings: Any) -> None:
        self.settings = NavigationSettings.parse(settings)
        self.descent_steps, arrive_by = self.settings.steps, self.settings.arrive_by
        self.must_arrive, self.moves = arrive_by is not None, arrive_by or HORIZON
        self.plays_out = bool(self.settings.replan)
        self.margin: Tensor | None = None

    def _ends(self) -> tuple[Tensor, Tensor]:
        assert self.contexts is not None, "bind the problem to its contexts first"
        return self.contexts[:, :2], self.contexts[:, 2:QUERY_SIZE]

    def path(self, decision: Tensor) -> Tensor:
        return self._ends()[0][:, None] + decision.cumsum(1)

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        own, (start, goal) = self.settings, self._ends()
        weights = own.progress, own.terminal, own.tracking, own.effort, own.smoothness
        rows, targets = travel_rows(weights, decision.dtype, decision.device)
        travel = (rows @ decision - targets * (goal - start)[:, None]).square().sum((1, 2))
        radius = own.safety_radius if self.margin is None else own.safety_radius + per_row(self.margin, outcomes)
        path = self.path(decision)[:, : self.moves].to(outcomes.dtype)
        return travel[:, None] + own.barrier / HORIZON * Barrier.apply(path, outcomes, radius)

    def project(self, decision: Tensor) -> Tensor:
        if not self.must_arrive:
            return onto_ball(decision, SPEED_LIMIT)
        # Ascent on the multiplier of the end constraint, which shifts every velocity alike.
        start, goal = self._ends()
        moves, shift = decision[:, : self.moves], torch.zeros_like(decision[:, 0])
        for _ in range(200):
            miss = goal - start - onto_ball(moves + shift[:, None], SPEED_LIMIT).sum(1) + self.moves * shift
            shift, before = (miss - onto_ball(miss, _ARRIVAL_SLACK)) / self.moves, shift
            if not ((shift - before).abs() > 3e-4).any():
                break
        return _then_still(onto_ball(moves + shift[:, None], SPEED_LIMIT))

    def pool(self, squares: Tensor) -> Tensor:
        if self.must_arrive:
            return super().pool(squares)
        return squares.mean(2, keepdim=True).expand_as(squares)

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        if self.warm_start is not None:
            return [self.warm_start.to(outcomes)]
        start, goal = self._ends()
        straight = ((goal - start) / self.moves)[:, None].expand(-1, self.moves, -1).to(outcomes)
        if not self.settings.detours:
            return [_then_still(straight)]
        swing = torch.linspace(1.2, -1.2, self.moves).to(outcomes)[:, None]
        sideways = swing * torch.stack([-straight[..., 1], straight[..., 0]], -1)
        return [_then_still(plan) for plan in (straight, straight + sideways, straight - sideways)]

    def decision_scale(self, outcomes: Tensor, radius: Tensor | None = None) -> Tensor:
        return outcomes.new_full((len(outcomes), 1, 1), SPEED_LIMIT if radius is None else WALKING_SPEED)

    def take(self, index: Any) -> Self:
        taken = super().take(index)
        taken.margin = None if self.margin is None else self.margin[index]
        taken.warm_start = None if self.warm_start is None else self.warm_start[index]
        return taken

    def _widened(self, margin: Tensor) -> Self:
        wider = copy.copy(self)
        wider.margin = margin
        return wider

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: Reply, spread: Tensor) -> Reply:
        """The nominal planner with `margin` metres added to its safety radius."""
        return self._widened(margin).replies(outcomes)[0]

    def _later(self, step: int, previous: Tensor) -> Self:
        """The problem that is left after `step` moves."""
        later = copy.copy(self)
        later.moves, later.warm_start = self.moves - step, previous
        later.descent_steps = max(1, self.descent_steps // _REPLAN_SHARE)
        return later

    def play_out(self, contexts: Tensor, outcomes: Tensor | None, decide: Callable[[Step], Any]) -> Any:
        """The first plan's solution, with the moves that were really made as its decision."""
        assert outcomes is not None
        count, everyone = len(contexts), slice(None)
        tracks = contexts[:, QUERY_SIZE:].view(count, outcomes.shape[1] // (2 * HORIZON), -1, 2)
        futures = outcomes.view(count, 2, -1, HORIZON).permute(0, 2, 3, 1)
        position, goal, solutions = contexts[:, :2], contexts[:, 2:QUERY_SIZE], [decide(Step(self, everyone))]
        for step in range(1, self.moves):
            plan = solutions[-1].decision
            position = position + plan[:, 0].cpu()
            tracks = torch.cat([tracks[:, :, 1:], futures[:, :, step - 1 : step]], 2)
            now = torch.cat([position, goal, tracks.flatten(1)], 1)
            solutions.append(decide(Step(self._later(step, _then_still(plan[:, 1:])), everyone, step, now)))
        return replace(
            solutions[0],
            decision=_then_still(torch.stack([each.decision[:, 0] for each in solutions], 1)),
            status=tuple(weakest(*own) for own in zip(*(each.status for each in solutions))),
            steps=sum(each.steps for each in solutions),
        )

    def largest_margin(self, error_to_spread: float) -> float:
        return 0.8

    @classmethod
    def pictures(cls, examples: Any) -> Any:
        from gdro_dist.problems.navigation_scenes import scenes

        return scenes(examples)

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """The hard score. Nothing after the first step within reach of the goal counts."""
        (start, goal), path = self._ends(), self.path(decision)
        gap = (path - goal[:, None]).norm(dim=2)
        reached = gap <= ARRIVAL_RADIUS
        moving = reached.cumsum(1) - reached.long() == 0  # [B, T], up to and including the arrival
        arrived = reached.any(1, keepdim=True).to(path)
        nearest = distances(path, outcomes).amin(2).masked_fill(~moving[:, None], torch.inf).amin(2)
        collided, near = (nearest < COLLISION_RADIUS).to(path), (nearest < NEAR_MISS_RADIUS).to(path)
        time = moving.sum(1, keepdim=True) + 1 - arrived
        length = (decision.norm(dim=2) * moving).sum(1, keepdim=True)
        deviation = (path - straight_line(start, goal)).norm(dim=2).mean(1, keepdim=True)
        return {
            "cost": 100 * collided + 20 * near + 50 * (1 - arrived) + time + length + 0.2 * deviation,
            "collisions": collided,
            "near_misses": near,
            "arrivals": arrived,
            "min_distance": nearest,
            "terminal_gap": gap[:, -1:],
        }
