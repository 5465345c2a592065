"""Hedging a book with other assets, and a factor model of their returns.

An outcome is a day's returns [D], of which the first is the book's. A decision is the amounts [D − 1] of the other
assets that are sold against it. A fit is one row: the factors' volatilities [F], each asset's own [D], and the
loadings [F, D].
"""

import numpy as np
import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import tiny
from gdro_dist.problems.base import DecisionProblem


class Hedge(DecisionProblem):
    """The squared return of the hedged book, (y₀ − w · y₁..)². It couples all the assets."""

    convex = True

    def check_size(self, size: int) -> None:
        if size < 2:
            raise InputError("A hedge needs the book and at least one other asset.")

    def loss(self, decision: Tensor, outcomes: Tensor) -> Tensor:
        return (outcomes[..., 0] - (outcomes[..., 1:] @ decision[..., None].to(outcomes))[..., 0]).square()

    def starts(self, outcomes: Tensor) -> list[Tensor]:
        return [torch.zeros_like(outcomes[:, 0, 1:])]

    def exact_response(self, outcomes: Tensor, weights: Tensor | None = None) -> Tensor:
        """Least squares, by the normal equations in double precision."""
        rows = outcomes.double() if weights is None else outcomes.double() * weights.double().sqrt()[..., None]
        moments = rows.mT @ rows
        gram = moments[:, 1:, 1:]
        ridge = torch.diag_embed(1e-12 * gram.diagonal(dim1=1, dim2=2) + tiny(outcomes))
        return torch.linalg.solve(gram + ridge, moments[:, 1:, 0]).to(outcomes)

    def least_loss(self, best: Tensor, outcomes: Tensor, weights: Tensor | None) -> Tensor:
        return self.expected_loss(best, outcomes, weights) * (1 - 1e-4)


def fit_names(assets: list[str], factors: int) -> list[str]:
    names = [f"factor_{number + 1}" for number in range(factors)]
    volatilities = [f"volatility_{name}" for name in (*names, *assets)]
    return volatilities + [f"{asset}_on_{name}" for name in names for asset in assets]


def fitted(returns: np.ndarray, factors: int, loadings: np.ndarray | None = None) -> np.ndarray:
    """To returns [T, D]. Without known orthonormal `loadings` [F, D], they are the first principal components."""
    if loadings is None:
        loadings = np.linalg.svd(returns, full_matrices=False)[2][:factors]
    scores = returns @ loadings.T
    # The scores take up this share of each asset's own noise.
    leverage = np.square(loadings).sum(0).clip(max=0.9)
    own = np.square(returns - scores @ loadings).mean(0) / (1 - leverage)
    seen = np.square(scores).mean(0)
    common = np.maximum(seen - np.square(loadings) @ own, 0.01 * seen)
    return np.concatenate([np.sqrt(common), np.sqrt(own), loadings.ravel()])


class FactorReturns(nn.Module):
    """y = (z ⊙ σ) Λ + s ⊙ e, for the last fit of its context. The latents z are the factors; e is its own noise."""

    def forward(self, latent: Tensor, context: Tensor) -> Tensor:
        factors, fit = latent.shape[1], context[-1]
        assets = (len(fit) - factors) // (factors + 1)
        volatilities, own, loadings = fit.split([factors, assets, factors * assets])
        noise = torch.randn(len(latent), assets, dtype=latent.dtype, device=latent.device)
        return (latent * volatilities) @ loadings.view(factors, assets) + own * noise
