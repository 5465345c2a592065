"""One context of a problem as a function of a flat vector, in double precision: the bridge to `optimize`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gdro_dist.optimize.objective import Objective, Sample
from gdro_dist.precision import wide
from gdro_dist.vectorize import Vectorized

Weigh = Callable[[np.ndarray], np.ndarray]  # the scenarios' losses [N] -> their probabilities [N]
_PROBED_SCENARIOS, _PROBED_VALUES = 96, 4_000_000


class Expectation(Objective):
    """Σ_i p_i f(w, y_i) over a cloud [N, D]. With `weigh`, p is the adversary's answer to the losses."""

    def __init__(
        self,
        loss: Callable[[Tensor, Tensor], Tensor],
        shape: torch.Size,
        cloud: Tensor,
        weights: Tensor | None = None,
        weigh: Weigh | None = None,
    ) -> None:
        self.loss, self.shape, self.cloud, self.weigh = loss, shape, wide(cloud), weigh
        self.weights = np.full(len(cloud), 1 / len(cloud)) if weights is None else wide(weights).numpy()
        possible = torch.from_numpy(np.flatnonzero(self.weights > 0))
        few = self.cloud[possible[:: -(-len(possible) // max(_PROBED_SCENARIOS, min(2 * shape.numel(), 256)))]]
        self._few, self._many = few, Vectorized(lambda decision: loss(decision, few), None)

    def decision(self, point: np.ndarray) -> Tensor:
        return torch.from_numpy(point.copy()).view(self.shape)

    def against(self, point: np.ndarray, cloud: Tensor, weights: np.ndarray, weigh: Weigh | None = None) -> Sample:
        with torch.enable_grad():
            decision = self.decision(point).requires_grad_()
            losses = self.loss(decision, cloud)
        values = losses.detach().numpy()
        if not np.isfinite(values).all():
            return Sample(np.nan, np.zeros_like(point), 0.0)
        deviations = values - weights @ values
        spread = float(np.sqrt(weights @ np.square(deviations)))
        weights = weights if weigh is None else weigh(values)
        gradient = torch.autograd.grad(losses, decision, torch.from_numpy(weights))[0]
        return Sample(float(weights @ values), gradient.numpy().ravel(), spread)

    def sample(self, point: np.ndarray, bar: float = np.inf) -> Sample:
        return self.against(point, self.cloud, self.weights, self.weigh)

    def responses(self, points: np.ndarray) -> np.ndarray:
        decisions = torch.from_numpy(np.ascontiguousarray(points)).view(-1, *self.shape)
        with torch.no_grad():
            if len(points) == 1:
                return self.loss(decisions[0].clone(), self._few)[None].numpy()
            parts = decisions.split(max(1, _PROBED_VALUES // self._few.numel()))
            return torch.cat([self._many(part) for part in parts]).numpy()
