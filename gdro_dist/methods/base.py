"""What methods share: their settings, the batch they get, and how they report."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.errors import InputError, require_count
from gdro_dist.generators.sampler import Draws, TorchGenerator
from gdro_dist.methods.solution import Certificate, Solution, Status
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.tensors import as_floats, flat, join_rows, take_rows
from gdro_dist.transport.divergence import MAX_POINTS


@dataclass(frozen=True)
class Batch:
    """Contexts that are solved together."""

    problem: DecisionProblem
    draws: Draws
    radius: Tensor  # [B]
    basins: Tensor  # [B, K, ...], the local optima against the nominal scenarios, best first
    budget: Tensor | None = None  # [B], the most ascent steps, in place of the method's own
    fixed: Tensor | None = None  # [B, ...], a decision to attack and leave unchanged

    @property
    def nominal(self) -> Tensor:
        return self.basins[:, 0]

    def take(self, index: Any) -> "Batch":
        return take_rows(self, index)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """samples: scenarios drawn per context (ready scenarios are all used).
    sampling: "random" or "sobol" latents, for a TorchGenerator.
    """

    samples: int = 128
    sampling: str = "random"
    uses_fresh_draws: ClassVar[bool] = False
    has_adversary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("samples", self.samples)
        if self.samples > MAX_POINTS:
            raise InputError(f"samples may be at most {MAX_POINTS}, got {self.samples}.")
        if self.sampling not in ("random", "sobol"):
            raise InputError(f"sampling must be 'random' or 'sobol', got {self.sampling!r}.")

    def radii(self, count: int) -> Tensor:
        return torch.zeros(count)

    def check_model(self, generator: TorchGenerator | None) -> None:  # noqa: B027
        """Raise InputError if this method cannot work on this generator; None is a model that only samples."""

    @abstractmethod
    def _solve(self, batch: Batch, memory: dict[str, Any]) -> Solution:
        """Solve a batch whose radii are all positive. `memory` carries warm starts to the next radius."""

    def _solve_each_basin(self, batch: Batch, memory: dict[str, Any]) -> Solution:
        """The robust optimum need not lie in the nominal one's basin, so solve from each and keep the best."""
        count, basins = batch.basins.shape[:2]
        if basins == 1 or batch.fixed is not None or not self.has_adversary:
            return self._solve(batch, memory)
        rows = torch.arange(count, device=batch.basins.device)
        spread = dataclasses.replace(
            batch.take(rows.repeat_interleave(basins)), basins=batch.basins.flatten(0, 1)[:, None]
        )
        found = self._solve(spread, memory)
        return reorder(
            found, rows * basins + found.worst_case_loss.nan_to_num(nan=math.inf).view(count, basins).argmin(1)
        )

    def solve_batch(self, batch: Batch, memory: dict[str, Any] | None = None) -> Solution:
        """Radius 0 is the nominal problem, whatever the method."""
        self.check_model(batch.draws.generator)
        robust = batch.radius > 0
        with torch.no_grad():
            if robust.all():
                return self._solve_each_basin(batch, {} if memory is None else memory)
            if not robust.any():
                return nominal_solution(batch)
            return merge(robust, self._solve_each_basin(batch.take(robust), {}), nominal_solution(batch.take(~robust)))


@dataclass(frozen=True)
class RobustMethod(Method):
    """radius: one number, or one per context."""

    radius: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        radius = as_floats(self.radius, "radius")
        if radius.ndim > 1 or not (radius.isfinite() & (radius >= 0)).all():
            raise InputError(f"radius must be a finite number of at least 0, or one per context; got {self.radius!r}.")

    def radii(self, count: int) -> Tensor:
        return per_context("radius", self.radius, count)

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        """Where a search should end, given the model's mean squared error and its own variance."""
        return max(error, variance) / 2


def per_context(name: str, values: Any, count: int) -> Tensor:
    tensor = as_floats(values, name).detach()
    if tensor.numel() not in (1, count):
        raise InputError(f"{name} has {tensor.numel()} entries for {count} contexts. Give one, or one per context.")
    return tensor.expand(count)


def reorder(solution: Solution, order: Tensor) -> Solution:
    return dataclasses.replace(
        take_rows(solution, order),
        status=tuple(solution.status[row] for row in order.tolist()),
        certificate=take_rows(solution.certificate, order),
    )


def merge(mask: Tensor, where_true: Solution, where_false: Solution) -> Solution:
    """The solutions of batch.take(mask) and batch.take(~mask), back in the batch's order."""
    return reorder(join_rows([where_true, where_false]), torch.cat([mask.nonzero(), (~mask).nonzero()])[:, 0].argsort())


def nominal_solution(batch: Batch, decision: Tensor | None = None) -> Solution:
    if decision is None:
        decision = batch.nominal if batch.fixed is None else batch.fixed
    zero = torch.zeros_like(batch.radius)
    return make_solution(batch, decision, batch.draws.scenarios, zero, exactly(zero))


def exactly(divergence: Tensor) -> dict[str, Tensor]:
    """The certificate of a divergence that is computed without error."""
    return {"divergence_lower": divergence, "divergence_upper": divergence}


def make_solution(
    batch: Batch,
    decision: Tensor,
    scenarios: Tensor,
    divergence: Tensor,
    checks: dict[str, Tensor] | None = None,
    *,
    weights: Tensor | None = None,
    worst_case_loss: Tensor | None = None,
    status: tuple[Status, ...] | None = None,
    steps: Tensor | None = None,
) -> Solution:
    """A Solution with its losses filled in; `checks` are the Certificate's entries that are known."""
    count, samples, _ = scenarios.shape
    if worst_case_loss is None:
        worst_case_loss = batch.problem.expected_loss(decision, scenarios, weights)
    finite = (worst_case_loss.isfinite() & flat(decision).isfinite().all(1)).tolist()
    status = status or (Status.CONVERGED,) * count
    unknown = {field.name: scenarios.new_full((count,), math.nan) for field in dataclasses.fields(Certificate)}
    return Solution(
        decision=decision,
        nominal_scenarios=batch.draws.scenarios,
        scenarios=scenarios,
        weights=scenarios.new_full((count, samples), 1 / samples) if weights is None else weights,
        worst_case_loss=worst_case_loss,
        nominal_loss=batch.problem.expected_loss(decision, batch.draws.scenarios),
        divergence=divergence,
        status=tuple(state if ok else Status.NON_FINITE for state, ok in zip(status, finite)),
        steps=torch.zeros(count, dtype=torch.long, device=scenarios.device) if steps is None else steps,
        certificate=Certificate(**(unknown | (checks or {}))),
    )
