"""Feasible sets. Each is called on one decision [K], or on many [..., K], and returns the nearest feasible ones."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, require_positive
from gdro_dist.core.planes import onto_plane
from gdro_dist.core.precision import wide
from gdro_dist.core.tensors import as_floats, tiny
from gdro_dist.problems.mixed_integer import nearest_whole, tightened
from gdro_dist.problems.region import Region
from gdro_dist.tables.labels import aligned, as_pandas, is_pandas, names_in

_MOST_PLANES = 8  # each takes a pass of its own


class FeasibleSet(ABC):
    names: list[Any] | None = None  # of the coordinates, if any setting had them
    _per_coordinate: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def _match_names(self) -> None:
        """Put every setting in the order of the first that has names."""
        given = {setting: as_pandas(getattr(self, setting)) for setting in self._per_coordinate}
        names = max((names_in(values) or [] for values in given.values()), key=len, default=None) or None
        object.__setattr__(self, "names", names)
        for setting, values in given.items():
            object.__setattr__(self, setting, aligned(values, names, setting, "the set's other settings"))

    def reordered(self, order: list[int]) -> Self:
        dense = {setting: _dense(getattr(self, setting)) for setting in self._per_coordinate}
        return replace(self, **{name: np.asarray(value)[..., order] for name, value in dense.items() if np.ndim(value)})  # type: ignore[type-var]

    @abstractmethod
    def __call__(self, decision: Tensor) -> Tensor: ...

    @abstractmethod
    def region(self, shape: torch.Size) -> Region:
        """The set, for flattened decisions of this shape."""

    def nearest(self, decisions: Tensor) -> Tensor:
        """The projection of each of decisions [B, ...], whatever one decision's shape."""
        return self(decisions.flatten(1) if decisions.ndim > 1 else decisions[:, None]).view(decisions.shape)


def _numbers(values: Any, name: str, shape: torch.Size) -> np.ndarray:
    tensor = wide(as_floats(values, name).detach())
    try:
        return (tensor if tensor.numel() == shape.numel() else tensor.expand(shape)).flatten().numpy().copy()
    except RuntimeError:
        raise InputError(
            f"The set's {name} has shape {list(tensor.shape)}, but a decision has {list(shape)}. "
            "Give `initial` of the decision's shape."
        ) from None


def _dense(values: Any) -> Any:
    return values.toarray() if hasattr(values, "toarray") else values


def _check_mask(integer: Any) -> None:
    if np.asarray(integer).dtype != bool and not (np.isin(integer, (0, 1)).all() and np.size(integer) > 1):
        raise InputError(
            f"integer must be True, or a True or False for each entry, and not their indices; got {integer!r}."
        )


def _placed(feasible: FeasibleSet, name: str, like: Tensor, make: Callable[[], Iterable[Tensor]]) -> list[Tensor]:
    """Some of a set's numbers in the precision of `like`. They are sent to its device once."""
    placed, key = vars(feasible).setdefault("_placed", {}), (name, like.shape[1:], like.dtype, like.device)
    if key not in placed:
        with torch.inference_mode(False):
            placed[key] = [part.to(like) for part in make()]
    return placed[key]


def _shaped(feasible: FeasibleSet, name: str, decisions: Tensor) -> Tensor:
    """A set's setting, to broadcast against decisions [B, ...]."""
    values, shape = getattr(feasible, name), decisions.shape[1:]
    return _placed(feasible, name, decisions, lambda: [torch.from_numpy(_numbers(values, name, shape)).view(shape)])[0]


@dataclass(frozen=True)
class Box(FeasibleSet):
    """lower ≤ w ≤ upper, with scalars or one bound per coordinate.

    integer: True if every entry is a whole number, or a True or False for each.

    >>> gd.Box(0, [1, 5], integer=[False, True])(torch.tensor([3.0, 2.6]))
    tensor([1., 3.])
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    integer: Any = False

    _per_coordinate = ("lower", "upper", "integer")

    def __post_init__(self) -> None:
        self._match_names()
        if not (wide(as_floats(self.lower, "lower")) <= wide(as_floats(self.upper, "upper"))).all():
            raise InputError(f"A Box needs lower <= upper, got {self.lower!r} and {self.upper!r}.")
        _check_mask(self.integer)

    def __call__(self, decision: Tensor) -> Tensor:
        lower, upper = (as_floats(bound, "a bound").to(decision) for bound in (self.lower, self.upper))
        return self._rounded(decision, lower, upper, as_floats(self.integer, "integer").to(decision))

    def _rounded(self, decision: Tensor, lower: Tensor, upper: Tensor, whole: Tensor) -> Tensor:
        if self.integer is False:
            return decision.clamp(lower, upper)
        return torch.where(whole > 0, decision.round().clamp(lower.ceil(), upper.floor()), decision.clamp(lower, upper))

    def nearest(self, decisions: Tensor) -> Tensor:
        return self._rounded(decisions, *(_shaped(self, name, decisions) for name in ("lower", "upper", "integer")))

    def region(self, shape: torch.Size) -> Region:
        box = Region.box(_numbers(self.lower, "lower", shape), _numbers(self.upper, "upper", shape))
        return box.with_integers(_numbers(self.integer, "integer", shape) > 0)


@dataclass(frozen=True)
class Ball(FeasibleSet):
    """‖w − center‖ ≤ radius.

    >>> gd.Ball(5.0)(torch.tensor([6.0, 8.0]))
    tensor([3., 4.])
    """

    radius: float = 1.0
    center: Any = 0.0

    _per_coordinate = ("center",)

    def __post_init__(self) -> None:
        self._match_names()
        require_positive("A Ball's radius", self.radius)

    def __call__(self, decision: Tensor) -> Tensor:
        center = as_floats(self.center, "center").to(decision)
        return center + onto_ball(decision - center, self.radius)

    def nearest(self, decisions: Tensor) -> Tensor:
        center = _shaped(self, "center", decisions)
        return center + onto_ball((decisions - center).reshape(len(decisions), -1), self.radius).view(decisions.shape)

    def region(self, shape: torch.Size) -> Region:
        center = _numbers(self.center, "center", shape)

        def nearest(point: np.ndarray) -> np.ndarray:
            distance = np.linalg.norm(point - center)
            return point if distance <= self.radius else center + (point - center) * (self.radius / distance)

        return replace(Region.box(center - self.radius, center + self.radius), projection=nearest)


@dataclass(frozen=True)
class Simplex(FeasibleSet):
    """w ≥ 0 and Σ w = total.

    >>> gd.Simplex()(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        require_positive("A Simplex's total", self.total)

    def __call__(self, decision: Tensor) -> Tensor:
        centred = decision - decision.amax(-1, keepdim=True)  # so that a distant point loses no precision
        unit = decision.new_ones(decision.shape[-1])
        return (centred - simplex_threshold(centred, unit, self.total)).clamp(min=0)

    def region(self, shape: torch.Size) -> Region:
        ones = np.ones(shape.numel())
        return replace(Region.box(0 * ones, self.total * ones), sums=ones[None], totals=np.array([self.total]))


@dataclass(frozen=True, eq=False)
class Polytope(FeasibleSet):
    """A w ≤ b and A_eq w = b_eq, for group limits, budgets and storage. Each pair is optional.

    A and A_eq have a row per constraint and a column per entry of the flattened decision.
    integer: True if every entry is a whole number, or a True or False for each.

    >>> budget = gd.Polytope(A=[[1, 1], [-1, 0], [0, -1]], b=[10, 0, 0])
    >>> budget(torch.tensor([9.0, 5.0]))
    tensor([7., 3.])
    """

    A: Any = None
    b: Any = None
    A_eq: Any = None
    b_eq: Any = None
    integer: Any = False

    _per_coordinate = ("A", "A_eq", "integer")

    def __post_init__(self) -> None:
        for rows, name in ((self.A, "b"), (self.A_eq, "b_eq")):
            limits, row_names = getattr(self, name), list(rows.index) if is_pandas(rows) and rows.ndim == 2 else None
            if row_names and len(names_in(limits) or ()) > len(row_names):
                raise InputError(f"{name} has names that its matrix has no row for. Give a row for each.")
            object.__setattr__(self, name, aligned(limits, row_names, name, "its matrix's rows"))
        self._match_names()
        pairs = {name: self._pair(name, bound) for name, bound in (("A", "b"), ("A_eq", "b_eq"))}
        sizes = {pair[0].shape[1] for pair in pairs.values() if pair}
        if len(sizes) != 1:
            raise InputError("A Polytope needs A and b, or A_eq and b_eq, with one column per entry of the decision.")
        free = np.full(sizes.pop(), np.inf)
        region = Region.box(-free, free)
        region = region.with_rows(*pairs["A"]) if pairs["A"] else region
        region = region.with_sums(*pairs["A_eq"]) if pairs["A_eq"] else region
        if (region.lower > region.upper).any():
            raise InputError("No decision meets all the constraints. Check their signs and their limits.")
        _check_mask(self.integer)
        region = region.with_integers(_numbers(self.integer, "integer", torch.Size(free.shape)) > 0)
        region.nearest(np.zeros_like(free))  # refuses an empty set
        object.__setattr__(self, "_region", tightened(region) if region.steps.any() else region)

    def _pair(self, name: str, bound: str) -> tuple[np.ndarray, np.ndarray] | None:
        given = getattr(self, name), getattr(self, bound)
        if given[0] is None and given[1] is None:
            return None
        if given[0] is None or given[1] is None:
            raise InputError(f"A Polytope takes {name} and {bound} together. Give both.")
        rows = np.atleast_2d(wide(as_floats(_dense(given[0]), name).detach()).numpy()).copy()
        limits = wide(as_floats(given[1], bound).detach()).numpy().ravel()
        usable = np.isfinite(limits) | (limits > 0) & (bound == "b")
        if rows.ndim != 2 or len(limits) not in (1, len(rows)) or not (np.isfinite(rows).all() and usable.all()):
            raise InputError(
                f"{name} must be a finite matrix with a row for each entry of {bound}; got shapes "
                f"{list(rows.shape)} and {list(limits.shape)}."
            )
        return rows, np.broadcast_to(limits, len(rows)).copy()

    @property
    def size(self) -> int:
        return len(vars(self)["_region"].lower)

    def __call__(self, decision: Tensor) -> Tensor:
        region = self.region(decision.shape[-1:])
        nearest = functools.partial(nearest_whole, region) if region.steps.any() else region.nearest
        points = [nearest(point) for point in wide(decision.detach()).reshape(-1, self.size).numpy()]
        return torch.from_numpy(np.stack(points)).to(decision).view(decision.shape)

    def nearest(self, decisions: Tensor) -> Tensor:
        """A few rows that share no entry, such as a budget or the sums of groups, are projected onto all at once."""
        region = self.region(decisions.shape[1:])
        normals = np.vstack([region.rows, region.sums])
        if region.steps.any() or len(normals) > _MOST_PLANES or (np.count_nonzero(normals, axis=0) > 1).any():
            return super().nearest(decisions)
        parts = region.lower, region.upper, normals, np.append(region.limits, region.totals)
        lower, upper, planes, totals = _placed(self, "region", decisions, lambda: map(torch.from_numpy, parts))
        points = decisions.reshape(len(decisions), -1)
        nearest = points.clamp(lower, upper)
        for number, (normal, total) in enumerate(zip(planes, totals)):
            is_moved = normal != 0
            if number < len(region.rows):
                is_moved = is_moved & (nearest @ normal > total)[:, None]
            nearest = torch.where(is_moved, onto_plane(points, normal, total, lower, upper), nearest)
        return nearest.view(decisions.shape)

    def region(self, shape: torch.Size) -> Region:
        if shape.numel() != self.size:
            raise InputError(f"The Polytope has {self.size} columns, but a decision has shape {list(shape)}.")
        return vars(self)["_region"]


def onto_ball(vectors: Tensor, radius: float | Tensor) -> Tensor:
    """Vectors [..., K] shortened to at most `radius`."""
    return vectors * (radius / vectors.norm(dim=-1, keepdim=True).clamp(min=tiny(vectors))).clamp(max=1)


def simplex_threshold(points: Tensor, sizes: Tensor, total: float) -> Tensor:
    """t [..., 1] with Σ_j sizes_j · max(points_j − t · sizes_j, 0) = total, for points [..., K]."""
    order = (points / sizes).argsort(-1, descending=True)
    used = (points * sizes).gather(-1, order).cumsum(-1)
    return ((used - total) / sizes[order].square().cumsum(-1)).amax(-1, keepdim=True)
