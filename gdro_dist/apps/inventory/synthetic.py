"""The paper's synthetic demand: a smooth bulk, and a tail that only rare contexts can switch on."""

import numpy as np
from scipy.special import ndtri

PRODUCTS, CONTEXT_SIZE = 20, 5
TAIL_PROBABILITY, TAIL_SHIFT, NOISE = 0.10, (2.0, 0.0), 0.15
DEMAND_OFFSET, DEMAND_SCALE = 10.0, 5.0

# The paper gives the form but not these. They were fixed once, before any robust method ran, so that
# the oracle is near the paper's (cost 423 and 514, order 25.1 and 28.4 on frequent and rare contexts).
_LEVEL, _FACTOR_STD, _TAIL_STD, _RARE_DRIFT = 1.18, 1.20, 1.17, 0.09


class Simulator:
    """Y_j = 10 + 5 softplus(b_j + r_j·x + β_j h₁ + γ_j h₂ + a_j sin(v_j·h) + ε_j), h | x ~ N(Ax, Σ)."""

    def __init__(self) -> None:
        rng = np.random.default_rng(2026)

        def grouped(mean: float, between: float, within: float, *shape: int) -> np.ndarray:
            groups = rng.normal(0, between, (4, *shape))
            return mean + np.repeat(groups - groups.mean(0), 5, 0) + rng.normal(0, within, (PRODUCTS, *shape))

        direction = rng.normal(size=CONTEXT_SIZE)
        self.direction = direction / np.linalg.norm(direction)
        loadings = rng.normal(0, 0.25, (2, CONTEXT_SIZE))
        self.loadings = loadings - np.outer(loadings @ self.direction - [_RARE_DRIFT, 0], self.direction)
        self.level, self.slopes = grouped(_LEVEL, 0.3, 0.1), grouped(0, 0.12, 0.05, CONTEXT_SIZE)
        self.factors = np.stack([grouped(1.0, 0.2, 0.08), grouped(0, 0.5, 0.1)])
        self.wiggle, self.frequency = grouped(0.3, 0.08, 0.03), grouped(0, 0.8, 0.2, 2)
        self.underage, self.overage = rng.uniform(15, 25, PRODUCTS), rng.uniform(1, 3, PRODUCTS)
        self.threshold = float(ndtri(0.9))

    def set_threshold(self, training_contexts: np.ndarray) -> None:
        self.threshold = float(np.quantile(training_contexts @ self.direction, 0.9))

    def is_rare(self, contexts: np.ndarray) -> np.ndarray:
        return contexts @ self.direction > self.threshold

    def sample(self, contexts: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """True demands [B, count, 20] for contexts [B, 5]."""
        shape = (len(contexts), count)
        tail = ((rng.random(shape) < TAIL_PROBABILITY) & self.is_rare(contexts)[:, None])[..., None]
        spread = np.where(tail, _TAIL_STD, _FACTOR_STD)
        factor = (contexts @ self.loadings.T)[:, None] + tail * TAIL_SHIFT + spread * rng.normal(size=(*shape, 2))
        score = self.level + (contexts @ self.slopes.T)[:, None] + factor @ self.factors
        score += self.wiggle * np.sin(factor @ self.frequency.T) + NOISE * rng.standard_normal(score.shape)
        softplus = np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score)))
        return (DEMAND_OFFSET + DEMAND_SCALE * softplus).astype(np.float32)
