"""Problems whose decisions are found for a whole batch at once, by projected descent in units that they know."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.descent import minimize, value_and_gradient
from gdro_dist.problems.search import BestResponse
from gdro_dist.tensors import flat, per_row, tiny

_SETTLED = 1e-3  # of the loss


class BatchedProblem(DecisionProblem):
    cheap_response = False  # `best_response` is exact, and costs about as much as one gradient
    decision_steps = 2  # steps of the decision in each round of the primal-dual loop
    negligible = 0.0  # a share of the loss that is never progress, however little the adversary has gained

    @abstractmethod
    def decision_scale(self, outcomes: Tensor, radius: Tensor | None = None) -> Tensor:
        """How far a coordinate may have to move: from a start, or in answer to an adversary of `radius`."""

    def resumed(self, nominal: Tensor) -> Tensor | None:
        """What this method decided on a nearly equal problem, if it did, in the basin of `nominal` [B, ...]."""
        return None

    def per_decision(self, scale: Tensor) -> Tensor | float:
        """A ball's scale [B, 1, D], as a factor on the decision's reach."""
        return 1.0

    def pool(self, squares: Tensor) -> Tensor:
        """Average over the coordinates that `project` couples.

        Those must share one step size, or projected descent settles in the wrong place.
        """
        return per_row(flat(squares).mean(1), squares).expand_as(squares)

    def is_stationary(self, objective: Callable[[Tensor], Tensor], decision: Tensor, scale: Tensor) -> Tensor:
        """[B]: no projected gradient step, long or short, gains a thousandth of the loss."""
        value, gradient = value_and_gradient(objective, decision)
        direction = scale * gradient / per_row(flat(gradient).norm(dim=1).clamp(min=tiny(value)), gradient)
        tried = [objective(self.project(decision - share * direction)) for share in (0.3, 0.1, 0.03, 0.01, 0.003)]
        return value - torch.stack(tried).amin(0) <= _SETTLED * value.abs()

    def reply(self, outcomes: Tensor, weights: Tensor | None, start: Tensor) -> BestResponse:
        def objective(decision: Tensor) -> Tensor:
            return self.expected_loss(decision, outcomes, weights)

        scale = self.decision_scale(outcomes)
        decision = minimize(objective, start, self, scale)[0]
        return BestResponse.of(decision, self.is_stationary(objective, decision, scale))
