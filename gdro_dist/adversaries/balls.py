"""The ball that holds the adversary: how it is measured during the ascent, and certified after it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.heads import is_head
from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import PerContext, choose, sorted_coordinates
from gdro_dist.generators.draws import Draws, Units
from gdro_dist.transport.assignment import best_pairing, paired_cost, squared_distances
from gdro_dist.transport.divergence import Divergence, batch_divergence, entropic_divergence
from gdro_dist.transport.entropic import Transport, estimate_terms, self_transport

# A pairing's slack may take this share of the radius before Sinkhorn's own iterations pay for themselves.
PAIRING_SLACK = 0.02
_EXACTLY_PAIRED = 256


@dataclass
class AmbiguitySet(PerContext, ABC):
    """measure ≤ limit [B], in squared outcome units."""

    limit: Tensor

    @abstractmethod
    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        """[B], differentiable. A value within `limit` certifies that the adversary is inside the ball."""

    def estimate(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        """What the ascent steers by: `measure`, or something quicker that certifies nothing."""
        return self.measure(adversary, theta, outputs)

    @property
    def is_blurred(self) -> bool:
        """Whether its measure can differ much from the mean squared move."""
        return False

    def refresh(self, outputs: Tensor) -> None:
        """Tighten `measure` around the current outputs."""

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        value = self.measure(adversary, theta, outputs)
        return Divergence(value, value, value, value.isfinite())


@dataclass
class TransportBall(AmbiguitySet):
    """A ball whose limit also says how far the scenarios can move. As it stands, each stays paired with itself."""

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return adversary.draws.distance(outputs, adversary.draws.scenarios)


@dataclass
class PairedBall(TransportBall):
    """Any pairing of the two clouds bounds W₂² from above, and W₂² + ε log M bounds the divergence."""

    partners: Tensor  # [B, M, D], the nominal scenarios in the order of their pairing
    epsilon: Tensor  # [B]; zero for the Wasserstein ball itself

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return paired_cost(outputs, self.partners)

    def refresh(self, outputs: Tensor) -> None:
        clouds, unchanged = torch.stack([outputs, self.partners.to(outputs)], 1).cpu(), torch.arange(outputs.shape[1])
        order = torch.stack([best_pairing(x, y) if x.sum().isfinite() else unchanged for x, y in clouds])
        self.partners = self.partners.gather(1, order.to(outputs.device)[..., None].expand_as(self.partners))

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        """The best pairing is found context by context. For a head or a large cloud, the present one is reported."""
        is_small = outputs.shape[1] <= _EXACTLY_PAIRED and not is_head(adversary.family)
        cloud = outputs.double()
        if is_small:
            self.refresh(outputs)
        value = least = paired_cost(cloud, self.partners.double())
        if not is_small:  # each coordinate paired in its own order costs no more than any pairing of whole points
            least = paired_cost(*(sorted_coordinates(points).mT.double() for points in (outputs, self.partners)))
        slack = self.epsilon * math.log(outputs.shape[1]) * (value > 0)
        bounds = (value, (least - slack).clamp(min=0) * (1 - 2e-7), (value + slack) * (1 + 2e-7))
        value, lower, upper = (bound.to(outputs) for bound in bounds)
        return Divergence(value, lower, upper, value.isfinite())


def crowding(cloud: Tensor, epsilon: Tensor) -> Tensor:
    """A bound [B] on ε log M − OT_ε(cloud, cloud), from the dual. It is 0 when no two points are within √ε."""
    points, scale = cloud.detach().double(), epsilon[:, None, None]
    kernel = squared_distances(points, points).div_(-scale).clamp_(-50, 0).exp_()
    return epsilon * kernel.sum(2).clamp(min=1).log().mean(1) * (1 + 1e-6)


@dataclass
class SeparatedBall(PairedBall):
    """S_ε ≤ the paired cost + half of each cloud's crowding: tight for well separated points, whatever ε log M is."""

    nominal_crowding: Tensor

    @property
    def is_blurred(self) -> bool:
        return True

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        extra = (crowding(outputs, self.epsilon) + self.nominal_crowding) / 2
        return paired_cost(outputs, self.partners) + extra.to(outputs)

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        loose = super().certify(adversary, theta, outputs)
        return replace(loose, upper=torch.minimum(loose.upper, self.measure(adversary, theta, outputs) * (1 + 5e-6)))


@dataclass
class EntropicBall(TransportBall):
    """Warm-started Sinkhorn, for an ε that is not small beside the radius.

    A shift of the whole cloud by d adds just ‖d‖², so it is taken out, and the potentials hardly change.
    """

    epsilon: Tensor  # [B]
    nominal: Tensor
    potentials: Tensor  # [B, M]
    nominal_values: Tensor  # [B], OT_ε of the nominal cloud with itself
    rows: Tensor  # [B], each context's place in `nominal_terms`
    nominal_terms: list[Transport]

    @property
    def is_blurred(self) -> bool:
        return True

    def _centred(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        shift = (outputs - self.nominal).mean(1, keepdim=True)
        return outputs - shift, shift.square().sum((1, 2))

    def _converged(self, index: int, cloud: Tensor) -> Tensor:
        if not cloud.sum().isfinite():
            return cloud.sum().double()
        start, fixed = self.potentials[index], self.nominal_terms[int(self.rows[index])]
        clouds = cloud.double(), self.nominal[index].double()
        result, self.potentials[index] = entropic_divergence(*clouds, float(self.epsilon[index]), start.clone(), fixed)
        return (result.value + (result.upper - result.value).detach())[0]

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        centred, shifted = self._centred(outputs.double())
        values = torch.stack([self._converged(index, cloud) for index, cloud in enumerate(centred)])
        return (values + shifted).to(outputs)

    def estimate(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        centred, shifted = self._centred(outputs)
        origin = self.nominal.mean(1, keepdim=True)
        clouds = centred - origin, self.nominal - origin
        value, potentials, is_near = estimate_terms(*clouds, self.epsilon, self.potentials.to(outputs))
        self.potentials = choose(is_near, potentials.double(), self.potentials)
        values = list((value - self.nominal_values / 2).unbind())
        for index in (~is_near).nonzero()[:, 0].tolist():
            values[index] = self._converged(index, centred[index]).to(value)
        return torch.stack(values) + shifted

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        return batch_divergence(outputs, self.nominal, self.epsilon, tolerance=0.0)


@dataclass
class SelfPairedBall(TransportBall):
    """For scenarios that cannot trade places: those of unequal probability, or with coordinates held fixed."""

    slack: Tensor  # [B], ε log M

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        value = self.measure(adversary, theta, outputs)
        return Divergence(value, torch.zeros_like(value), (value + self.slack) * (1 + 5e-6), value.isfinite())


@dataclass
class ShapedBall(TransportBall):
    """A ball that measures each coordinate in its own unit."""

    plain: AmbiguitySet
    units: Units

    @property
    def is_blurred(self) -> bool:
        return self.plain.is_blurred

    def measure(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return self.plain.measure(adversary, theta, self.units.measured(outputs))

    def estimate(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Tensor:
        return self.plain.estimate(adversary, theta, self.units.measured(outputs))

    def refresh(self, outputs: Tensor) -> None:
        self.plain.refresh(self.units.measured(outputs))

    def certify(self, adversary: BoundFamily, theta: Tensor, outputs: Tensor) -> Divergence:
        return self.plain.certify(adversary, theta, self.units.measured(outputs))


def sinkhorn_ball(draws: Draws, radius: Tensor, epsilon: Tensor) -> AmbiguitySet:
    """The ball S_ε ≤ radius [B] around the nominal scenarios. At ε = 0 it is the Wasserstein ball."""
    if draws.weights is not None or draws.holds_some_fixed:
        slack = (epsilon * math.log(draws.scenarios.shape[1])).to(radius)
        if (slack > radius / 2).any():
            raise InputError("With weights or a scale of 0, epsilon · log M must be under half the radius. Lower it.")
        return SelfPairedBall((radius - slack) * (1 - 2e-5), slack)
    ball = _round_ball(draws.measured(draws.scenarios), radius, epsilon)
    return ball if draws.scale is None else ShapedBall(ball.limit, ball, draws.units)


def _round_ball(nominal: Tensor, radius: Tensor, epsilon: Tensor) -> AmbiguitySet:
    slack = (epsilon * math.log(nominal.shape[1])).to(radius)
    if (slack <= PAIRING_SLACK * radius).all():
        return PairedBall((radius - slack) * (1 - 2e-5), nominal, epsilon)
    crowded = crowding(nominal, epsilon)
    if (crowded <= PAIRING_SLACK * radius).all():
        return SeparatedBall(radius * (1 - 2e-5), nominal, epsilon, crowded)
    terms = [self_transport(squared_distances(y, y), eps) for y, eps in zip(nominal.double(), epsilon.tolist())]
    rows = torch.arange(len(nominal), device=nominal.device)
    self_terms = nominal.new_tensor([term.lower for term in terms])
    potentials = torch.stack([term.potential for term in terms])
    return EntropicBall(radius * (1 - 2e-4), epsilon, nominal, potentials, self_terms, rows, terms)
