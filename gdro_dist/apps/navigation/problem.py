"""A robot crossing among pedestrians.

A decision is a velocity plan [T, 2], in metres per step. An outcome is N pedestrians' futures
[2, N, T], flattened. A context starts with the robot's start (x, y) and goal (x, y).
"""

import copy
from collections.abc import Callable
from typing import Annotated, Any, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.apps.navigation import search
from gdro_dist.apps.navigation.loss import FAR, HORIZON, Barrier, travel_rows
from gdro_dist.apps.navigation.plans import arriving, retimed, then_still, under_way, walk
from gdro_dist.core.estimates import TAILS
from gdro_dist.core.schema import Section
from gdro_dist.core.tensors import per_row
from gdro_dist.problems.base import DecisionProblem, Metric
from gdro_dist.problems.feasible import onto_ball
from gdro_dist.problems.protocols import Step
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.descent import shared_mean
from gdro_dist.solver.minimise import best_responses

QUERY_SIZE = 4
WALKING_SPEED = 0.4
SPEED_LIMIT = 2 * WALKING_SPEED
COLLISION_RADIUS, NEAR_MISS_RADIUS, ARRIVAL_RADIUS = 0.5, 0.8, 0.25
_ARRIVAL_SLACK = 0.2
_REPLAN_SHARE = 4  # a warm-started plan gets a quarter of the steps
_STEP_COST = 0.5  # of each move, where a plan chooses how many to make
_DELAY = 2  # steps that an arrival is put off at a time


class NavigationSettings(Section):
    """The loss's weights, and how plans are searched.

    With `arrive_by`, plans must be within 0.2 m of the goal at that step, and stop there, so that no method can buy
    safety by not arriving. The barrier ends there too, as the hard score does. With `give_up`, a replanning robot may
    put that off up to the last step, as when someone stands at the goal.
    """

    detours: bool = False  # also search from a path bent to each side
    arrive_by: Annotated[int, Field(ge=7, le=12)] | None = None  # the step to arrive at; the way takes 6
    steps: PositiveInt = 600  # the number of descent steps
    replan: bool | None = None  # plan again after every move
    give_up: NonNegativeFloat | None = None  # the loss of not arriving
    nearest: PositiveInt | None = None  # how many people a replan heeds
    progress: NonNegativeFloat = 1.2  # the loss's weight on progress
    terminal: NonNegativeFloat = 35.0  # its weight on the last gap
    tracking: NonNegativeFloat = 0.05  # its weight on the straight line
    effort: NonNegativeFloat = 0.15  # its weight on speed
    smoothness: NonNegativeFloat = 0.75  # its weight on changes of speed
    barrier: NonNegativeFloat = 80.0  # its weight on closeness
    safety_radius: Annotated[float, Field(gt=0, le=4)] = 0.55  # where closeness begins, in metres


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


class Navigation(DecisionProblem):
    """Progress, arrival, tracking, effort and smoothness, plus a soft barrier around each pedestrian."""

    metrics = dict.fromkeys(("collisions", "near_misses", "arrivals"), Metric("sum", headline=True))
    hidden_columns = TAILS

    def __init__(self, **settings: Any) -> None:
        self.settings = NavigationSettings.parse(settings)
        self.descent_steps, arrive_by = self.settings.steps, self.settings.arrive_by
        self.must_arrive, self.moves = arrive_by is not None, arrive_by or HORIZON
        self.plays_out = bool(self.settings.replan)
        self.margin: Tensor | None = None
        self.warm_start: Tensor | None = None  # [B, T, 2], the rest of the last plan
        self.may_wait = False  # each plan has its own number of moves. The last of `moves` is too late to be scored

    def _ends(self) -> tuple[Tensor, Tensor]:
        assert self.contexts is not None, "bind the problem to its contexts first"
        return self.contexts[:, :2], self.contexts[:, 2:QUERY_SIZE]

    def path(self, decision: Tensor) -> Tensor:
        return self._ends()[0][:, None] + decision.cumsum(1)

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        terms, (start, goal) = self.settings, self._ends()
        weights = terms.progress, terms.terminal, terms.tracking, terms.effort, terms.smoothness
        rows, targets = travel_rows(weights, decision.dtype, decision.device)
        if self.may_wait:  # with no gradient after its last move, descent keeps a plan's step of arrival
            decision = decision * (moving := under_way(decision))
        travel = (rows @ decision - targets * (goal - start)[:, None]).square().sum((1, 2))
        radius = terms.safety_radius if self.margin is None else terms.safety_radius + per_row(self.margin, outcomes)
        path = self.path(decision)
        if self.may_wait:
            travel = travel + _STEP_COST * moving.sum((1, 2)) + (terms.give_up or 0.0) * moving[:, self.moves - 1, 0]
            path = torch.where(moving, path, FAR)
        path = path[:, : self.moves - self.may_wait].to(outcomes.dtype)
        return travel[:, None] + terms.barrier / HORIZON * Barrier.apply(path, outcomes, radius)

    def project(self, decision: Tensor) -> Tensor:
        if not self.must_arrive:
            return onto_ball(decision, SPEED_LIMIT)
        start, goal = self._ends()
        moves = decision[:, : self.moves]
        moving = under_way(moves) if self.may_wait else torch.ones_like(moves[..., :1], dtype=torch.bool)
        return then_still(arriving(moves, moving, goal - start, SPEED_LIMIT, _ARRIVAL_SLACK))

    def pool(self, squares: Tensor) -> Tensor:
        if self.must_arrive:
            return shared_mean(squares)
        return squares.mean(2, keepdim=True).expand_as(squares)

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        start, goal = self._ends()
        if self.warm_start is not None:
            plan = self.warm_start.to(outcomes)
            return [plan, *(retimed(plan, moves) for moves in self._other_arrivals(plan))] if self.may_wait else [plan]
        straight = ((goal - start) / self.moves)[:, None].expand(-1, self.moves, -1).to(outcomes)
        if not self.settings.detours:
            return [then_still(straight)]
        swing = torch.linspace(1.2, -1.2, self.moves).to(outcomes)[:, None]
        sideways = swing * torch.stack([-straight[..., 1], straight[..., 0]], -1)
        return [then_still(plan) for plan in (straight, straight + sideways, straight - sideways)]

    def _other_arrivals(self, plan: Tensor) -> list[Tensor]:
        """Numbers of moves [B] to try beside the plan's: more, and near its end too many; if it gave up, fewer."""
        (start, goal), moves, in_time = self._ends(), under_way(plan).sum((1, 2)), self.moves - 1
        fewest = (((goal - start).norm(dim=1) - _ARRIVAL_SLACK) / SPEED_LIMIT).ceil().long().clamp(1, self.moves)
        gave_up = moves == self.moves
        delayed = torch.where(gave_up, fewest, (moves + _DELAY).clamp(max=in_time))
        last_resort = torch.where(gave_up, fewest.clamp(min=in_time), torch.where(moves <= _DELAY, self.moves, moves))
        return [other for other in (delayed, last_resort) if (other != moves).any()]

    def game_start(self, nominal: Tensor) -> Tensor:
        """A replan goes on from the rest of its last robust plan."""
        if self.warm_start is None:
            return nominal
        plan = self.warm_start.to(nominal)
        return self.project(retimed(plan, under_way(nominal).sum((1, 2))) if self.may_wait else plan)

    def local_minimum(self, law: FixedPoints, start: Tensor, is_warm: bool) -> BestResponse:
        return search.local_minimum(law, start, self.pool, start.new_full((len(start), 1, 1), SPEED_LIMIT), is_warm)

    def negligible_share(self) -> float:
        return search.NEGLIGIBLE

    def take(self, index: Any) -> Self:
        taken = super().take(index)
        taken.margin = None if self.margin is None else self.margin[index]
        taken.warm_start = None if self.warm_start is None else self.warm_start[index]
        return taken

    def with_margin(self, outcomes: Tensor, margin: Tensor, nominal: BestResponse, spread: Tensor) -> BestResponse:
        """The nominal planner with `margin` metres added to its safety radius."""
        wider = copy.copy(self)
        wider.margin = margin
        return best_responses(wider, outcomes)[0]

    def _later(self, step: int, previous: Tensor) -> Self:
        """The problem that is left after `step` moves."""
        later = copy.copy(self)
        later.may_wait, later.warm_start = self.must_arrive and self.settings.give_up is not None, previous
        later.moves = (HORIZON + 1 if later.may_wait else self.moves) - step
        later.descent_steps = max(1, self.descent_steps // _REPLAN_SHARE)
        return later

    def play_out(self, contexts: Tensor, outcomes: Tensor | None, decide: Callable[[Step], Any]) -> Any:
        """The first plan's solution, with the moves that were really made as its decision."""
        assert outcomes is not None
        ends, count = contexts[:, :QUERY_SIZE], len(contexts)
        observed = contexts[:, QUERY_SIZE:].view(count, outcomes.shape[1] // (2 * HORIZON), -1, 2)
        futures = outcomes.view(count, 2, -1, HORIZON).permute(0, 2, 3, 1)

        def replan(step: int, rows: list[int], now: Tensor, previous: Tensor) -> Any:
            return decide(Step(self._later(step, previous), rows, step, now))

        return walk(decide(Step(self, slice(None))), replan, ends, observed, futures, self.settings.nearest)

    def largest_margin(self, error_to_spread: float) -> float:
        return 0.8

    @classmethod
    def pictures(cls, examples: Any) -> Any:
        from gdro_dist.apps.navigation.scenes import scenes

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
