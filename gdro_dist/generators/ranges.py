"""A module's range, measured by driving its layers' outputs, its latents and its skewed noise to extremes.

Whatever follows the last layer, such as a sigmoid, an exponential or a clamp, then shows its limits. Each probe has
other signs and lengths. So an output that is unbounded never has the same extreme twice, and a limit is an extreme that
two probes reach. Nothing is inferred from where ordinary draws happen to lie, except that they must lie inside.
"""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from gdro_dist.core.support import Support
from gdro_dist.generators.declared import declared_support, laws_drawn
from gdro_dist.generators.module import MISMATCHES, TorchGenerator
from gdro_dist.generators.seeds import global_seed

_LAYERS = (nn.Linear, nn.Bilinear, nn.Embedding, nn.modules.conv._ConvNd)
# The long probes saturate a slow tail, and the shorter ones leave an exponential's result valid as a parameter.
_LENGTHS = (10.0,) * 8 + (60.0,) * 20 + (1e9,) * 20
_LATENTS = 4  # in each probe
_PERIOD = 1021  # of a probe's pattern. It is prime, so that the rows of a layer's output differ
_MOST_CALLS = 10_000  # of the layers in one probe: a loop that waits for them to settle would never end
_SAME = 1e-5  # two values agree within this share of their size and the cloud's spread
_WRAPPED = -(2.0**63)  # what a count that overflows turns into
_BOUNDED_NOISE: dict[str, Callable[[Tensor], Tensor]] = {
    "_standard_gamma": torch.relu,
    "exponential_": torch.relu,
    "_sample_dirichlet": lambda logits: logits.softmax(-1),
}


@functools.cache
def _patterns() -> Tensor:
    """[probes, _PERIOD]: random signs, at half to all of each probe's length."""
    uniform = torch.rand(len(_LENGTHS), _PERIOD, generator=torch.Generator().manual_seed(0)) - 0.5
    return (uniform + uniform.sign() / 2) * torch.tensor(_LENGTHS)[:, None]


@contextlib.contextmanager
def _driven(layers: list[nn.Module], pattern: Tensor) -> Iterator[None]:
    calls = itertools.count(1)

    def drive(layer: nn.Module, inputs: object, output: Tensor) -> Tensor:
        if (call := next(calls)) > _MOST_CALLS:
            raise RuntimeError("The module did not finish.")
        return _filled(pattern, output.shape, call).to(output.dtype)

    with contextlib.ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(drive))
        yield


class _DrivenNoise(TorchFunctionMode):
    """Noise with a limit of its own never comes near it by chance, as in `Gamma(5, 1).rsample()`."""

    def __init__(self, pattern: Tensor) -> None:
        super().__init__()
        self.pattern = pattern

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        drawn = func(*args, **(kwargs or {}))
        if (onto_its_range := _BOUNDED_NOISE.get(getattr(func, "__name__", ""))) is None:
            return drawn
        return drawn.copy_(onto_its_range(_filled(self.pattern, drawn.shape, 0)))


def _filled(pattern: Tensor, shape: torch.Size, call: int) -> Tensor:
    places = torch.arange(shape.numel(), device=pattern.device) + call * _PERIOD // 7
    return pattern.index_select(0, places % _PERIOD).view(shape)


def _probed(generator: TorchGenerator, layers: list[nn.Module], encodings: Tensor, size: int) -> Tensor:
    """Outcomes [B, probes, _LATENTS, D]. They are NaN where the module refuses a probe."""
    patterns = _patterns().to(generator.like)

    def probe(pattern: Tensor, encoding: Tensor) -> Tensor:
        latents = _filled(pattern, torch.Size([_LATENTS, generator.latent_dim]), 0)
        with _driven(layers, pattern):
            return generator.outcomes_of(latents, encoding).reshape(_LATENTS, size)

    def probe_or_nan(pattern: Tensor, encoding: Tensor) -> Tensor:
        try:
            with _DrivenNoise(pattern) if generator.is_noisy else contextlib.nullcontext():
                return probe(pattern, encoding)
        except (*MISMATCHES, OverflowError):
            return patterns.new_full((_LATENTS, size), torch.nan)

    if generator.is_batched:
        with contextlib.suppress(*MISMATCHES):
            return torch.vmap(torch.vmap(probe, (0, None)), (None, 0))(patterns, encodings)
    rows = []
    for encoding in encodings:
        with global_seed(0):
            rows.append(torch.stack([probe_or_nan(pattern, encoding) for pattern in patterns]))
    return torch.stack(rows)


def _ceiling(probed: Tensor, spread: Tensor) -> Tensor:
    """[B, 1, D]: the highest value, where two probes reach it, and otherwise ∞."""
    highest, second = probed.nan_to_num(-torch.inf, torch.inf, -torch.inf).amax(2).topk(2, 1).values.split(1, 1)
    return torch.where(highest - second <= _SAME * (second.abs() + spread), highest, torch.inf)


def _groups(probed: Tensor, members: Tensor) -> Tensor | None:
    """[B, G, D]: the runs of `members` [B, 1, D] whose sum no probe changes, as after a softmax."""
    sums = torch.where(members, probed.flatten(1, 2), 0.0).cumsum(2)
    highest = sums.nan_to_num(-torch.inf, torch.inf).amax(1, keepdim=True)
    lowest = sums.nan_to_num(torch.inf, torch.inf).amin(1, keepdim=True)
    ends_a_run = members & ((highest - lowest).abs() <= _SAME * lowest.abs()) & lowest.isfinite()
    runs_after = ends_a_run.flip(2).cumsum(2).flip(2) * members
    if not (count := int(runs_after.max())):
        return None
    return (runs_after == torch.arange(1, count + 1, device=probed.device)[:, None]).to(probed.dtype)


def measured_range(generator: TorchGenerator, encodings: Tensor, spread: Tensor) -> Support:
    """For each of the contexts `encodings` [B, ...], whose draws have this `spread` [B, 1, D]."""
    layers: list[nn.Module] = [layer for layer in generator.module.modules() if isinstance(layer, _LAYERS)]
    probed = _probed(generator, layers, encodings, spread.shape[2])
    probed = probed.masked_fill(probed == _WRAPPED, torch.nan)
    floor, ceiling = -_ceiling(-probed, spread), _ceiling(probed, spread)

    # An output that no layer can move from 0 is masked off. Any other constant is a point forecast, which may be wrong.
    varies = floor < ceiling
    is_measured = varies | ((floor == 0) & bool(layers))
    floor, ceiling = torch.where(is_measured, floor, -torch.inf), torch.where(is_measured, ceiling, torch.inf)
    return Support(floor, ceiling, groups=_groups(probed, varies & floor.isfinite()))


def range_of(
    generator: TorchGenerator, latents: Tensor, encodings: Tensor, scenarios: Tensor, spread: Tensor
) -> Support:
    """A mixture's is the least box that holds all its members'."""
    ranges = (_range_of_one(*part, scenarios, spread) for part in generator.parts(latents, encodings))
    return functools.reduce(operator.or_, ranges)


def _range_of_one(
    generator: TorchGenerator, latents: Tensor, encodings: Tensor, scenarios: Tensor, spread: Tensor
) -> Support:
    """The measured range, within the support of any distribution that the module returns."""
    measured = measured_range(generator.last_stage(), encodings, spread)
    if not generator.returns_a_law:
        return measured
    with laws_drawn() as laws, global_seed(0):
        for few, encoding in zip(latents[:, :_LATENTS], encodings):
            generator.outcomes_of(few, encoding)
    return declared_support(laws, scenarios) & measured


def confirmed(support: Support, scenarios: Tensor, spread: Tensor) -> Support:
    """Without the limits that the model's own scenarios [B, M, D] refute, and with None for a side that has none."""
    if support.floor is None or support.ceiling is None:
        return support

    def side(limit: Tensor, sign: int) -> Tensor | None:
        if not limit.isfinite().any():
            return None
        beyond = (sign * (scenarios - limit)).clamp(min=0).sum(1, keepdim=True)
        return torch.where(beyond <= _SAME * (limit.abs() + spread), limit, sign * torch.inf)

    return Support(side(support.floor, -1), side(support.ceiling, 1), groups=support.groups)
