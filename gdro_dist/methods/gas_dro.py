"""Conditional GAS-DRO: the adversary is held by how well it still reconstructs the training pairs."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.families import Weights
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.errors import InputError, require_count
from gdro_dist.core.tensors import as_floats, tiny
from gdro_dist.generators.draws import Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.methods.adversarial import GameMethod
from gdro_dist.methods.constrained import holds_constraints
from gdro_dist.methods.shapes import check_slopes
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch, exactly
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True)
class _Pairs:
    latents: Tensor  # [N, 1, L]
    encodings: Tensor  # [N, ...]
    outcomes: Tensor  # [N, D]
    weights: Tensor  # [D], of mean 1: each coordinate counts in standardized units

    def error(self, adversary: BoundFamily, theta: Tensor) -> Tensor:
        """J(θ) [B], the mean squared reconstruction error with the posterior latents frozen."""
        generator = adversary.draws.generator
        assert generator is not None
        rebuilt = generator.decode_shared(self.latents, self.encodings, adversary.parameters(theta))[:, :, 0]
        return ((rebuilt - self.outcomes).square() * self.weights).sum(2).mean(1)


@dataclass
class _Reconstruction(Constraint):
    pairs: _Pairs
    fitted: Tensor  # [B], J₀

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return self.pairs.error(adversary, theta) - self.fitted


@dataclass(frozen=True)
class GASDRO(GameMethod):
    """The worst decoder weights with J ≤ (1 + radius) · J₀.

    J is the reconstruction loss on the training pairs with the encoder frozen, and J₀ the nominal's.
    Reading the radius as slack is ours: J ≤ radius · J₀ would exclude the nominal model itself.
    pairs: how many training pairs, evenly spaced, J averages over. `Solution.divergence` is J / J₀ − 1.

    J says little about a context that is not among the pairs, so the adversary's gain there keeps growing
    with its steps. The budget is part of the method, and the usual status is `budget_exhausted`.

    >>> latents = torch.randn(50, 1)
    >>> pairs = latents, contexts[:50], contexts[:50] + 2 * latents + 0.5 * torch.randn(50, 1)
    >>> trained = gd.TorchGenerator(generator.module, 1, training_pairs=pairs)
    >>> bool(gd.solve(problem, trained, contexts[:1], method=gd.GASDRO(0.2)).divergence <= 0.2)
    True
    """

    _: KW_ONLY
    pairs: int = 256
    budget: Any = 48
    kind: ClassVar[str] = "gas_dro"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("pairs", self.pairs)

    def _generator_needs(self) -> Needs:
        return Needs.WEIGHTS

    def check_model(self, generator: TorchGenerator | None) -> None:
        if generator is None or generator.training_pairs is None:
            raise InputError(
                "GAS-DRO needs an explicit decoder and the pairs that it was trained on: a TorchGenerator "
                "with training_pairs. Use GDRO for a model that only gives samples."
            )

    def largest_radius(self, problem: DecisionProblem, error: float, variance: float) -> float:
        return 4.0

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
        pairs = _Pairs(
            latents[rows, None].to(like),
            generator.encode(contexts[rows]),
            outcomes[rows].to(like),
            (precision / precision.mean()).to(like),
        )
        adversary = BoundFamily.build(Weights(), batch.draws, batch.problem)
        fitted = pairs.error(adversary, adversary.anchor).clamp(min=tiny(like) ** 0.5)
        ball = _Reconstruction(batch.radius * fitted * (1 - 1e-4), pairs, fitted)
        found = self.attack(batch, adversary, ball)
        slack = (found.divergence.value / fitted).clamp(min=0)
        return found.solution(batch, exactly(slack), slack)
