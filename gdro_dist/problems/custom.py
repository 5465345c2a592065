"""A problem made from a user's own loss."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice, require_count, require_positive
from gdro_dist.core.precision import Matching, wide
from gdro_dist.core.tensors import as_floats
from gdro_dist.core.vectorize import Vectorized
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.feasible import Box, FeasibleSet, Polytope
from gdro_dist.problems.region import Region
from gdro_dist.tables.labels import aligned, by_name, positions

REMEDY = "Write it with torch operations: no NumPy, .item(), .detach(), comparisons or rounding."


def _for_each_scenario(loss: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A loss that ignores the outcomes may return one number."""

    def expanded(decision: Tensor, outcomes: Tensor, *context: Any) -> Tensor:
        value = loss(decision, outcomes, *context)
        return value.expand(len(outcomes)) if isinstance(value, Tensor) and value.numel() == 1 else value

    return expanded


class Problem(DecisionProblem):
    """min_w E loss(w, Y) over a feasible set. No unit or offset of the outcomes, loss or decision matters.

    loss: (decision [K], outcomes [M, D]) -> [M], in torch; a third argument receives the context.
    feasible: a Box, Ball, Simplex or Polytope; None is unconstrained. It may also be a function that gives the
        nearest feasible decision, but nothing can be proved about such a set, so there is then no lower bound.
    initial: a decision to start from, which also sets its shape. The default is zeros, shaped like an outcome.
    scale: not needed, since the search measures the decision's units itself.
    convex: the loss is convex in the decision, which enables the lower bound of the certificate.
    lipschitz: the loss's Lipschitz constant in the outcome, which enables the upper bound.
    outcome_floor, outcome_ceiling: limits, for all coordinates or for each, that no adversary will cross.
    steps: the search's budget. It may evaluate the loss max(4, K / 2) times per step.
    constraints: a list of `Chance` constraints. The loss may then ignore the outcomes, and return one number.
    time_limit: the seconds that one context's whole numbers may take. After that, the best decision found is
        returned with its gap, as `budget_exhausted`.
    delay: how many more decisions are made before one decision's outcome is known. Tracking respects it.

    >>> median = gd.Problem(lambda w, y: (y - w).abs().sum(1), gd.Box(0, 100), convex=True)
    >>> gd.solve(median, [[[1.0], [7.0], [50.0]]], method=gd.Nominal()).decision.round(decimals=2)
    tensor([[7.]], dtype=torch.float64)
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        feasible: Callable[[Tensor], Tensor] | None = None,
        *,
        initial: Any = None,
        scale: float | None = None,
        convex: bool = False,
        lipschitz: float | None = None,
        outcome_floor: Any = None,
        outcome_ceiling: Any = None,
        steps: int = 300,
        constraints: Sequence[Any] = (),
        time_limit: float = 60.0,
        delay: int = 0,
    ) -> None:
        if not callable(loss) or not (feasible is None or callable(feasible)):
            raise InputError("Problem takes a loss function, and a Box, Ball, Simplex, Polytope or projection.")
        for name, value in (("scale", scale), ("lipschitz", lipschitz)):
            if value is not None:
                require_positive(name, value)
        require_count("steps", steps)
        require_count("delay", delay, 0)
        require_positive("time_limit", time_limit)
        if not isinstance(constraints, list | tuple) or not all(hasattr(limit, "excess_of") for limit in constraints):
            raise InputError("constraints must be a list of gd.Chance. Linear constraints belong in a gd.Polytope.")
        self.constraints, self.time_limit, self.delay = tuple(constraints), time_limit, delay
        parameters = inspect.signature(loss.forward if isinstance(loss, torch.nn.Module) else loss).parameters
        required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
        self._takes_context, self._whole_contexts = len(required) == 3, False
        self._may_take_context = len(required) == 2 and list(parameters)[2:3] in (["context"], ["ctx"])
        reads_contexts = self._takes_context or self._may_take_context
        self.ignores_contexts = not reads_contexts and all(chance.ignores_contexts for chance in constraints)
        self._loss = Matching(_for_each_scenario(loss) if constraints else loss)
        self._named_initial = initial if by_name(initial)[0] else None
        initial = aligned(initial, getattr(feasible, "names", None), "initial", "the bounds")
        self._batched = Vectorized(self._loss, None)
        self._feasible = feasible or Box()
        self._projection = Matching(self._feasible, lead=0)
        self._initial = None if initial is None else wide(as_floats(initial, "initial").detach()).clone()
        if initial is None and isinstance(feasible, Polytope):
            self._initial = torch.zeros(feasible.size, dtype=torch.float64)
        self._lipschitz, self.convex, self.descent_steps = lipschitz, convex, steps
        self.outcome_floor, self.outcome_ceiling = outcome_floor, outcome_ceiling

    def _shaped(self, outcomes: Tensor) -> Tensor:
        shape = self.outcome_shape
        return outcomes if shape is None else outcomes.reshape(*outcomes.shape[:-1], *shape)

    def _contexts(self, like: Tensor) -> list[Any]:
        """The loss's third argument for each context, in a list that is empty if it takes none."""
        is_given = self.contexts is not None or self.records is not None
        if not (self._takes_context or (self._may_take_context and is_given)):
            return []
        if self.records is not None:
            return [self.records.for_loss(like)]
        if self.contexts is None:
            raise InputError("The loss takes a context as its third argument. Pass contexts to solve().")
        return [self.contexts.to(like.device, torch.long if self._whole_contexts else like.dtype)]

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        arguments = decision, self._shaped(outcomes), *self._contexts(outcomes)
        if len(decision) == 1 or (len(arguments) > 2 and self.records is not None):
            return torch.stack([self._loss(*row) for row in zip(*arguments)]).to(outcomes.dtype)
        return self._batched(*arguments).to(outcomes.dtype)

    def project(self, decision: Tensor) -> Tensor:
        if isinstance(self._feasible, FeasibleSet):
            return self._feasible.nearest(decision)
        rows = [as_floats(self._projection(row.clone()), "The projection's result") for row in decision]
        if rows[0].shape != decision.shape[1:]:
            raise InputError(f"The projection must return a decision of the shape it got, {list(decision.shape[1:])}.")
        return torch.stack(rows).to(decision)

    def region(self, start: Tensor) -> Region | None:
        return self._feasible.region(start.shape) if isinstance(self._feasible, FeasibleSet) else None

    def _start(self, shape: Any) -> Tensor:
        initial = torch.zeros(shape, dtype=torch.float64) if self._initial is None else self._initial
        start = self.project(initial[None])[0]
        return start if start.isfinite().all() else self.project(initial[None] + 1)[0]  # w / w.sum() at 0

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        start = self._start(self.outcome_shape or outcomes.shape[2:]).to(outcomes)
        return [start.expand(len(outcomes), *start.shape).clone()]

    def guess(self, outcomes: Tensor) -> Tensor | None:
        """The mean outcomes, if the user gave no `initial`: the decision is then shaped like an outcome."""
        if self._initial is not None:
            return None
        return self.project(outcomes.mean(1).unflatten(1, self.outcome_shape or outcomes.shape[2:]))

    def first_gradients(self, decision: Tensor, cloud: Tensor) -> tuple[Tensor | None, ...]:
        """In the decision and in the outcomes, for the first context; None where the loss has none."""
        decision, cloud = wide(decision).clone().requires_grad_(), wide(cloud).clone().requires_grad_()
        context = [part[0] for part in self._contexts(cloud)]
        try:
            losses = self._loss(decision, self._shaped(cloud), *context)
        except (RuntimeError, IndexError) as error:
            whole = self.contexts is not None and context and (self.contexts == self.contexts.long()).all()
            if whole and not self._whole_contexts and "ind" in str(error).lower():  # the context is an index
                self._whole_contexts = True
                return self.first_gradients(decision.detach(), cloud.detach())
            shapes = f"a decision {list(decision.shape)} (`initial` sets this) and outcomes"
            advice = REMEDY if "grad" in str(error) else f"It got {shapes} {list(self._shaped(cloud).shape)}."
            raise InputError(f"The loss failed: {error} {advice}") from error
        if not isinstance(losses, Tensor) or not losses.requires_grad:
            raise InputError(f"The loss has no gradient. {REMEDY}")
        if losses.shape != cloud.shape[:1]:
            raise InputError(
                f"The loss must return one value per scenario, shape [{len(cloud)}]; got "
                f"{list(losses.shape)}. Sum over an outcome's coordinates, and do not average over scenarios."
            )
        return torch.autograd.grad(losses.sum(), (decision, cloud), allow_unused=True)

    def check(self, outcomes: Tensor) -> None:
        start = self.starts(wide(outcomes[:1]))[0][0]
        with torch.enable_grad():
            if self.first_gradients(start, outcomes[0])[0] is None:
                raise InputError(f"The loss has no gradient in the decision. {REMEDY}")

    def aligned(self, columns: list[Any] | None) -> tuple["Problem", list[Any] | None]:
        """A named set and a named `initial` follow the outcomes' order, if they are for the same things."""
        feasible = self._feasible
        names = getattr(feasible, "names", None) or by_name(self._named_initial)[0]
        if not (names and columns and set(map(str, names)) & set(map(str, columns))):
            return self, columns
        twin, order = copy.copy(self), positions(columns, names, "The decision's names", "the scenarios")
        if isinstance(feasible, Polytope) and len(names) > len(order):
            places = dict(zip(sorted(order), order))
            order = [places.get(place, place) for place in range(len(names))]
            others = ", ".join(str(name) for place, name in enumerate(names) if place not in places)
            notice(f"The scenarios have no {others}, so the decision has those as further entries, where they stand.")
        if isinstance(feasible, FeasibleSet) and feasible.names:
            twin._feasible = feasible.reordered(order)
        twin._initial = None if self._initial is None else self._initial[order]
        return twin, columns

    def evaluate(self, decision: Tensor, outcomes: Tensor) -> dict[str, Tensor]:
        """With constraints, also each one's realized `excess`, and whether that is a `violation`."""
        columns = super().evaluate(decision, outcomes)
        for number, chance in enumerate(self.constraints):
            excess, mark = chance.excess_of(self).loss(decision, outcomes), f"_{number + 1}" if number else ""
            columns |= {f"violation{mark}": (excess > 0).to(excess), f"excess{mark}": excess}
        return columns

    def lipschitz(self, outcomes: Tensor, scale: Tensor | None = None) -> Tensor | None:
        if self._lipschitz is None:
            return None
        return self._lipschitz * (torch.ones_like(outcomes[:, 0, 0]) if scale is None else scale.amax((1, 2)))
