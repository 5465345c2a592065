"""The worst case of any differentiable loss over a family of generators, for one context.

Each decision that the search proposes is first met with the adversaries found so far, and only if it beats them
all is the ascent resumed. Every cloud kept is a real output inside the ball, so the search's cuts are true.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gdro_dist.adversaries.balls import Constraint
from gdro_dist.adversaries.boundary import onto_edge
from gdro_dist.adversaries.generative import Adversary
from gdro_dist.optimize.objective import Sample
from gdro_dist.precision import wide
from gdro_dist.problems.descent import value_and_gradient
from gdro_dist.problems.one_context import Expectation
from gdro_dist.solver.ascent import Ascent
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.directions import Adam

_OPENING_MOVES, _MOVES, _CLOSING_MOVES = (0.35, 0.05), (0.12, 0.04), (0.06, 0.015)  # shares of √ρ, first and last
_OPENING_STEPS, _STEPS, _CLOSING_STEPS = 72, 8, 16
_REMEMBERED = 48


class FamilyWorstCase(Expectation):
    exact = False

    def __init__(
        self, batch: Batch, adversary: Adversary, constraint: Constraint, budget: int, tolerance: float
    ) -> None:
        super().__init__(*batch.expectation())
        self.adversary, self.constraint, self.budget, self.tolerance = adversary, constraint, budget, tolerance
        self.thetas, self.clouds = [adversary.anchor], [adversary.generate(adversary.anchor)]
        self.probabilities = torch.from_numpy(self.weights)
        self.opening_steps = max(6, min(_OPENING_STEPS, budget // 3))
        self.ascent: Ascent | None = None
        self.steps, self.finite, self.settled = 0, True, False

    def _harm(self, decision: Tensor, cloud: Tensor) -> Tensor:
        return (self.loss(decision, wide(cloud[0])) @ self.probabilities)[None]

    def harms(self, decision: Tensor) -> np.ndarray:
        """The loss under each remembered adversary."""
        with torch.no_grad():
            losses = self.loss(decision, wide(torch.cat(self.clouds)).flatten(0, 1)).view(len(self.clouds), -1)
        return np.nan_to_num(losses.numpy() @ self.weights, nan=-np.inf)

    def _climb(
        self, gain: Callable[[Tensor], Tensor], theta: Tensor, steps: int, moves: tuple[float, float], anew: bool
    ) -> None:
        """Raise gain(cloud) from θ, and remember where that ends."""
        steps = min(steps, max(self.budget - self.steps, 0))
        if not steps:
            self.is_spent = True
            return
        nominal = self.adversary.draws.scenarios

        def loss(cloud: Tensor) -> Tensor:
            return gain(cloud).to(nominal)

        cloud = self.adversary.generate(theta)
        if anew or self.ascent is None:
            self.ascent = Ascent.begin(
                self.adversary, self.constraint, Adam.at(theta), theta, value_and_gradient(loss, cloud)[1]
            )
        ascent = self.ascent
        ascent.theta, ascent.outputs = theta.clone(), cloud
        for move in np.geomspace(*moves, steps):
            ascent.step(loss, torch.full_like(self.constraint.limit, move))
            ascent.update_multiplier()
        self.steps += steps
        if not (ascent.finite.all() and ascent.theta.isfinite().all()):
            self.finite, self.is_spent, self.budget = False, True, 0
            return
        theta, cloud = onto_edge(self.adversary, self.constraint, ascent.theta)
        self.thetas.append(theta)
        self.clouds.append(cloud)

    def _attack(self, decision: Tensor, steps: int, moves: tuple[float, float], anew: bool = False) -> None:
        harms = self.harms(decision)
        if len(harms) > _REMEMBERED:
            weakest = 1 + int(harms[1:].argmin())
            del self.thetas[weakest], self.clouds[weakest]
            harms = np.delete(harms, weakest)
        theta = self.thetas[int(harms.argmax())]
        self._climb(lambda cloud: self._harm(decision, cloud), theta, steps, moves, anew)

    def open(self, decision: Tensor, guide: Tensor | None) -> None:
        """The first adversaries: one that imitates the free worst case `guide` [M, D], and one opposite."""
        decision, anchor, draws = wide(decision), self.adversary.anchor, self.adversary.draws
        steps = self.opening_steps // 3
        if guide is not None:
            pull = draws.measured(draws.measured(guide.to(draws.scenarios) - draws.scenarios))
            self._climb(
                lambda y: draws.mean(((y - draws.scenarios) * pull).sum(2)), anchor, 2 * steps, _OPENING_MOVES, True
            )
            self._climb(lambda cloud: self._harm(decision, cloud), self.thetas[-1], steps, _MOVES, anew=True)
        else:
            self._attack(decision, 2 * steps, _OPENING_MOVES, anew=True)
        theta, cloud = onto_edge(self.adversary, self.constraint, 2 * anchor - self.thetas[-1])
        self.thetas.append(theta)
        self.clouds.append(cloud)

    def _worst(self, point: np.ndarray) -> Sample:
        harms = self.harms(self.decision(point))
        found = self.against(point, wide(self.clouds[int(harms.argmax())][0]), self.weights)
        return Sample(found.value, found.gradient, max(harms.max() - harms[0], 0.01 * found.spread))

    def sample(self, point: np.ndarray, bar: float = np.inf) -> Sample:
        if (known := self._worst(point)).value > bar or bar == np.inf:
            return known
        self._attack(self.decision(point), _STEPS, _MOVES)
        return self._worst(point)

    def recheck(self, point: np.ndarray) -> Sample:
        """Ascend until a run of short steps gains less than the tolerance."""
        found, self.settled = self._worst(point), False
        while not (self.settled or self.is_spent):
            self._attack(self.decision(point), _CLOSING_STEPS, _CLOSING_MOVES)
            before, found = found, self._worst(point)
            self.settled = not self.is_spent and found.value - before.value <= 0.5 * self.tolerance * found.spread
        return found
