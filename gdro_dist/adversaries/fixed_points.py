"""Adversaries that move no scenario: the nominal law itself, and those that only choose its probabilities."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Cut, Oracle, probabilities
from gdro_dist.problems.base import DecisionProblem


class WeightBall(ABC):
    """The probabilities within a radius of the nominal ones. All tensors are [B, N] but the radius [B]."""

    @abstractmethod
    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """The probabilities with the highest expected loss."""

    def surrogate(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """What batched descent lowers [B], and probabilities near the worst. A ball may have a cheaper way."""
        weights = self.worst(losses.detach(), nominal, radius)
        return (weights * losses).sum(1), weights

    def caps(self, nominal: Tensor, radius: Tensor) -> Tensor | None:
        """The most probability that each point may get, if that is all that the ball says."""
        return None

    def pulled_in(self, weights: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        """A mixture of the surrogate's probabilities, made to lie inside the ball."""
        return weights


class WorstGroup(WeightBall):
    """The points are several laws in a row, and the adversary takes the one that does most harm."""

    def __init__(self, groups: int) -> None:
        self.groups = groups

    def worst(self, losses: Tensor, nominal: Tensor, radius: Tensor) -> Tensor:
        laws = nominal.view(len(losses), self.groups, -1) * self.groups
        chosen = (laws * losses.view_as(laws)).sum(2).argmax(1, keepdim=True)
        return (laws * (torch.arange(self.groups, device=laws.device) == chosen)[..., None]).flatten(1)


@dataclass
class FixedPoints(Oracle):
    """Without a ball, the law is the nominal one."""

    ball: WeightBall | None = None
    radius: Any = None  # [B], where there is a ball
    given_weights: Tensor | None = None  # None where `weights` are equal, for which a closed form may be quicker

    @classmethod
    def nominal(cls, problem: DecisionProblem, points: Tensor, weights: Tensor | None) -> "FixedPoints":
        return cls(problem, points, probabilities(points, weights), given_weights=weights)

    @classmethod
    def worst_of(cls, problem: DecisionProblem, clouds: Tensor, weights: Tensor | None) -> "FixedPoints":
        """The most harmful of clouds [B, G, M, D], each with the probabilities `weights` [B, M]."""
        groups = clouds.shape[1]
        shares = probabilities(clouds[:, 0], weights).repeat(1, groups) / groups
        return cls(problem, clouds.flatten(1, 2), shares, WorstGroup(groups), shares[:, 0])

    def worst(self, losses: Tensor) -> Tensor:
        """The probabilities [B, N] that answer these losses."""
        return self.weights if self.ball is None else self.ball.worst(losses, self.weights, self.radius)

    def value(self, decision: Tensor) -> Tensor:
        """The worst expected loss [B], which autograd can follow."""
        losses = self.losses(decision, self.points)
        return (self.worst(losses.detach()) * losses).sum(1)

    def surrogate(self, decision: Tensor) -> tuple[Tensor, Tensor]:
        """What batched descent lowers [B], which autograd can follow, and probabilities [B, N] near the worst."""
        losses = self.losses(decision, self.points)
        if self.ball is None:
            return (self.weights * losses).sum(1), self.weights
        return self.ball.surrogate(losses, self.weights, self.radius)

    def caps(self) -> Tensor | None:
        return None if self.ball is None else self.ball.caps(self.weights, self.radius)

    def respond(self, decision: Tensor) -> Cut:
        return self.against(decision, self.points, self.weights, None if self.ball is None else self.worst)
