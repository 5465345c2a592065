"""A decision against a family of generators: the rounds in which both sides take their steps.

This is alternating ascent and descent on min_w max_θ mean_i f(w, G_θ(z_i)). In each step the generator climbs against
the decision, and the decision then moves as its problem allows. A context stops when a round's last step has changed
its value by less than a share of the adversary's gain, and its decision is stationary.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.ascent import Ascent, onto_edge
from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.base import Cut
from gdro_dist.adversaries.fixed_points import FixedPoints
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.status import verdict
from gdro_dist.core.tensors import PerContext, choose, flat
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.descent import Rprop, unless_runaway
from gdro_dist.solver.loop import IterativeSolver, record
from gdro_dist.solver.stationarity import is_settled
from gdro_dist.solver.structure import Structure

STEPS_PER_ROUND = 4
_GROWTH = 1.15  # of a step, so that those against one cloud gain less than a turn against the next takes away
_DESCENTS = 4  # steps of the decision for each of the adversary's


@dataclass(frozen=True)
class Game(PerContext):
    """The adversary is held inside `ball`, and valued, on the batch's draws. It may be fitted to others."""

    batch: Batch
    family: BoundFamily
    ball: AmbiguitySet
    structure: Structure
    tolerance: float  # a change of the value is progress if it is this share of the adversary's gain
    negligible: float = 0.0  # and this share of the value
    stands_alone: bool = False  # a context that settles in the first rounds is done, so their stopping test must hold

    def harm(self, decision: Tensor, cloud: Tensor) -> Tensor:
        """[B], and −∞ where the loss is undefined."""
        return self.batch.problem.expected_loss(decision, cloud, self.batch.draws.weights).nan_to_num(nan=-torch.inf)

    def inside(self, theta: Tensor, decision: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters and scenarios, on θ's ray and inside the ball, that do this decision most harm."""
        return onto_edge(self.family, self.ball, theta, lambda cloud: self.harm(decision, cloud))

    def enough(self, value: Tensor, gain: Tensor) -> Tensor:
        """The least change [B] of the value that is progress."""
        rounding = STEPS_PER_ROUND * torch.finfo(value.dtype).eps
        return (self.tolerance * gain.abs()).maximum(max(rounding, self.negligible) * value.abs())


@dataclass(frozen=True)
class Played(PerContext):
    decision: Tensor  # [B, ...]
    theta: Tensor  # [B, P]
    status: Tensor  # [B], as `rank` numbers it
    steps: Tensor  # [B], of ascent
    lower: Tensor | None = None  # [B]: no decision has a lower worst case
    scenarios: Tensor | None = None  # [B, M, D], those of θ, once it is inside the ball


@dataclass
class Climb(IterativeSolver[Played]):
    """The decision stands still."""

    game: Game
    ascent: Ascent
    decision: Tensor
    budget: Tensor  # [B], the most steps
    status: Tensor | None = None
    steps: int = 0
    name: ClassVar[str] = "ascent"

    @property
    def round_length(self) -> int:
        return STEPS_PER_ROUND

    def _step(self) -> tuple[Cut, Tensor]:
        """The harm before the step, and what the decision's own move promises to gain [B]."""
        harm = self.ascent.respond(self.decision)
        return harm, torch.zeros_like(harm.value)

    def _confirmed(self, settled: Tensor, enough: Tensor) -> Tensor:
        """Of the contexts [B] whose value has stopped changing, those that are done."""
        return settled

    def round(self) -> Tensor:
        harms, promises = zip(*(self._step() for _ in range(self.round_length)))
        values, ascent = torch.stack([harm.value for harm in harms]), self.ascent
        self.steps += len(harms)
        nominal = ascent.problem.expected_loss(self.decision, ascent.points, ascent.weights)
        enough = self.game.enough(values[-1], values[-1] - nominal)
        settled = self._confirmed(((values[-1] - values[-2]).abs() <= enough) & (promises[-1] <= enough), enough)
        finite = values.isfinite().all(0) & flat(self.decision).isfinite().all(1)
        self.status = verdict(settled, is_spent=True, is_finite=finite)
        record(ascent.problem, self.name, values[-1], ascent.spent)
        return settled | ~finite | (self.steps >= self.budget)

    def outcome(self) -> Played:
        assert self.status is not None
        return Played(self.decision, self.ascent.theta, self.status, torch.full_like(self.status, self.steps))


@dataclass
class BestReplies(Climb):
    """The decision is the exact best response to the generator's latest cloud."""

    name: ClassVar[str] = "best replies"

    def _step(self) -> tuple[Cut, Tensor]:
        stepped, ascent = super()._step(), self.ascent
        cloud = ascent.cloud.nan_to_num()
        self.decision = ascent.problem.exact_response(cloud, ascent.family.draws.weights)  # type: ignore[attr-defined]
        return stepped


@dataclass
class JointDescent(Climb):
    """After each of the generator's steps, the decision takes a few projected Rprop steps against its cloud.

    Across a kink the generator adjusts slowly, and with one step each the two would circle round their saddle point.
    A few steps come near a best reply there, yet stay short where the loss is flat and a best reply would jump.
    """

    rprop: Rprop | None = None
    name: ClassVar[str] = "joint descent"

    @property
    def round_length(self) -> int:
        """On the host a look costs less than a step, so the later rounds are short. A device would wait for it."""
        return STEPS_PER_ROUND // 2 if self.steps and self.decision.is_cpu else STEPS_PER_ROUND

    def _first_steps(self, law: FixedPoints, harm: Cut) -> Rprop:
        """Near an optimum the mean slope is about 0. So the steps are sized by a sum of slopes with random signs."""
        gain = harm.value - law.problem.expected_loss(self.decision, self.ascent.points, law.weights)
        slopes = law.typical_slopes(self.decision, sums=1) + harm.gradient.abs()
        rprop = Rprop.begin(self.decision, slopes, gain.abs(), self.game.structure.region)
        return replace(rprop, later_growth=_GROWTH)

    def _step(self) -> tuple[Cut, Tensor]:
        ascent, start = self.ascent, self.decision
        ascent.respond(start)
        law = FixedPoints.nominal(ascent.problem, ascent.cloud, ascent.family.draws.weights)
        first = law.respond(start)
        self.rprop = self.rprop or self._first_steps(law, first)
        for turn in range(_DESCENTS):
            harm = law.respond(self.decision) if turn else first
            defined = (harm.value + flat(harm.gradient).sum(1)).isfinite()
            moved = self.rprop.advance(self.decision, harm.gradient, defined, ascent.problem.project)[0]
            self.decision = choose(defined, moved, start)
        self.decision = unless_runaway(self.decision, self.game.batch.nominal)
        # Along a parabola, a move to the minimum gains half of what the first slope promises.
        return first, flat(first.gradient * (self.decision - start)).abs().sum(1) / 2

    def _confirmed(self, settled: Tensor, enough: Tensor) -> Tensor:
        if not (self.game.stands_alone and settled.any()):
            return settled
        assert self.rprop is not None
        law = FixedPoints.nominal(self.ascent.problem, self.ascent.cloud, None)
        return is_settled(law, self.decision, self.rprop, enough, settled)
