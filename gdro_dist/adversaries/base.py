"""The oracle: all that a minimiser asks of an adversary.

At a decision w it gives F(w) = max over laws Q in its ball of E_Q f(w, Y), and the gradient of that expectation at the
worst Q. By Danskin's theorem that is a subgradient of F, so for a convex loss the two make a cut that lies below F.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from gdro_dist.core.precision import Matching
from gdro_dist.core.tensors import PerContext, mapped
from gdro_dist.problems.base import DecisionProblem


@dataclass(frozen=True)
class Cut:
    """The expected loss under one law in the ball. For a convex loss, value and gradient make a valid cut."""

    value: Tensor  # [B]
    gradient: Tensor  # [B, ...], in the decision
    spread: Tensor  # [B], the size of the loss's variation: a unit that ignores the loss's offset


def stacked_losses(problem: DecisionProblem, decision: Tensor, clouds: Tensor) -> Tensor:
    """The losses [B, N] of several clouds, laid end to end as [B, N, D]."""
    if problem.cloud_size is None:
        return problem.loss(decision, clouds)
    return torch.cat([problem.loss(decision, cloud) for cloud in clouds.split(problem.cloud_size, 1)], 1)


@dataclass
class Oracle(PerContext, ABC):
    problem: DecisionProblem
    points: Tensor  # [B, N, D], the nominal law's
    weights: Tensor  # [B, N]
    _matched: Matching = field(default_factory=lambda: Matching(stacked_losses, lead=2), kw_only=True)
    exact: ClassVar[bool] = True  # else `respond` is a search, whose value may be too low

    @abstractmethod
    def respond(self, decision: Tensor) -> Cut: ...

    def search(self, decision: Tensor) -> Cut:
        """As `respond`, but as hard as it can, before an answer is believed."""
        return self.respond(decision)

    def value(self, decision: Tensor) -> Tensor:
        return self.respond(decision).value

    @property
    def cloud(self) -> Tensor:
        """The scenarios [B, N, D] of its last worst law."""
        return self.points

    def losses(self, decision: Tensor, points: Tensor) -> Tensor:
        """[B, N], in the points' precision whatever that of the loss's own constants."""
        return self._matched(self.problem, decision, points).to(points.dtype)

    def losses_and_slopes(
        self, decision: Tensor, moves: Tensor, outcomes: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """For moves [B, P, Q, D]: the losses at outcomes(moves), which are −∞ where undefined, and their gradients."""
        with torch.enable_grad():
            moves = moves.detach().requires_grad_()
            losses = self.losses(decision, outcomes(moves).flatten(1, 2)).view(moves.shape[:3])
            slopes = torch.autograd.grad(losses.sum(), moves)[0] if losses.requires_grad else torch.zeros_like(moves)
        return losses.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf), slopes.nan_to_num(0.0, 0.0, 0.0)

    def against(self, decision: Tensor, points: Tensor, weights: Tensor, tilt: Callable[..., Tensor] | None) -> Cut:
        """The cut of a law on `points`. With `tilt`, its probabilities are tilt(losses) and not `weights`."""
        with torch.enable_grad():
            decision = decision.detach().requires_grad_()
            losses = self.losses(decision, points)
        values = losses.detach()
        spread = spread_of(values, weights)
        if tilt is not None:
            weights = tilt(values.nan_to_num(0.0, 0.0, 0.0))
        mean = (weights * values).sum(1)
        if not losses.requires_grad:  # a loss may ignore the decision on some branch
            return Cut(mean, torch.zeros_like(decision), spread)
        return Cut(mean, torch.autograd.grad(losses, decision, weights)[0], spread)

    def typical_slopes(self, decision: Tensor, sums: int) -> Tensor:
        """Each entry's root mean square slope [B, ...] over the scenarios, from so many sums with random signs."""
        with torch.enable_grad():
            decision = decision.detach().requires_grad_()
            losses = self.losses(decision, self.points.to(decision.dtype))
        squares = torch.zeros_like(decision, dtype=torch.float64)
        if losses.requires_grad:
            for signs in torch.randn(sums, losses.shape[1], generator=torch.Generator().manual_seed(0)).to(losses):
                mix = signs * self.weights.sqrt()
                squares += torch.autograd.grad(losses, decision, mix, retain_graph=True)[0].double().square() / sums
        return squares.sqrt().nan_to_num(0.0, 0.0).to(decision)

    def precise(self, device: Any = None) -> Self:
        """A copy in double precision, on `device` if one is named."""
        exact = _in_double(self, device)
        exact.weights = exact.weights / exact.weights.sum(1, keepdim=True)  # single precision sums to 1 only roughly
        return exact


def _in_double(record: Any, device: Any) -> Any:
    def convert(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(device or value.device, torch.float64 if value.is_floating_point() else value.dtype)
        if isinstance(value, DecisionProblem):
            return value.bind(convert(value.contexts), value.outcome_shape, value.records)
        return _in_double(value, device) if isinstance(value, PerContext) else value

    return mapped(record, convert)


def probabilities(points: Tensor, weights: Tensor | None) -> Tensor:
    """[B, N]: `weights`, or equal ones."""
    return torch.full_like(points[..., 0], 1 / points.shape[1]) if weights is None else weights


def spread_of(values: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation [B] of values [B, N] with these probabilities."""
    return (weights * (values - (weights * values).sum(1, keepdim=True)).square()).sum(1).sqrt()
