"""One context under chance constraints, by an exact penalty (Han and Mangasarian, 1979).

The decision gets one more entry for each constraint, its CVaR's threshold. The objective and each constraint have an
oracle of their own, and their worst cases F and G_j are joined as

    F + Σ_j μ_j (G_j + margin_j)₊.

For any prices μ its minimum is a lower bound, and for large enough ones it is the constrained minimum. So the price of
each broken constraint is raised until the minimum breaks none. The margin keeps the answer on the safe side.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Cut, Oracle, probabilities
from gdro_dist.core.status import Status
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import Augmented, Tail
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.minimise import minimise
from gdro_dist.solver.structure import Structure
from gdro_dist.solver.tolerance import Tolerance

OracleFor = Callable[[int, DecisionProblem], Oracle]  # of the objective (0) or a constraint (from 1)
_FIRST_PRICE, _RAISE, _RAISES = 2.0, 4.0, 15
_MARGIN = 3.0  # in gaps of a constraint's spread
_DEAR, _DEAREST = 100, 0.01  # what a margin may cost: in gaps of the value, and as a share of it


@dataclass
class _Penalised(Oracle):
    parts: list[Oracle]
    prices: list[float]  # of the objective, which is 1 or 0, and of each constraint
    margins: list[float]
    unit: float  # of the priced constraints. Their own spreads would vanish wherever no scenario passes a threshold

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return all(part.exact for part in self.parts)

    def precise(self, device: Any = None) -> Self:
        return replace(super().precise(device), parts=[part.precise(device) for part in self.parts])

    def _joined(self, objective: Cut, *constraints: Cut) -> Cut:
        value, gradient, spread = (self.prices[0] * part for part in vars(objective).values())
        for cut, price, margin in zip(constraints, self.prices[1:], self.margins):
            if not cut.value + margin <= 0:
                value, gradient = value + price * (cut.value + margin), gradient + price * cut.gradient
        return Cut(value, gradient, spread + self.unit)

    def respond(self, decision: Tensor) -> Cut:
        return self._joined(*(part.respond(decision) for part in self.parts))

    def search(self, decision: Tensor) -> Cut:
        return self._joined(*(part.search(decision) for part in self.parts))


class _PenaltyMethod:
    """`spare` [J] is what each constraint is to be met by, beyond the margin."""

    def __init__(
        self,
        problem: DecisionProblem,
        draws: Draws,
        start: Tensor,
        oracle_for: OracleFor,
        tolerance: Tolerance,
        spare: Any,
    ) -> None:
        self.problem, self.draws, self.start, self.tolerance = problem, draws, start, tolerance
        chances, points = problem.constraints, draws.scenarios
        alone = [Augmented(problem, start.shape[1:], weights) for weights in np.eye(1 + len(chances)).tolist()]
        self.parts = [oracle_for(number, derived).precise("cpu") for number, derived in enumerate(alone)]
        thresholds = [Tail(problem, chance, start).quantile(points, draws.weights) for chance in chances]
        self.first = torch.cat([start.reshape(1, -1), *thresholds], 1).to("cpu", torch.float64)
        self.spare = np.broadcast_to(spare, len(chances)).astype(float)

        # The excess's own spread is the unit of a constraint, and the ratio of the slopes a first guess at its price.
        excesses = [chance.excess_of(problem).loss(start, points) for chance in chances]
        self.units = np.array([float(each.std(correction=0)) or float(each.abs().max()) or 1.0 for each in excesses])
        cuts = [part.respond(self.first) for part in self.parts]
        own_slope, *slopes = (float(cut.gradient[0, : start.numel()].abs().sum()) for cut in cuts)
        self.spread = float(cuts[0].spread)
        pull = max(own_slope, 0.1 * self.spread * max(slopes / self.units))
        self.first_prices = np.array([_FIRST_PRICE * (pull / slope if pull and slope else 1.0) for slope in slopes])

    def _minimised(self, prices: list[float], margins: np.ndarray, start: Tensor) -> tuple[BestResponse, np.ndarray]:
        """Also each constraint's worst case there."""
        points, joined = self.draws.scenarios, Augmented(self.problem, self.start.shape[1:], prices)
        unit = float(np.minimum(prices[1:], self.first_prices if prices[0] else np.inf) @ self.units) / _FIRST_PRICE
        weights = probabilities(points, self.draws.weights)
        oracle = _Penalised(joined, points, weights, self.parts, prices, list(margins), unit)
        reply = minimise(oracle.precise("cpu"), start, self.tolerance)
        return reply, np.array([float(part.search(reply.decision).value) for part in self.parts[1:]])

    def _answer(self, reply: BestResponse, lower: Any, status: Status | None = None) -> BestResponse:
        decision = reply.decision[:, : self.start.numel()].reshape(self.start.shape).to(self.start)
        return replace(reply, decision=decision, lower=lower, status=(status or reply.status[0],))

    def solve(self, has_margin: bool) -> tuple[BestResponse, float]:
        """Also returns the largest gap that counts as closed."""
        rounding, spare, prices = _MARGIN * self.tolerance.gap * self.units, self.spare, self.first_prices
        margins, allowed = (spare + rounding, 0 * rounding) if has_margin else (spare, rounding)
        start = self.first
        for turn in range(_RAISES):
            reply, values = self._minimised([1.0, *prices.tolist()], margins, start)
            is_endless = reply.status[0] is Status.UNBOUNDED
            is_broken = is_endless | (values > np.maximum(allowed, -margins) - spare / 2)
            if not is_broken.any() or reply.status[0] is Status.NON_FINITE:
                share = min(_DEAR * self.tolerance.gap, _DEAREST)
                dear = share * max(abs(float(reply.value)), self.spread) + prices @ spare
                return self._answer(reply, reply.lower - prices @ margins.clip(0)), dear
            if not is_endless:
                start = reply.decision

            if turn == 2:  # a higher price is no use if nothing meets the constraints
                least, values = self._minimised([0.0, *(1 / self.units).tolist()], margins, start)
                if (values > rounding).any():
                    is_proved = least.status[0] is Status.CONVERGED
                    return self._answer(least, least.lower * np.nan, Status.INFEASIBLE if is_proved else None), 0.0
                is_tight = (margins > 0) & (values > -margins / 2)  # it can only just be met, so it gets no margin
                margins, spare = np.where(is_tight, -rounding, margins), np.where(is_tight, 0.0, spare)
            prices = np.where(is_broken, _RAISE * prices, prices)
        return self._answer(reply, reply.lower * np.nan, Status.UNBOUNDED if is_endless else Status.STALLED), 0.0


def solve_constrained(
    problem: DecisionProblem,
    draws: Draws,
    start: Tensor,
    oracle_for: OracleFor,
    gap: float,
    spare: Any = 0.0,
) -> BestResponse:
    """The decision [1, ...] of one context. Each constraint is met with `spare` to spare, if it can be.

    The margin is dropped where it is dear: at a closed site the excess is exactly 0, and any margin would open it.
    """
    method = _PenaltyMethod(problem, draws, start, oracle_for, Tolerance(gap, is_quiet=True), spare)
    if Structure.of(problem, start).has_integers:
        return method.solve(has_margin=False)[0]
    safe, dear = method.solve(has_margin=True)
    if safe.status[0] is not Status.CONVERGED or not safe.value - safe.lower > dear:
        return safe
    tight = method.solve(has_margin=False)[0]
    if tight.status[0] is Status.CONVERGED and safe.value - tight.lower <= dear:
        return replace(safe, lower=tight.lower)
    return tight
