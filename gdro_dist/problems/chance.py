"""Chance constraints, and the problems that they are solved through."""

import copy
import numbers
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.custom import Problem
from gdro_dist.problems.protocols import declared_region, is_convex
from gdro_dist.problems.region import Region


class Chance:
    """A limit that may be broken with probability at most 1 − level, under every law in the method's ball.

    It asks that the CVaR of the excess at that level is at most 0, which implies that and is convex.

    excess: (decision, outcomes [M, D]) -> [M], in torch, which should be at most 0. A third argument receives the
        context. If the problem is declared `convex`, the excess must be convex in the decision too.
    level: from 0 to below 1.

    >>> enough = gd.Chance(lambda stock, demand: demand.sum(1) - stock.sum(), level=0.9)
    >>> least = gd.Problem(lambda stock, demand: stock.sum(), gd.Box(0), convex=True, constraints=[enough])
    >>> gd.solve(least, torch.arange(1.0, 21.0).view(1, 20, 1), method=gd.Nominal()).decision.round(decimals=2)
    tensor([[19.5000]])
    """

    def __init__(self, excess: Callable[..., Tensor], level: float = 0.95) -> None:
        if not callable(excess) or not isinstance(level, numbers.Real) or not 0 <= float(level) < 1:
            raise InputError(f"Chance takes a function, and a level from 0 to below 1, such as 0.95; got {level!r}.")
        self.excess = excess
        self.level: float = float(level)
        self._problem: Problem = Problem(excess)
        self.ignores_contexts = self._problem.ignores_contexts

    def excess_of(self, problem: DecisionProblem) -> Problem:
        """The excess as the loss of a problem, for the contexts that `problem` is bound to."""
        return self._problem.bind(problem.contexts, problem.outcome_shape, problem.records)

    def tail(self, problem: DecisionProblem, decision: Tensor, threshold: Tensor, outcomes: Tensor) -> Tensor:
        """t + (excess − t)₊ / (1 − level), as [B, M] for t [B, 1]. Its least mean over t is the CVaR."""
        return threshold + (self.excess_of(problem).loss(decision, outcomes) - threshold).relu() / (1 - self.level)


def unconstrained(problem: DecisionProblem) -> DecisionProblem:
    plain = copy.copy(problem)
    plain.constraints = ()
    return plain


class _Derived(DecisionProblem):
    """A problem on the outcomes and contexts of another."""

    def __init__(self, base: DecisionProblem) -> None:
        self._base, self.convex = unconstrained(base), is_convex(base)
        for name in (
            "contexts",
            "outcome_shape",
            "records",
            "outcome_floor",
            "outcome_set",
            "model_support",
            "outcome_ceiling",
            "descent_steps",
            "time_limit",
        ):
            setattr(self, name, getattr(base, name))

    @property
    def base(self) -> DecisionProblem:
        return self._base.bind(self.contexts, self.outcome_shape, self.records)


class Tail(_Derived):
    """One constraint at decisions [B, ...] that stand. Its own decision is the threshold, and its value the CVaR."""

    def __init__(self, base: DecisionProblem, chance: Chance, at: Tensor) -> None:
        super().__init__(base)
        self.chance, self.at, self.convex = chance, at, True

    def take(self, index: Any) -> Self:
        taken = super().take(index)
        taken.at = self.at[index]
        return taken

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return self.chance.tail(self, self.at.to(outcomes), decision, outcomes)

    def quantile(self, outcomes: Tensor, weights: Tensor | None) -> Tensor:
        """[B, 1]: the threshold that is best under these probabilities [B, M]."""
        ranked, order = self.chance.excess_of(self).loss(self.at.to(outcomes), outcomes).sort(1)
        below = (torch.ones_like(ranked) if weights is None else weights.gather(1, order)).double().cumsum(1)
        place = (below <= self.chance.level * below[:, -1:]).sum(1, keepdim=True)
        return ranked.gather(1, place.clamp(max=ranked.shape[1] - 1))

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        return [self.quantile(outcomes, None)]


class Augmented(_Derived):
    """The flattened decision followed by a threshold for each constraint.

    Its loss is `weights[0]` times the problem's own, plus `weights[1:]` times the constraints' tails.
    """

    def __init__(self, base: DecisionProblem, shape: torch.Size, weights: list[float]) -> None:
        super().__init__(base)
        self.chances, self.shape, self.weights = base.constraints, shape, weights

    def split(self, decision: Tensor) -> tuple[Tensor, Tensor]:
        inner, thresholds = decision.split([self.shape.numel(), len(self.chances)], 1)
        return inner.reshape(-1, *self.shape), thresholds

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        inner, thresholds = self.split(decision)
        terms = [self.weights[0] * self.base.loss(inner, outcomes)] if self.weights[0] else []
        for number, (chance, weight) in enumerate(zip(self.chances, self.weights[1:])):
            terms += [weight * chance.tail(self, inner, thresholds[:, number, None], outcomes)] if weight else []
        return sum(terms[1:], terms[0])

    def project(self, decision: Tensor) -> Tensor:
        inner, thresholds = self.split(decision)
        return torch.cat([self.base.project(inner).reshape(len(inner), -1), thresholds], 1)

    def region(self, start: Tensor) -> Region | None:
        region = declared_region(self.base, self.split(start[None])[0][0])
        return None if region is None else region.with_free(len(self.chances))
