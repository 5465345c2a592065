"""Diffusion DRO: the last steps of a denoiser, fine-tuned within a budget on its denoising loss."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.families import Weights
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.errors import Count, InputError
from gdro_dist.core.tensors import tiny
from gdro_dist.core.vectorize import Vectorized
from gdro_dist.generators.diffusion import DiffusionGenerator
from gdro_dist.generators.draws import Needs
from gdro_dist.generators.freezing import swapped
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import check_slopes
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.solution import Solution

_MOVE_PER_SLACK = 0.25  # of the cloud's variance. The ascent sizes its steps by a limit in squared outcome units


@dataclass
class _Denoising(AmbiguitySet):
    """(J / J₀ − 1) · unit, with the draws of the noise held fixed."""

    clean: Tensor  # [B, N, D]
    contexts: Tensor  # [B, N, ...]
    noise: Tensor  # [B, K, N, D]
    unit: Tensor
    fitted: Tensor  # J₀

    def error(self, adversary: BoundFamily, theta: Tensor) -> Tensor:
        chain = adversary.draws.generator.module  # type: ignore[union-attr]

        def error_under(weights: dict[str, Tensor], *inputs: Tensor) -> Tensor:
            with swapped(chain, weights):
                return chain.denoising_error(*inputs)  # type: ignore[operator]

        return Vectorized(error_under, None)(adversary.parameters(theta), self.clean, self.contexts, self.noise)

    def anchored(self, adversary: BoundFamily) -> "_Denoising":
        return replace(self, fitted=self.error(adversary, adversary.anchor).clamp(min=tiny(self.unit) ** 0.5))

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return (self.error(adversary, theta) / self.fitted - 1) * self.unit


@dataclass(frozen=True)
class DiffusionDRO(GameMethod):
    """The worst denoiser weights with J ≤ (1 + radius) · J₀, used in a `DiffusionGenerator`'s last steps only.

    J is the denoising loss over those steps, and J₀ the nominal model's. It is measured on the generator's `data`, or
    without any, on the context's own nominal samples. `Solution.divergence` is J / J₀ − 1, and `fresh_divergence` is
    the same with other noise. The loss must have a gradient in the outcomes.
    pairs: how many samples J averages over. Each is given a draw of the noise and its mirror image.
    layers: the denoiser's layers that may move. By default all do, and each context has a copy of them.
    budget: the most ascent steps. The ball is wide, so as for `GASDRO` the usual status is `budget_exhausted`.
    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an `Algorithm1`, to take the paper's steps in place of ours.
    prove: True attacks every decision afresh and proves its bounds, and False none. By default only those in doubt are.

    >>> class Offset(torch.nn.Module):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.offset = torch.nn.Parameter(torch.zeros(1))
    ...     def forward(self, x, t):
    ...         return (1 - 0.8 ** (t[:, None] + 1)).sqrt() * x - self.offset
    >>> model = gd.DiffusionGenerator(Offset(), torch.full((20,), 0.2), shape=1)
    >>> found = gd.stress_test(problem, model, decision=[0.0], method=gd.DiffusionDRO(0.1))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 0.1)
    (True, True)
    """

    _: KW_ONLY
    pairs: Count = 128
    layers: Sequence[str] | None = None
    budget: Any = 96
    kind: ClassVar[str] = "diffusion_dro"
    reads_training_pairs: ClassVar[bool] = True
    _search_limit: ClassVar[float] = 1.0
    _needs: ClassVar[Needs] = Needs(weights=True, support=True)

    def check_model(self, generator: TorchGenerator | None) -> None:
        if not isinstance(generator, DiffusionGenerator):
            raise InputError(
                "DiffusionDRO needs a denoiser: a gd.DiffusionGenerator, or generator.kind: diffusion. "
                "Use GDRO or FlowDRO for another model."
            )

    def _balls(self, batch: Batch, adversary: BoundFamily) -> list[_Denoising]:
        """The one that holds the adversary, and one with fresh noise."""
        draws, generator = adversary.draws, adversary.draws.generator
        assert isinstance(generator, DiffusionGenerator) and draws.latents is not None and draws.encodings is not None
        chain, count = generator.chain, len(draws.latents)
        if generator.data is None:
            samples = []
            for latents, encoding, seed in zip(draws.latents, draws.encodings, draws.seeds.tolist()):
                with global_seed(seed):
                    samples.append(chain.clean(latents, encoding)[: self.pairs])
            clean = torch.stack(samples)
            contexts = draws.encodings[:, None].expand(-1, clean.shape[1], *draws.encodings.shape[1:])
        else:
            rows = torch.linspace(0, len(generator.data[1]) - 1, min(self.pairs, len(generator.data[1]))).long()
            parts = (part[rows].to(draws.latents) for part in generator.data)
            contexts, clean = (part.expand(count, *part.shape) for part in parts)
        noises = draws.normal(2 * chain.tuned * clean.shape[1], chain.size).view(count, 2, chain.tuned, -1, chain.size)
        unit = _MOVE_PER_SLACK * draws.spread.square().sum((1, 2))
        twice = torch.cat([clean, clean], 1), torch.cat([contexts, contexts], 1)
        limit = batch.radius * unit * (1 - 1e-4)
        mirrored = (torch.cat([noise, -noise], 2) for noise in noises.unbind(1))
        return [_Denoising(limit, *twice, noise, unit, unit).anchored(adversary) for noise in mirrored]

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        check_slopes(batch)
        adversary = batch.bound(Weights(self.layers))
        ball, fresh_ball = self._balls(batch, adversary)
        attack = self.attack(batch, adversary, ball)
        theta, slack = attack.end.theta, (attack.divergence.value / ball.unit).clamp(min=0)
        checks = exactly(slack)
        checks["fresh_divergence"] = fresh_ball.measure(adversary, theta, attack.scenarios) / ball.unit
        return attack.solution(batch, checks, slack)
