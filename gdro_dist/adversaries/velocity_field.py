"""FlowDRO's family."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from gdro_dist.adversaries.families import Family, Layer
from gdro_dist.core.errors import Count, check_settings
from gdro_dist.generators.draws import Draws


@dataclass(frozen=True)
class VelocityField(Family):
    """One Euler step of a neural velocity field: a piecewise linear function of each coordinate, and a hidden layer.

    It starts at the nominal samples. A coordinate that the model holds constant is spread by noise.
    """

    hidden: Count = 32
    KNOTS: ClassVar[Tensor] = torch.arange(-2, 2.5, 0.5)  # in standard deviations: each ramp rises from one to the next

    def __post_init__(self) -> None:
        check_settings(self)

    def prepare(self, draws: Draws) -> Draws:
        """Its features [B, D, M, F] are each standardized coordinate and its ramps. Noise stands in for a constant."""
        standard = (draws.scenarios - draws.center) / draws.spread
        if draws.is_point is not None and draws.is_point.any():
            standard = torch.where(draws.is_point, draws.normal(*standard.shape[1:]), standard)
        standard = standard.mT[..., None]
        ramps = (2 * (standard - self.KNOTS.to(standard))).clamp(0, 1)
        return replace(draws, features=torch.cat([standard, ramps], 3))

    def tie_order(self, draws: Draws) -> Tensor:
        return draws.normal(*draws.scenarios.shape[1:]).sigmoid()

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        count, _, size = draws.scenarios.shape
        first, zeros = draws.normal(size + 1, self.hidden), draws.scenarios.new_zeros
        hidden = {"first": first[:, 1:].mT / size**0.5, "bias": first[:, 0], "last": zeros(count, size, self.hidden)}
        return {"shift": zeros(count, size), "bends": zeros(count, size, 1 + len(self.KNOTS)), **hidden}

    def _features(self, draws: Draws) -> Tensor:
        return self.prepare(draws).features if draws.features is None else draws.features

    def _hidden(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        return torch.baddbmm(parameters["bias"][..., None], parameters["first"], self._features(draws)[..., 0]).tanh()

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        bent = (parameters["bends"][:, :, None] @ self._features(draws).mT)[:, :, 0] + parameters["shift"][..., None]
        moves = torch.baddbmm(bent, parameters["last"], self._hidden(parameters, draws))
        return torch.addcmul(draws.scenarios, draws.unit, moves.mT)

    def linear_parts(self, draws: Draws) -> list[Layer]:
        features, hidden = self._features(draws), self._hidden(self.initial(draws), draws)
        first = Layer("first", "bias", features[..., 0].mT[:, None])
        return [Layer("bends", "shift", features), first, Layer("last", None, hidden.mT[:, None])]
