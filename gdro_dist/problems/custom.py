"""A problem made from a user's own loss."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_count, require_positive
from gdro_dist.problems.base import DecisionProblem, relative_reach
from gdro_dist.problems.feasible import Ball, Box, Simplex
from gdro_dist.tensors import as_floats, per_row
from gdro_dist.vectorize import Vectorized


class Problem(DecisionProblem):
    """min_w E loss(w, Y) over a feasible set.

    loss: (decision [K], outcomes [M, D]) -> [M], in torch; a third argument receives the context.
    feasible: a Box, Ball or Simplex, or a function that projects one decision [K]. None is unconstrained.
    initial: a decision to start from, which also sets its shape. The default is D zeros.
    scale: how far the best decision may lie from `initial`. The default is the feasible set's size, or
        the outcomes' magnitude if it has none.
    convex: the loss is convex in the decision, which enables the lower bound of the certificate.
    lipschitz: the loss's Lipschitz constant in the outcome, which enables the upper bound.
    outcome_floor: the least possible outcome, which no adversary will cross.
    steps: the number of descent steps in a best response.
    """

    decision_steps = 5

    def __init__(
        self,
        loss: Callable[..., Tensor],
        feasible: Callable[[Tensor], Tensor] | None = None,
        *,
        initial: Any = None,
        scale: float | None = None,
        convex: bool = False,
        lipschitz: float | None = None,
        outcome_floor: float | None = None,
        steps: int = 300,
    ) -> None:
        if not callable(loss) or not (feasible is None or callable(feasible)):
            raise InputError("Problem takes a loss function, and a Box, Ball, Simplex or projection function.")
        for name, value in (("scale", scale), ("lipschitz", lipschitz)):
            if value is not None:
                require_positive(name, value)
        require_count("steps", steps)
        parameters = inspect.signature(loss.forward if isinstance(loss, torch.nn.Module) else loss).parameters
        required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        self._takes_context = len(required) == 3
        self._loss = Vectorized(loss, "The loss")
        self._feasible = feasible or Box()
        self._projection = Vectorized(self._feasible, "The projection")
        self._initial = None if initial is None else as_floats(initial, "initial").detach()
        self._scale, self._lipschitz = scale, lipschitz
        self.convex, self.outcome_floor, self.descent_steps = convex, outcome_floor, steps

    def _arguments(self, decision: Tensor, outcomes: Tensor) -> tuple[Tensor, ...]:
        if not self._takes_context:
            return decision, outcomes
        if self.contexts is None:
            raise InputError("The loss takes a context as its third argument. Pass contexts to solve().")
        return decision, outcomes, self.contexts.to(outcomes)

    def check(self, outcomes: Tensor) -> None:
        start = self._unprojected_start(outcomes)
        if self.project(start).shape != start.shape:
            raise InputError(f"The projection must return a decision of the shape it got, {list(start.shape[1:])}.")
        rows = self._arguments(self.project(start), outcomes)
        decision, cloud, *context = (row[0].detach().clone() for row in rows)
        remedy = "Write it with torch operations: no NumPy, .item(), .detach() or rounding."
        with torch.enable_grad():
            try:
                losses = self._loss.function(decision.requires_grad_(), cloud.requires_grad_(), *context)
            except RuntimeError as error:
                shapes = f"a decision {list(decision.shape)} (`initial` sets this) and outcomes {list(cloud.shape)}"
                advice = remedy if "grad" in str(error) else f"It got {shapes}."
                raise InputError(f"The loss failed: {error} {advice}") from error
            if not isinstance(losses, Tensor) or not losses.requires_grad:
                raise InputError(f"The loss has no gradient. {remedy}")
            if losses.shape != cloud.shape[:1]:
                raise InputError(
                    f"The loss must return one value per scenario, shape [{len(cloud)}]; got "
                    f"{list(losses.shape)}. Sum over an outcome's coordinates, and do not average over scenarios."
                )
            gradients = torch.autograd.grad(losses.sum(), (decision, cloud), allow_unused=True)
        for name, gradient in zip(("decision", "outcomes"), gradients):
            if gradient is None:
                raise InputError(f"The loss has no gradient in the {name}. {remedy}")

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return self._loss(*self._arguments(decision, outcomes)).to(outcomes.dtype)

    def project(self, decision: Tensor) -> Tensor:
        if isinstance(self._feasible, Box):
            return self._feasible(decision)
        if isinstance(self._feasible, Ball | Simplex):
            return self._feasible(decision.reshape(len(decision), -1)).view_as(decision)
        return self._projection(decision)

    def pool(self, squares: Tensor) -> Tensor:
        return squares if isinstance(self._feasible, Box) else super().pool(squares)

    def _unprojected_start(self, outcomes: Tensor) -> Tensor:
        start = torch.zeros(outcomes.shape[-1]) if self._initial is None else self._initial
        return start.to(outcomes).expand(len(outcomes), *start.shape).clone()

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        return [self.project(self._unprojected_start(outcomes))]

    def decision_scale(self, outcomes: Tensor, radius: Tensor | None = None) -> Tensor:
        start = self.starts(outcomes)[0]
        scale = torch.full_like(start, self._scale) if self._scale else self._size_of_set(start, outcomes)
        return scale if radius is None else scale * per_row(relative_reach(outcomes, radius), start) / 2

    def _size_of_set(self, start: Tensor, outcomes: Tensor) -> Tensor:
        """The feasible set's width, seen by projecting distant points; where it has none, the outcomes' size."""
        magnitude = per_row(outcomes.abs().amax((1, 2)), start).expand_as(start)
        far = 1e4 * (1 + magnitude + start.abs())
        signs = 1 - 2 * (torch.arange(start[0].numel()).view_as(start[0]) % 2).to(start)
        widths = [(self.project(start + far * s) - self.project(start - far * s)).abs() for s in (signs, 1)]
        width = self.pool(torch.maximum(*widths).square()).sqrt()
        return torch.where(width < 1e-2 * far, width, magnitude)

    def lipschitz(self, outcomes: Tensor) -> float | None:
        return self._lipschitz
