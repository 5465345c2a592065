"""Conditional GAS-DRO: the adversary is held by how well it still reconstructs the training pairs."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import AmbiguitySet
from gdro_dist.adversaries.families import Weights
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.errors import Count, InputError
from gdro_dist.core.tensors import as_floats, tiny
from gdro_dist.generators.draws import Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import check_slopes
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.solution import Solution


@dataclass
class _Reconstruction(AmbiguitySet):
    """J(θ) − J₀, where J is the mean squared reconstruction error with the posterior latents frozen."""

    pairs: tuple[Tensor, ...]  # latents [N, 1, L], encodings, outcomes [N, D], and each coordinate's weight [D]
    fitted: Tensor | float = 0.0  # [B], J₀

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        latents, encodings, outcomes, weights = self.pairs
        assert adversary.draws.generator is not None
        rebuilt = adversary.draws.generator.decode_shared(latents, encodings, adversary.parameters(theta))[:, :, 0]
        return ((rebuilt - outcomes).square() * weights).sum(2).mean(1) - self.fitted


@dataclass(frozen=True)
class GASDRO(GameMethod):
    """The worst decoder weights with J ≤ (1 + radius) · J₀.

    J is the reconstruction loss on the training pairs with the encoder frozen, and J₀ the nominal's.
    Reading the radius as slack is ours: J ≤ radius · J₀ would exclude the nominal model itself.
    pairs: how many training pairs, evenly spaced, J averages over. `Solution.divergence` is J / J₀ − 1.

    J says little about a context that is not among the pairs, so the adversary's gain there keeps growing
    with its steps. The budget is part of the method, and the usual status is `budget_exhausted`.

    samples, sampling: how many scenarios each context gets, and whether its latents are "random" or "sobol".
    tolerance: the solve ends when neither side can gain this share of the adversary's total gain.
    schedule: an `Algorithm1`, to take the paper's steps in place of ours.
    prove: True attacks every decision afresh and proves its bounds, and False none. By default only those in doubt are.

    >>> latents = torch.randn(50, 1)
    >>> pairs = latents, contexts[:50], contexts[:50] + 2 * latents + 0.5 * torch.randn(50, 1)
    >>> trained = gd.TorchGenerator(generator.module, 1, training_pairs=pairs)
    >>> bool(gd.solve(problem, trained, contexts[:1], method=gd.GASDRO(0.2)).divergence <= 0.2)
    True
    """

    _: KW_ONLY
    pairs: Count = 256
    budget: Any = 48
    kind: ClassVar[str] = "gas_dro"
    reads_training_pairs: ClassVar[bool] = True
    _search_limit: ClassVar[float] = 4.0
    _needs: ClassVar[Needs] = Needs(weights=True, support=True)

    def check_model(self, generator: TorchGenerator | None) -> None:
        if generator is None or generator.training_pairs is None:
            raise InputError(
                "GAS-DRO needs an explicit decoder and the pairs that it was trained on: a TorchGenerator "
                "with training_pairs. Use GDRO for a model that only gives samples."
            )

    @holds_constraints
    def solve(self, batch: Batch) -> Solution:
        generator = batch.draws.generator
        assert generator is not None and generator.training_pairs is not None
        check_slopes(batch)
        latents, contexts, outcomes = (as_floats(part, "training_pairs") for part in generator.training_pairs)
        rows = torch.linspace(0, len(outcomes) - 1, min(self.pairs, len(outcomes))).long()
        variance = (outcomes := outcomes.reshape(len(outcomes), -1)).var(0, correction=0)
        precision = 1 / (variance + 1e-4 * variance.mean()).clamp(min=tiny(variance) ** 0.5)
        like = generator.like
        weights = (precision / precision.mean()).to(like)  # each coordinate counts in standardized units
        pairs = latents[rows, None].to(like), generator.encode(contexts[rows]), outcomes[rows].to(like), weights
        adversary = batch.bound(Weights())
        error = _Reconstruction(batch.radius, pairs).measure(adversary, adversary.anchor, batch.draws.scenarios)
        fitted = error.clamp(min=tiny(like) ** 0.5)
        ball = _Reconstruction(batch.radius * fitted * (1 - 1e-4), pairs, fitted)
        attack = self.attack(batch, adversary, ball)
        slack = (attack.divergence.value / fitted).clamp(min=0)
        return attack.solution(batch, exactly(slack), slack)
