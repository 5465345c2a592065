"""Parametric DRO: a learned likelihood ratio in a KL ball."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.base import Cut, Oracle, probabilities
from gdro_dist.adversaries.tilt import TiltBall, kl_divergence
from gdro_dist.core.errors import Count, InputError
from gdro_dist.core.gradients import adam_direction, value_and_gradient
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import choose, tiny
from gdro_dist.methods.base import RobustMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.checks import check_scenarios_apart
from gdro_dist.solver.solution import Solution
from gdro_dist.solver.tolerance import Tolerance

_REFITS, _THOROUGH_REFITS = 3, 8
_RIDGE, _LAYER_STEPS, _LAYER_RATE = 1e-6, 40, 0.03
_TOLERANCE = Tolerance(2e-3)


def _centred(values: Tensor, weights: Tensor) -> Tensor:
    return values - weights[:, None] @ values


def _slopes(features: Tensor, losses: Tensor, weights: Tensor) -> Tensor:
    """Weighted least squares [B, F, 1] of losses [B, N] on features [B, N, F]."""
    features = _centred(features, weights)
    weighted = (weights[..., None] * features).mT
    moments = weighted @ features + _RIDGE * torch.eye(features.shape[2]).to(features)
    return torch.linalg.solve_ex(moments, weighted @ _centred(losses[..., None], weights))[0].nan_to_num()


@dataclass
class _LearnedRatio(Oracle):
    """Probabilities ∝ nominal · exp(θ · features), on the ball's edge.

    The loss is stationary in θ where θ is a multiple of the least-squares slopes of the loss on the features, weighted
    by those same probabilities. Each refit is a natural-gradient step towards that, and is kept only if it gains.
    """

    features: Tensor  # [B, N, F]
    radius: Tensor
    exact: ClassVar[bool] = False

    @classmethod
    def on(cls, batch: Batch, features: Callable[[Tensor], Tensor]) -> "_LearnedRatio":
        law = batch.nominal_law()
        return cls(law.problem, law.points, law.weights, features(law.points), batch.radius)

    def worst(self, losses: Tensor, refits: int) -> Tensor:
        features, values, nominal, radius = map(wide, (self.features, losses, self.weights, self.radius))
        best = nominal = nominal / nominal.sum(1, keepdim=True)
        for _ in range(refits):
            scores = (features @ _slopes(features, values, 0.95 * best + 0.05 * nominal))[..., 0]
            tried = TiltBall().worst(scores, nominal, radius)
            if not (gains := ((tried - best) * values).sum(1) > 1e-6 * values.std(1, correction=0)).any():
                break
            best = choose(gains, tried, best)
        return best.to(losses)

    def respond(self, decision: Tensor) -> Cut:
        return self.against(decision, self.points, self.weights, lambda losses: self.worst(losses, _REFITS))

    def search(self, decision: Tensor) -> Cut:
        return self.against(decision, self.points, self.weights, lambda losses: self.worst(losses, _THOROUGH_REFITS))


@dataclass(frozen=True)
class ParametricDRO(RobustMethod):
    """min_w max_g E r f(w, y) over ratios r ∝ exp g(y) with E r log r ≤ radius, in nats.

    It needs no gradient of the loss in the outcomes. Unlike `KL` it cannot single out a scenario, so its worst case is
    never above `KL`'s, and it carries over to new draws.
    family: "gaussian" takes g linear in each coordinate and its square, which is the ratio of two Gaussians that differ
        in their means and in the diagonals of their precisions. "network" adds a hidden layer. That layer is trained
        once, on the losses of the decision that the search starts from, and the output layer answers every decision.
    hidden: the width of that layer.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> found = gd.stress_test(problem, scenarios, decision=[0.0], method=gd.ParametricDRO(0.125, family="gaussian"))
    >>> found.divergence.round(decimals=3), bool(found.worst_case_loss > found.nominal_loss)
    (tensor([0.1250]), True)
    """

    _: KW_ONLY
    family: str = "network"
    hidden: Count = 16
    kind: ClassVar[str] = "parametric_dro"
    _search_limit: ClassVar[float] = 3.0
    complexity: ClassVar[int] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family not in ("network", "gaussian"):
            raise InputError(f"ParametricDRO's family must be 'network' or 'gaussian', got {self.family!r}.")

    def _features(self, batch: Batch, decision: Tensor) -> Callable[[Tensor], Tensor]:
        """From outcomes [B, N, D] to features [B, N, F]."""
        draws, size = batch.draws, batch.draws.scenarios.shape[2]

        def standard(outcomes: Tensor) -> Tensor:
            return (outcomes - draws.center) / draws.spread

        if self.family == "gaussian":
            return lambda outcomes: torch.cat([standard(outcomes), standard(outcomes).square()], 2)

        def hidden(layers: Tensor, outcomes: Tensor) -> Tensor:
            return torch.baddbmm(layers[:, size : size + 1], standard(outcomes) / size**0.5, layers[:, :size]).tanh()

        nominal, losses = probabilities(draws.scenarios, draws.weights), batch.problem.loss(decision, draws.scenarios)
        target = _centred(losses.nan_to_num()[..., None], nominal)
        target = target / target.std(1, correction=0, keepdim=True).clamp(min=tiny(target) ** 0.5)

        def misfit(layers: Tensor) -> Tensor:
            fitted = hidden(layers, draws.scenarios) @ layers[:, -1, :, None] / self.hidden
            return draws.mean(_centred(fitted - target, nominal).square()[..., 0])

        layers = draws.normal(size + 2, self.hidden)  # the weights, the biases, and an output layer to train them by
        mean, power = torch.zeros_like(layers), torch.zeros_like(layers)
        for step in range(1, _LAYER_STEPS + 1):
            gradient = value_and_gradient(misfit, layers)[1]
            layers = layers - _LAYER_RATE * adam_direction(gradient, gradient.square(), mean, power, step, (0.9, 0.95))
        return lambda outcomes: torch.cat([standard(outcomes), hidden(layers, outcomes)], 2)

    def adversary(self, batch: Batch) -> Oracle:
        if self.family == "network":  # the decision and its check would meet differently trained layers
            raise InputError("Under chance constraints, ParametricDRO needs family='gaussian'.")
        return _LearnedRatio.on(batch, self._features(batch, batch.nominal))

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        problem, draws, start = batch.problem, batch.draws, batch.first_decision
        check_scenarios_apart(problem, draws.scenarios, start)
        features = self._features(batch, start)
        adversary = _LearnedRatio.on(batch, features)
        reply = batch.best_against(adversary, _TOLERANCE)
        weights = adversary.worst(problem.loss(reply.decision, draws.scenarios), _THOROUGH_REFITS)
        measured = kl_divergence(wide(weights), wide(adversary.weights)).to(weights)
        divergence = torch.where(measured <= batch.radius + 1e-5, measured.minimum(batch.radius), measured)
        checks = exactly(divergence) | {"lower_bound": reply.lower}
        if draws.fresh is not None:
            ratios = (weights / adversary.weights).clamp(min=tiny(weights)).log()
            theta = _slopes(*map(wide, (adversary.features, ratios, weights))).to(weights)
            fresh = (features(draws.fresh.scenarios) @ theta)[..., 0].softmax(1)
            checks["fresh_divergence"] = torch.xlogy(fresh, fresh * fresh.shape[1]).sum(1)
            checks["fresh_loss"] = problem.expected_loss(reply.decision, draws.fresh.scenarios, fresh)
        return batch.solution(reply.decision, draws.scenarios, divergence, checks, weights=weights, status=reply.status)
