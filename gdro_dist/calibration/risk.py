"""Risk scores: (problem, contexts, nominal scenarios [B, M, D], nominal decision) -> [B].

A score never sees the outcome of the context that it scores. A user's own has the same signature, and is
named by import path.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gdro_dist.calibration.rules import AnyRule, Rule
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import flat
from gdro_dist.generators.draws import Draws
from gdro_dist.methods.base import RadiusRule
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.solver.batch import Batch

_LARGEST_CONTEXT = 64
Score = Callable[[DecisionProblem, Tensor, Tensor, Tensor], Tensor]


def nominal_cost(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    return problem.expected_loss(decision, scenarios)


def spread(problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
    return scenarios.var(1, correction=0).sum(1).sqrt()


@dataclass(frozen=True)
class Undercoverage:
    """Predicts by how many of its own standard deviations the generator falls short of the outcome.

    A ridge regression, fitted on training outcomes. It reads the context, or if that is large, the cloud's
    level and spread.
    """

    center: Tensor | None = None
    coefficients: Tensor | None = None

    @staticmethod
    def _features(contexts: Tensor | None, scenarios: Tensor) -> Tensor:
        if contexts is not None and contexts[0].numel() <= _LARGEST_CONTEXT:
            return flat(contexts).double().cpu()
        return torch.stack([scenarios.mean((1, 2)), scenarios.std(1, correction=0).mean(1)], 1).double().cpu()

    @classmethod
    def example(cls, draws: Draws, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """The features [B, F], and the shortfalls [B] that they should predict."""
        shortfalls = (outcomes - draws.center[:, 0].cpu()).mean(1) / draws.spread.mean((1, 2)).cpu()
        return cls._features(draws.contexts, draws.scenarios), shortfalls.double()

    @classmethod
    def fitted(cls, examples: Iterable[tuple[Tensor, Tensor]]) -> "Undercoverage":
        features, target = map(torch.cat, zip(*examples))
        features, target = features[target.isfinite()], target[target.isfinite()]
        center, scale = features.mean(0), features.std(0, correction=0).clamp(min=1e-12)
        standard = (features - center) / scale
        gram = standard.T @ standard + (0.05 * len(standard) + len(scale)) * torch.eye(len(scale))
        return cls(center, torch.linalg.solve(gram, standard.T @ target) / scale)

    def __call__(self, problem: DecisionProblem, contexts: Tensor, scenarios: Tensor, decision: Tensor) -> Tensor:
        assert self.center is not None and self.coefficients is not None
        return (self._features(contexts, scenarios) - self.center) @ self.coefficients


SCORES: dict[str, Score] = {"undercoverage": Undercoverage(), "nominal_cost": nominal_cost, "spread": spread}


@dataclass(frozen=True)
class AdaptiveRadius(RadiusRule):
    """A radius that rises with a context's risk score, as its rule says."""

    rule: AnyRule
    score: Score
    is_tracked: bool = False  # it was chosen for a tracked model

    def __str__(self) -> str:
        return f"{self.rule.low:g} to {self.rule.high:g}" if isinstance(self.rule, Rule) else str(self.rule.parameters)

    def radii_for(self, batch: Batch) -> Tensor:
        return torch.from_numpy(self.rule.radii(risk_of(self.score, batch)))


class TrackedRadius(float):
    """One that was chosen for a tracked model, so that `solve` can warn that it does not track."""

    is_tracked = True


def risk_of(score: Score, batch: Batch) -> np.ndarray:
    """[B], for a batch whose nominal problem is solved."""
    with torch.no_grad():
        scores = score(batch.problem, batch.draws.contexts, batch.draws.scenarios, batch.nominal)  # type: ignore[arg-type]
    scores = torch.as_tensor(scores).double().cpu()
    if scores.shape != batch.radius.shape or not scores.isfinite().all():
        raise InputError(f"risk.score must give one finite number per context, got shape {list(scores.shape)}.")
    return scores.numpy()
