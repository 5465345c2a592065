"""The worst case of any differentiable loss over a Wasserstein ball, for one context.

At a price on squared distance, each scenario's best move is a problem of its own. A kink gives it several local
answers, so each starts from a few branches and climbs by the loss's linear model. A knapsack over all the moves
that were tried then spends the radius. Every value returned is the loss under a law inside the ball.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.optimize.objective import Sample
from gdro_dist.precision import wide
from gdro_dist.problems.one_context import Expectation
from gdro_dist.solver.batch import Batch

_CLIMBS, _THOROUGH_CLIMBS, _DONORS = 4, 25, 12
_VALUES_PER_CALL = 4_000_000


def _knapsack(
    gains: np.ndarray, costs: np.ndarray, weights: np.ndarray, budget: float
) -> tuple[Any, Any, float, float]:
    """The best mixture of two choices [M] among moves [C, M], of which row 0 stays put.

    Returns the choice within the budget, the one beyond it, the second's share, and the mixture's gain.
    """
    columns = np.arange(gains.shape[1])

    def choice(price: float) -> tuple[np.ndarray, float, float]:
        picked = (gains - price * costs).argmax(0)
        return picked, weights @ gains[picked, columns], weights @ costs[picked, columns]

    cheap, costly = (np.zeros_like(columns), 0.0, 0.0), choice(0.0)
    if costly[2] <= budget:
        return costly[0], costly[0], 0.0, costly[1]
    for _ in range(40):
        price = (costly[1] - cheap[1]) / (costly[2] - cheap[2])
        new = choice(price)
        if new[1] - cheap[1] - price * (new[2] - cheap[2]) <= 1e-7 * price * budget:
            break
        cheap, costly = (new, costly) if new[2] <= budget else (cheap, new)
    share = (budget - cheap[2]) / (costly[2] - cheap[2])
    return cheap[0], costly[0], share, cheap[1] + share * (costly[1] - cheap[1])


class FreePointsWorstCase(Expectation):
    """Moves are [C, M, D] for C branches, in the ball's units. No move is longer than a whole scenario can afford."""

    exact = False

    def __init__(self, batch: Batch, radius: float, tolerance: float) -> None:
        super().__init__(*batch.expectation())
        self.radius, self.tolerance, draws = radius, tolerance, batch.draws
        self.scale = torch.ones(1, 1, dtype=torch.float64) if draws.scale is None else wide(draws.scale[0])
        support = batch.problem.support(draws.scenarios)
        self.room: list[Any] = [
            None if end is None else ((wide(end[0]) - self.cloud) / self.scale).numpy()
            for end in (support.floor, support.ceiling)
        ]
        self.longest = np.sqrt(radius / np.where(self.weights > 0, self.weights, np.inf))[:, None]
        self.rng = np.random.default_rng(0)
        self.cheap = self.costly = np.zeros(self.cloud.shape)
        self.heading = self.rng.standard_normal(self.cloud.shape[1])
        self.explores = False  # some move was once found only by the thorough search
        self.finite, self.climbs = True, 0

    def _allowed(self, moves: np.ndarray) -> np.ndarray:
        if any(end is not None for end in self.room):
            moves = moves.clip(*self.room)
        lengths = np.sqrt(np.einsum("cmd,cmd->cm", moves, moves))[..., None]
        return moves * np.minimum(1, self.longest / np.maximum(lengths, 1e-300))

    def cloud_of(self, moves: Any) -> Tensor:
        return self.cloud + torch.as_tensor(moves) * self.scale

    def _losses(self, decision: Tensor, moves: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            losses = self.loss(decision, self.cloud_of(moves).flatten(0, 1)).view(moves.shape[:2]).numpy()
        return np.where(np.isfinite(losses), losses, -np.inf)

    def _with_slopes(self, decision: Tensor, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with torch.enable_grad():
            shifts = torch.from_numpy(moves).requires_grad_()
            losses = self.loss(decision, self.cloud_of(shifts).flatten(0, 1))
            slopes = torch.autograd.grad(losses.sum(), shifts)[0].nan_to_num_(0, 0, 0).numpy()
        values = losses.detach().view(moves.shape[:2]).numpy()
        self.finite &= bool(np.isfinite(values).all())
        return np.where(np.isfinite(values), values, -np.inf), slopes

    def _reach(self, moves: np.ndarray, losses: np.ndarray, slopes: np.ndarray) -> float:
        """t = 1 / (2 · price), at which the linear models' best moves, t · slope, spend the radius."""
        steep = np.einsum("cmd,cmd->cm", slopes, slopes)
        if not steep.any():
            return 0.0
        at_rest, columns = losses - np.einsum("cmd,cmd->cm", slopes, moves), np.arange(moves.shape[1])
        confined, longest = any(end is not None for end in self.room), self.longest[:, 0]
        low = 0.5 * np.log(self.radius / (self.weights @ steep.max(0)))
        high, lengths = low + 12, np.sqrt(steep)
        for _ in range(18):
            reach = np.exp((low + high) / 2)
            if confined:
                tried = self._allowed(reach * slopes)
                costs, gains = np.einsum("cmd,cmd->cm", tried, tried), np.einsum("cmd,cmd->cm", tried, slopes)
            else:
                length = np.minimum(reach * lengths, longest)
                costs, gains = length * length, length * lengths
            spent = self.weights @ costs[(at_rest + gains - costs / (2 * reach)).argmax(0), columns]
            low, high = (np.log(reach), high) if spent <= self.radius else (low, np.log(reach))
        return float(np.exp(high))

    def _explored(
        self, decision: Tensor, moves: np.ndarray, losses: np.ndarray, ideal: np.ndarray, reach: float
    ) -> Any:
        """Two more branches: each scenario's best among others' moves, and with each coordinate sent either way."""

        def worth(tried: np.ndarray) -> np.ndarray:
            return self._losses(decision, tried) - np.square(tried).sum(2) / (2 * reach)

        columns = np.arange(moves.shape[1])
        scores = losses - np.square(moves).sum(2) / (2 * reach)
        best, own = moves[scores.argmax(0), columns], scores.max(0)
        pool = ideal.reshape(-1, ideal.shape[2])
        donors = self._allowed(np.repeat(pool[self.rng.integers(len(pool), size=_DONORS), None], len(best), 1))
        mixed, size = best.copy(), best.shape[1]
        for part in np.array_split(np.arange(size), min(size, 1 + size * best.size // _VALUES_PER_CALL)):
            highest = np.tile(own, (len(part), 1))
            for end in (pool.min(0), pool.max(0)):
                tried = np.repeat(best[None], len(part), 0)
                tried[np.arange(len(part)), :, part] = end[part, None]
                found = worth(self._allowed(tried))
                mixed[:, part] = np.where((found > highest).T, end[part], mixed[:, part])
                highest = np.maximum(highest, found)
        return self._allowed(np.stack([donors[worth(donors).argmax(0), columns], mixed]))

    def _attack(self, point: np.ndarray, climbs: int, explore: bool) -> Sample:
        decision, columns, self.finite = self.decision(point), np.arange(len(self.cloud)), True
        far = self.longest * self.heading / (np.linalg.norm(self.heading) + 1e-300)
        moves = self._allowed(np.stack([0 * far, self.costly, far, -far]))
        losses, slopes = self._with_slopes(decision, moves)
        if not np.isfinite(losses[0]).all():
            return Sample(np.nan, np.zeros_like(point), 0.0)
        nominal, tried, pace, gain = losses[0], [(moves, losses)], np.ones_like(losses), 0.0
        spread = float(np.sqrt(self.weights @ np.square(nominal - self.weights @ nominal)))
        for climb in range(climbs):
            self.climbs += 1
            reach = self._reach(moves, losses, slopes) or 1.0
            ideal = self._allowed(reach * slopes)
            moved = moves + pace[..., None] * (ideal - moves)
            if explore and climb in (1, 3, 5):
                moved[2:], losses[2:] = self._explored(decision, moves, losses, ideal, reach), -np.inf
            new_losses, new_slopes = self._with_slopes(decision, moved)
            tried.append((moved, new_losses.copy()))
            costlier = np.einsum("cmd,cmd->cm", moved - moves, moved + moves) / (2 * reach)
            better = new_losses - costlier >= losses - 1e-12 * np.abs(
                new_losses
            )  # a concave loss makes steps overshoot
            moves, slopes = (np.where(better[..., None], *pair) for pair in ((moved, moves), (new_slopes, slopes)))
            losses, pace = np.where(better, new_losses, losses), np.where(better, pace, pace / 2)
            pool, pool_losses = (np.concatenate(part) for part in zip(*tried[:1], *tried[1:][-2:]))
            costs = np.einsum("cmd,cmd->cm", pool, pool)
            before, (cheap, costly, share, gain) = (
                gain,
                _knapsack(pool_losses - nominal, costs, self.weights, self.radius),
            )
            is_settled = gain - before <= (0.01 if climbs > _CLIMBS else 0.2) * self.tolerance * gain and better.all()
            if is_settled and not (explore and climb < 3):
                break
        self.cheap, self.costly = pool[cheap, columns], pool[costly, columns]
        if self.costly.any():
            self.heading = self.costly[costs[costly, columns].argmax()]
        both = self.cloud_of(np.stack([self.cheap, self.costly])).flatten(0, 1)
        found = self.against(point, both, np.concatenate([(1 - share) * self.weights, share * self.weights]))
        return Sample(found.value, found.gradient, max(gain, 0.1 * spread))

    def sample(self, point: np.ndarray, bar: float = np.inf) -> Sample:
        return self._attack(point, _CLIMBS, self.explores)

    def recheck(self, point: np.ndarray) -> Sample:
        plain = self._attack(point, _THOROUGH_CLIMBS, self.explores)
        found = self._attack(point, _THOROUGH_CLIMBS, True)
        self.explores |= found.value - plain.value > 0.3 * self.tolerance * found.spread
        return found

    def worst_cloud(self, decision: Tensor) -> Tensor:
        """Whole scenarios [M, D] that do about as much harm as the worst law, which may split one."""
        point = wide(decision).flatten().numpy()
        self.recheck(point)
        both = np.stack([self.cheap, self.costly])
        spent = np.maximum(np.square(both).sum(2) @ self.weights, 1e-30 * self.radius)[:, None, None]
        fitted = both * np.sqrt(self.radius / spent)
        tried = self._allowed(np.concatenate([both[:1], fitted]))
        return self.cloud_of(tried[(self._losses(self.decision(point), tried) @ self.weights).argmax()])
