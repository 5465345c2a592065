"""The base classes of methods."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.core.errors import Count, InputError, check_settings
from gdro_dist.core.memory import contexts_that_fit, in_parts
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.draws import Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.methods.constrained import judged
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import unconstrained
from gdro_dist.solver.audit import audited
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution, joined, merge, reorder
from gdro_dist.solver.tolerance import EXACT, ROUGH, Tolerance
from gdro_dist.transport.divergence import MAX_POINTS

_FEWEST_SETS = 4  # of fresh draws. They halve the standard error of a mean over the solve's own


class RadiusRule(ABC):
    """A radius that depends on the context, as `calibrate` may choose."""

    @abstractmethod
    def radii_for(self, batch: Batch) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A way to decide. A subclass is a frozen dataclass whose fields are its settings, and writes `solve`.

    samples: scenarios drawn per context (ready scenarios are all used).
    sampling: "random" or "sobol" latents, for a TorchGenerator.

    >>> class Largest(gd.Method):
    ...     def solve(self, batch):
    ...         return batch.solution(batch.draws.scenarios.amax(1))
    >>> gd.solve(problem, torch.tensor([[[1.0], [5.0]]]), method=Largest()).decision
    tensor([[5.]])
    """

    samples: Count = 128
    sampling: str = "random"
    kind: ClassVar[str]  # its name in a config
    complexity: ClassVar[int] = 3  # of equally good methods, `gdro tune` recommends the lowest
    sees_truth: ClassVar[bool] = False
    has_adversary: ClassVar[bool] = True
    trains_a_generator: ClassVar[bool] = False
    reads_training_pairs: ClassVar[bool] = False
    starts_rough: ClassVar[bool] = False  # `batch.nominal` is only a start to it, and need not be the optimum
    _needs: ClassVar[Needs] = Needs()
    _working_clouds: ClassVar[int] = 64  # about the most memory that a solve holds, in clouds of single precision

    def __post_init__(self) -> None:
        check_settings(self)
        if self.samples > MAX_POINTS:
            raise InputError(f"samples may be at most {MAX_POINTS}, got {self.samples}.")
        if self.sampling not in ("random", "sobol"):
            raise InputError(f"sampling must be 'random' or 'sobol', got {self.sampling!r}.")

    @property
    def spends_its_budget(self) -> bool:
        """Whether it is meant to run until its steps are used up."""
        return getattr(self, "schedule", None) is not None or getattr(self, "kind", "") in ("gas_dro", "diffusion_dro")

    @property
    def _is_built_in(self) -> bool:
        """Whether its `solve` is one of this package's, which asks no more of a batch than it declares."""
        return hasattr(type(self).solve, "holds_constraints")

    @property
    def nominal_tolerance(self) -> Tolerance:
        """A user's subclass may read `batch.nominal` in a `solve` of its own, so it gets the optimum."""
        return ROUGH if self.starts_rough and self._is_built_in else EXACT

    @property
    def _audit_sets(self) -> int:
        return _FEWEST_SETS

    def needs(self, is_audited: bool = True) -> Needs:
        """A `solve` of the user's own may read `draws.generator`, so it gets the weights."""
        needs = self._needs if self._is_built_in else Needs(weights=True, support=True)
        return needs | Needs(fresh=self._audit_sets * is_audited)

    @property
    def takes_thinned_draws(self) -> bool:
        """Whether it can solve on weighted scenarios that have no latents."""
        return not self._needs.weights and getattr(self, "schedule", None) is None

    def radii(self, count: int) -> Tensor:
        return torch.zeros(count)

    def check_model(self, generator: TorchGenerator | None) -> None:  # noqa: B027
        """Raise InputError if this method cannot work on this generator; None is a model that only samples."""

    @abstractmethod
    def solve(self, batch: Batch) -> Solution:
        """Decide for a batch, and return `batch.solution(decision, ...)`. A RobustMethod's radii are all positive."""

    def _solve_each_basin(self, batch: Batch) -> Solution:
        """The robust optimum need not lie in the nominal one's basin, so solve from each and keep the best."""
        count, basins = batch.basins.shape[:2]
        if basins == 1 or batch.fixed is not None or not self.has_adversary:
            return self.solve(batch)
        rows = torch.arange(count, device=batch.basins.device)
        copies = batch.take(rows.repeat_interleave(basins))
        solved = self.solve(dataclasses.replace(copies, basins=batch.basins.flatten(0, 1)[:, None]))
        best = solved.worst_case_loss.nan_to_num(nan=math.inf).view(count, basins).argmin(1)
        return reorder(solved, rows * basins + best)

    def _solve_constrained(self, batch: Batch) -> Solution:
        """A method with no adversary for the constraints decides as it likes, and is judged under the nominal law."""
        inherited = (vars(base).get("solve") for base in type(self).__mro__)
        holding: Any = next((solve for solve in inherited if hasattr(solve, "holds_constraints")), None)
        if holding is None:
            batch = batch if batch.fixed is not None else batch.finished()
            return judged(self.solve_batch(dataclasses.replace(batch, problem=unconstrained(batch.problem))), batch)
        if holding is type(self).solve or (isinstance(self, RobustMethod) and not (batch.radius > 0).all()):
            return holding(self, batch)
        solution = self.solve(batch.finished())
        return solution if solution.slack is not None else judged(solution, batch)

    def solve_batch(self, batch: Batch) -> Solution:
        """Radius 0 is the nominal problem, whatever the method."""
        self.check_model(batch.draws.generator)
        if isinstance(rule := getattr(self, "radius", None), RadiusRule):
            radii = rule.radii_for(batch.finished()).to(batch.radius)
            return dataclasses.replace(self, radius=0.0).solve_batch(dataclasses.replace(batch, radius=radii))  # type: ignore[call-arg]
        robust = (batch.radius > 0) | (not isinstance(self, RobustMethod))
        with torch.no_grad():
            if batch.problem.constraints:
                return self._solve_constrained(batch)
            batch = batch if self.nominal_tolerance.is_rough else batch.finished()
            if robust.all():
                return self._solve_each_basin(batch)
            if not robust.any():
                return batch.nominal_solution()
            return merge(robust, self._solve_each_basin(batch.take(robust)), batch.take(~robust).nominal_solution())

    def _audited_solution(self, batch: Batch) -> Solution:
        solution = self.solve_batch(batch)
        if batch.decisions_only:
            return solution
        radius = batch.radius if solution.radius is None else solution.radius
        plain = dataclasses.replace(batch, problem=unconstrained(batch.problem), radius=radius, decisions_only=True)
        with torch.no_grad():
            return audited(plain, solution, self._audit_sets, self.solve if self._is_built_in else None)

    def answer(self, batch: Batch) -> Solution:
        """What a user gets: `solve_batch` and its audit, for as many contexts at a time as fit in memory."""
        cloud, count = batch.draws.scenarios[0], len(batch.radius)
        clouds = self._working_clouds + 4 * len(batch.draws.audit_sets(self._audit_sets))
        size = contexts_that_fit(clouds * 4 * cloud.numel(), cloud.device)

        def part(rows: slice) -> Solution:
            return self._audited_solution(batch if rows == slice(0, count) else batch.take(rows))

        parts = in_parts(part, count, size)
        return parts[0] if len(parts) == 1 else joined(parts)


@dataclass(frozen=True)
class RobustMethod(Method):
    """A method with a radius, which `gdro tune` can calibrate. At radius 0 it is the nominal method.

    radius: one number, or one per context. Only `calibrate` does without.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".

    >>> class Padded(gd.RobustMethod):
    ...     def solve(self, batch):
    ...         return batch.solution(batch.nominal + batch.radius[:, None])
    >>> gd.solve(problem, torch.full((1, 4, 1), 20.0), method=Padded(radius=3.0)).decision
    tensor([[23.]])
    """

    radius: Any = None
    squared_radius: ClassVar[bool] = True  # the decision moves about as its root
    greatest_radius: ClassVar[float] = math.inf  # that a calibration may try
    _search_limit: ClassVar[float | None] = None  # of a radius without units

    def __post_init__(self) -> None:
        super().__post_init__()
        radius = as_floats(0.0 if self.radius is None or isinstance(self.radius, RadiusRule) else self.radius, "radius")
        if radius.ndim > 1 or not (radius.isfinite() & (radius >= 0)).all():
            raise InputError(f"radius must be a finite number of at least 0, or one per context; got {self.radius!r}.")

    def radii(self, count: int) -> Tensor:
        if self.radius is None:
            raise InputError(f"{type(self).__name__} has no radius. Give one, or choose it with gd.calibrate.")
        return per_context("radius", 0.0 if isinstance(self.radius, RadiusRule) else self.radius, count)

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        """Where a search should end, given the model's mean squared error and its own variance."""
        return self._search_limit or max(error, variance) / 2


def per_context(name: str, values: Any, count: int) -> Tensor:
    tensor = as_floats(values, name).detach()
    if tensor.numel() not in (1, count):
        raise InputError(f"{name} has {tensor.numel()} entries for {count} contexts. Give one, or one per context.")
    return tensor.expand(count)
