"""One context under chance constraints, by an exact penalty.

The objective and each constraint have an adversary of their own. Their worst cases F and G_j are joined as
F + Σ μ_j (G_j + margin_j)₊. For large enough μ its minimum is the constrained one, and for any μ it is a lower bound.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.base import Adversary, Effort, Harm, probabilities
from gdro_dist.core.status import Status
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.chance import Augmented, Tail
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.cutting_plane.finish import Goal, finish
from gdro_dist.solver.form import Form

AdversaryFor = Callable[[int, DecisionProblem], Adversary]  # of the objective (0) or a constraint (from 1)
_CLOSED = 100  # tolerances of the value: the gap that a margin may leave
_FIRST_PRICE, _RAISE, _RAISES = 4.0, 8.0, 10
_MARGIN = 3.0  # in tolerances of a constraint's spread, so that the answer is on the right side of it


@dataclass
class _Penalised(Adversary):
    parts: list[Adversary]
    prices: list[float]  # of the objective, which is 1 or 0, and of each constraint
    margins: list[float]

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return all(part.exact for part in self.parts)

    def precise(self, device: Any = None) -> Self:
        return replace(super().precise(device), parts=[part.precise(device) for part in self.parts])

    def respond(self, decision: Tensor, effort: Effort = Effort.NORMAL) -> Harm:
        main = self.parts[0].respond(decision, effort)
        value, gradient, spread = (self.prices[0] * part for part in (main.value, main.gradient, main.spread))
        for part, price, margin in zip(self.parts[1:], self.prices[1:], self.margins):
            harm = part.respond(decision, effort)
            if not harm.value + margin <= 0:
                value, gradient = value + price * (harm.value + margin), gradient + price * harm.gradient
            spread = spread + price * harm.spread / (_FIRST_PRICE * _RAISE)
        return Harm(value, gradient, spread)


def solve_constrained(
    problem: DecisionProblem, draws: Draws, start: Tensor, adversary: AdversaryFor, tolerance: float, spare: Any = 0.0
) -> BestResponse:
    """The decision [1, ...] of one context. Each constraint is met with `spare` to spare, if it can be.

    A small margin keeps the answer on the safe side. It is dropped where it is dear: at a closed site the excess is
    exactly 0, and any margin would open the site.
    """
    solve = functools.partial(_by_penalty, problem, draws, start, adversary, tolerance, spare)
    if Form.of(problem, start).has_integers:
        return solve(0.0)[0]
    safe, allowed = solve(_MARGIN)
    if safe.status[0] is not Status.CONVERGED or not safe.value - safe.lower > allowed:
        return safe
    tight = solve(0.0)[0]
    if tight.status[0] is Status.CONVERGED and safe.value - tight.lower <= allowed:
        return replace(safe, lower=tight.lower)
    return tight


def _by_penalty(
    problem: DecisionProblem,
    draws: Draws,
    start: Tensor,
    adversary_for: AdversaryFor,
    tolerance: float,
    spare: Any,
    margin: float,
) -> tuple[BestResponse, float]:
    """`margin` is in tolerances of each constraint's spread. Also returns the largest gap that counts as closed."""
    chances, shape, points = problem.constraints, start.shape[1:], draws.scenarios
    alone = [Augmented(problem, shape, weights) for weights in np.eye(1 + len(chances)).tolist()]
    parts = [adversary_for(number, derived).precise("cpu") for number, derived in enumerate(alone)]
    thresholds = [Tail(problem, chance, start).starts(points)[0] for chance in chances]
    first = torch.cat([start.reshape(1, -1), *thresholds], 1).to("cpu", torch.float64)
    # The excess's own spread is the unit of a constraint, and the ratio of the slopes a first guess at its price.
    harms = [part.respond(first) for part in parts]
    excesses = [chance.excess_of(problem).loss(start, points) for chance in chances]
    units = [float(excess.std(correction=0)) or float(excess.abs().max()) or 1.0 for excess in excesses]
    slopes = [float(harm.gradient[0, : shape.numel()].norm()) for harm in harms]
    pull = max(slopes[0], 0.1 * float(harms[0].spread) * max(slope / unit for slope, unit in zip(slopes[1:], units)))
    prices = [_FIRST_PRICE * (pull / slope if pull and slope else 1.0) for slope in slopes[1:]]
    weights = probabilities(points, draws.weights)
    spares = np.broadcast_to(spare, len(chances)).tolist()
    margins = [margin * tolerance * unit + more for unit, more in zip(units, spares)]
    roundings = [0.0 if margin else _MARGIN * tolerance * unit for unit in units]

    def solved(prices: list[float], margins: list[float], start: Tensor) -> tuple[BestResponse, list[float]]:
        joined = _Penalised(Augmented(problem, shape, prices), points, weights, parts, prices, margins)
        reply = finish(joined, start, None, Goal(tolerance, quiet=True, on_a_kink=True))
        return reply, [float(part.respond(reply.decision, Effort.THOROUGH).value) for part in parts[1:]]

    def answer(reply: BestResponse, **changes: Any) -> tuple[BestResponse, float]:
        size = max(abs(float(reply.value)), float(harms[0].spread))
        allowed = min(_CLOSED * tolerance, 0.01) * size + np.dot(prices, spares)
        return replace(reply, decision=alone[0].split(reply.decision)[0].to(start), **changes), allowed

    for turn in range(_RAISES):
        reply, values = solved([1.0, *prices], margins, first)
        is_endless = reply.status[0] is Status.UNBOUNDED
        broken = [
            is_endless or value > max(rounding, -margin) - more / 2
            for value, margin, more, rounding in zip(values, margins, spares, roundings)
        ]
        if not any(broken) or reply.status[0] is Status.NON_FINITE:
            return answer(reply, lower=reply.lower - np.dot(prices, np.maximum(margins, 0)))
        if turn == 1:  # a higher price is no use if nothing meets the constraints
            prices_of_excess = [0.0, *(1 / unit for unit in units)]
            least, values = solved(prices_of_excess, margins, first if is_endless else reply.decision)
            if any(value > _MARGIN * tolerance * unit for value, unit in zip(values, units)):
                status = Status.INFEASIBLE if least.status[0] is Status.CONVERGED else least.status[0]
                return answer(least, status=(status,), lower=least.lower * np.nan)
            # A constraint that can only just be met gets no margin.
            tight = [margin > 0 and value > -margin / 2 for value, margin in zip(values, margins)]
            margins = [-_MARGIN * tolerance * unit if flag else old for flag, old, unit in zip(tight, margins, units)]
            spares = [0.0 if flag else spare for flag, spare in zip(tight, spares)]
        prices = [price * _RAISE if flag else price for price, flag in zip(prices, broken)]
        first = first if is_endless else reply.decision
    return answer(reply, status=(Status.UNBOUNDED if is_endless else Status.STALLED,), lower=reply.lower * np.nan)
