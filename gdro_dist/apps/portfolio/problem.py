"""A long-only mean-CVaR portfolio with limits and trading costs.

A decision is D weights and the value at risk. An outcome is a day's returns, in percent. A context is the window
of returns [W, D] before the decision.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor

from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.precision import wide
from gdro_dist.core.schema import Section
from gdro_dist.core.tensors import join_rows
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.protocols import Step
from gdro_dist.problems.region import Region
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.minimise import best_responses


class PortfolioSettings(Section):
    """The loss is CVaR at `level`, less `mean_weight` times the mean return, plus trading costs over the days."""

    level: Annotated[float, Field(gt=0, lt=1)] = 0.95  # the CVaR's level
    mean_weight: NonNegativeFloat = 0.1  # the loss's weight on the mean return
    max_weight: Annotated[float, Field(gt=0, le=1)] = 0.25  # the most in one asset
    trading_cost: NonNegativeFloat = 0.1  # in percent of what is traded


def shrunk_covariance(returns: Tensor) -> Tensor:
    """Ledoit and Wolf's (2004) mixture of the sample covariance of returns [W, D] and a multiple of the identity."""
    centred = returns - returns.mean(0)
    sample = centred.T @ centred / len(centred)
    target = sample.diagonal().mean() * torch.eye(len(sample), dtype=sample.dtype)
    noise = (centred.square().sum(1).square().mean() - sample.square().sum()) / len(centred)
    return torch.lerp(sample, target, (noise / (sample - target).square().sum()).nan_to_num(1.0).clamp(0, 1))


class Portfolio(DecisionProblem):
    """The contexts of a chunk are one account's consecutive periods. It opens with equal weights."""

    convex = plays_out = True
    judged_by = "cvar95"

    def __init__(self, holding: int, **settings: Any) -> None:
        self.holding, self.settings = holding, PortfolioSettings.parse(settings)
        self.held: Tensor | None = None  # [D], the weights before trading

    def check_size(self, size: int) -> None:
        if size * self.settings.max_weight < 1:
            raise InputError(f"{size} assets cannot add up to 1 within problem.max_weight. Raise it.")

    def _daily_cost(self, weights: Tensor, before: Tensor | float) -> Tensor:
        return self.settings.trading_cost * (weights - before).abs().sum(1, keepdim=True) / self.holding

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        weights, threshold, settings = decision[:, :-1], decision[:, -1:], self.settings
        losses = -(outcomes @ weights[..., None])[..., 0]
        trading = self._daily_cost(weights, 1 / weights.shape[1] if self.held is None else self.held.to(weights))
        return threshold + trading + (losses - threshold).relu() / (1 - settings.level) + settings.mean_weight * losses

    def region(self, start: Tensor) -> Region:
        ones = np.ones(len(start) - 1)
        box = Region.box(np.append(0 * ones, -np.inf), np.append(self.settings.max_weight * ones, np.inf))
        return box.with_sums(np.append(ones, 0)[None], np.ones(1))

    def project(self, decision: Tensor) -> Tensor:
        region = self.region(decision[0])
        return torch.from_numpy(np.stack([region.nearest(row) for row in wide(decision).numpy()])).to(decision)

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        size = outcomes.shape[2]
        weights = outcomes.new_full((size,), 1 / size) if self.held is None else self.held.to(outcomes)
        return [self._with_threshold(weights.expand(len(outcomes), -1), outcomes)]

    def _with_threshold(self, weights: Tensor, outcomes: Tensor) -> Tensor:
        losses = -(outcomes @ weights[..., None])
        return torch.cat([weights, losses.quantile(self.settings.level, dim=1)], 1)

    def lipschitz(self, outcomes: Tensor, scale: Tensor | None = None) -> Tensor:
        slope = (1 / (1 - self.settings.level) + self.settings.mean_weight) * self.settings.max_weight**0.5
        return slope * (torch.ones_like(outcomes[:, 0, 0]) if scale is None else scale.amax((1, 2)))

    def baseline(self, name: str, outcomes: Tensor) -> BestResponse:
        if name == "equal_weights":
            equal = torch.full_like(outcomes[:, 0], 1 / outcomes.shape[2])
            return BestResponse.of(self._with_threshold(equal, outcomes))
        if name != "minimum_variance":
            raise InputError(
                f"There is no baseline '{name}'. {suggestion(name, ['equal_weights', 'minimum_variance'])}"
            )
        assert self.contexts is not None
        values, vectors = torch.linalg.eigh(torch.stack([shrunk_covariance(window) for window in wide(self.contexts)]))
        factors = (vectors * values.clamp(min=0).sqrt()[:, None]).mT
        variance = _Variance(**self.settings.model_dump(), holding=1)
        reply = best_responses(variance, factors, start=wide(self.starts(outcomes)[0]))[0]
        return replace(reply, decision=self._with_threshold(reply.decision[:, :-1].to(outcomes), outcomes))

    def play_out(self, contexts: Tensor, outcomes: Tensor | None, decide: Callable[[Step], Any]) -> Any:
        solutions, later = [], copy.copy(self)
        for row in range(len(contexts)):
            solutions.append(decide(Step(later, slice(row, row + 1))))
            later.held = solutions[-1].decision[0, :-1]
        return join_rows(solutions)

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """Each day's loss in percent, with the period's trading cost spread over its days."""
        weights = decision[:, :-1]
        before = torch.cat([torch.full_like(weights[:1], 1 / weights.shape[1]), weights[:-1]])
        return {
            "cost": self._daily_cost(weights, before) - (outcomes @ weights[..., None])[..., 0],
            "turnover": (weights - before).abs().sum(1),
            "largest_weight": weights.amax(1),
        }


class _Variance(Portfolio):
    """The same weights, judged by their variance. The outcomes are the covariance's factors."""

    convex = True

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return (outcomes @ decision[:, :-1, None])[..., 0].square()
