"""The support that a torch or SciPy distribution declares."""

import contextlib
import contextvars
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from gdro_dist.core.progress import assigned
from gdro_dist.core.support import Support

_laws = contextvars.ContextVar[list[Any] | None]("laws", default=None)


class Either(list[Any]):
    """The laws of a mixture's members, with None for one that declares nothing."""


def laws_drawn() -> contextlib.AbstractContextManager[list[Any]]:
    """The distributions whose samples a model gave as its outcomes inside the block."""
    return assigned(_laws, [])


def note_law(law: Any) -> None:
    if (laws := _laws.get()) is not None:
        laws.append(law)


def _of_torch(law: Distribution) -> tuple[Any, Any, int]:
    try:
        declared: Any = law.support
    except NotImplementedError:
        declared = constraints.real
    while hasattr(declared, "base_constraint"):
        declared = declared.base_constraint
    if declared in (constraints.simplex, constraints.one_hot) or isinstance(declared, constraints.multinomial):
        return 0.0, np.inf, law.event_shape[-1]
    if declared is constraints.boolean:
        return 0.0, 1.0, 0
    return getattr(declared, "lower_bound", -np.inf), getattr(declared, "upper_bound", np.inf), 0


def _of_scipy(law: Any, size: int) -> tuple[Any, Any, int]:
    if type(law).__name__ in ("dirichlet_frozen", "multinomial_frozen"):
        return 0.0, np.inf, size
    lower, upper = law.support() if hasattr(law, "support") else (-np.inf, np.inf)
    return lower, upper, 0


def _laid_out(bound: Any, law: Any, like: Tensor, endless: float) -> Tensor:
    """A bound as [D]. One that differs from draw to draw, or between a mixture's parts, bounds nothing."""
    bound = torch.as_tensor(bound).detach().to(like)
    shape = law.batch_shape + law.event_shape if isinstance(law, Distribution) else like.shape
    try:
        rows = bound.expand(shape).reshape(-1, len(like))
    except RuntimeError:
        return torch.full_like(like, endless)
    return torch.where((rows == rows[0]).all(0), rows[0], endless)


def _declared(law: Any, like: Tensor) -> tuple[Tensor, Tensor, int]:
    """The floor and the ceiling, each like one outcome [D], and the length of the runs that have a fixed sum, or 0."""
    if isinstance(law, Either):
        floors, ceilings, runs = zip(*(_declared(member, like) for member in law))
        return torch.stack(floors).amin(0), torch.stack(ceilings).amax(0), runs[0] if len(set(runs)) == 1 else 0
    lower, upper, run = -np.inf, np.inf, 0
    if isinstance(law, Distribution):
        lower, upper, run = _of_torch(law)
    elif type(law).__module__.startswith("scipy."):
        lower, upper, run = _of_scipy(law, len(like))
    return _laid_out(lower, law, like, -np.inf), _laid_out(upper, law, like, np.inf), run


def declared_support(laws: Iterable[Any], scenarios: Tensor) -> Support:
    """Of each context's law, or None, for their scenarios [B, M, D]."""
    laws, (count, _, size) = list(laws), scenarios.shape
    if all(law is None for law in laws):
        return Support()
    floors, ceilings, runs = zip(*map(functools.partial(_declared, like=scenarios[0, 0]), laws))
    groups = None
    if (run := min(runs)) and not size % run:
        groups = torch.eye(size // run).repeat_interleave(run, 1).to(scenarios).expand(count, -1, -1)
    return Support(torch.stack(floors)[:, None], torch.stack(ceilings)[:, None], groups=groups)
