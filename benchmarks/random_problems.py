"""Seeded convex problems, each written in torch for the solver and in CVXPY for the exact answer.

A seed picks the loss, the set, the ball, the sizes, the scenarios' ties and weights, and the units and offsets in which
the solver is given the problem. Sets may be unbounded or empty, and optima may be missing, not unique, or at 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import gdro_dist as gd
from gdro_dist.solver.solution import reorder

Rng = np.random.Generator


@dataclass(frozen=True)
class Loss:
    outcomes: int  # numbers in one outcome
    in_torch: Callable[[Any, Any], Any]  # (w, y) -> [M]
    in_cvxpy: Callable[[Any, np.ndarray], Any]
    transport: Callable[[Any, np.ndarray, np.ndarray, float], Any] | None = None  # (w, y, p, radius): W2's worst case
    finish: Callable[[float], float] = float  # from `transport` to the loss


def _pieces(terms: Callable[[Any], list]) -> Callable:
    """W2's dual for a sum of maxima of (slope, intercept) pieces, where the terms read different coordinates."""

    def worst(w: Any, y: np.ndarray, p: np.ndarray, radius: float) -> Any:
        price = cp.Variable(nonneg=True)
        raised = [[y @ a + b + cp.quad_over_lin(a, 4 * price) for a, b in pieces] for pieces in terms(w)]
        return radius * price + sum(p @ cp.maximum(*pieces) for pieces in raised)

    return worst


def _linear(rng: Rng, size: int) -> Loss:
    ridge, lasso = rng.choice([0.0, 0.3]), rng.choice([0.0, 0.2, 3.0])

    def penalty(w: Any) -> Any:
        return ridge * cp.sum_squares(w) + lasso * cp.norm1(w)

    return Loss(
        size,
        lambda w, y: y @ w + ridge * w.square().sum() + lasso * w.abs().sum(),
        lambda w, y: y @ w + penalty(w),
        lambda w, y, p, radius: p @ y @ w + penalty(w) + radius**0.5 * cp.norm(w),
    )


def _largest_piece(rng: Rng, size: int) -> Loss:
    count, outcomes = rng.integers(2, 6), int(rng.integers(1, 7))
    mixing = rng.normal(size=(count, outcomes, size)) * rng.choice([0.0, 0.4])
    slopes, prices, offsets = (rng.normal(size=shape) for shape in ((count, outcomes), (count, size), count))
    own = [torch.from_numpy(each) for each in (mixing, slopes, prices, offsets)]

    def pieces(w: Any) -> list:
        return [(mixing[k] @ w + slopes[k], prices[k] @ w + offsets[k]) for k in range(count)]

    return Loss(
        outcomes,
        lambda w, y: (y @ (own[0] @ w + own[1]).T + own[2] @ w + own[3]).amax(1),
        lambda w, y: cp.maximum(*(y @ a + b for a, b in pieces(w))),
        _pieces(lambda w: [pieces(w)]),
    )


def _newsvendor(rng: Rng, size: int) -> Loss:
    under, over, eye = rng.choice([1.0, 4, 9, 99], size), rng.choice([1.0, 2], size), np.eye(size)
    costs = torch.from_numpy(under), torch.from_numpy(over)
    return Loss(
        size,
        lambda w, y: (y - w).relu() @ costs[0] + (w - y).relu() @ costs[1],
        lambda w, y: sum(under[j] * cp.pos(y[:, j] - w[j]) + over[j] * cp.pos(w[j] - y[:, j]) for j in range(size)),
        _pieces(lambda w: [[(c * eye[j], -c * w[j]) for c in (under[j], -over[j])] for j in range(size)]),
    )


def _regression(rng: Rng, size: int) -> Loss:
    """Without a target the optimum is 0, and so is the loss there."""
    target, is_squared = rng.choice([0.0, 1.0, 1.0]), rng.random() < 0.5

    def slope(w: Any) -> Any:
        return cp.hstack([w, -target * np.ones(1)])

    def transport(w: Any, y: np.ndarray, p: np.ndarray, radius: float) -> Any:
        misses = cp.norm(cp.multiply(p**0.5, y @ slope(w))) if is_squared else p @ cp.abs(y @ slope(w))
        return misses + radius**0.5 * cp.norm(slope(w))

    return Loss(
        size + 1,
        lambda w, y: (y[:, :-1] @ w - target * y[:, -1]).abs() ** (1 + is_squared),
        lambda w, y: (cp.square if is_squared else cp.abs)(y @ slope(w)),
        transport,
        np.square if is_squared else float,
    )


def _tracking(rng: Rng, size: int) -> Loss:
    def misses(w: Any, y: np.ndarray) -> Any:
        return y - np.ones((len(y), 1)) @ cp.reshape(w, (1, size), order="C")

    return Loss(
        size,
        lambda w, y: (y - w).square().sum(1),
        lambda w, y: cp.sum(cp.square(misses(w, y)), axis=1),
        lambda w, y, p, radius: cp.norm(cp.multiply(p[:, None] ** 0.5, misses(w, y)), "fro") + radius**0.5,
        np.square,
    )


def _logistic(rng: Rng, size: int) -> Loss:
    return Loss(
        size,
        lambda w, y: torch.logaddexp(y @ w, 0 * y[:, 0]) + 0.05 * w.square().sum(),
        lambda w, y: cp.logistic(y @ w) + 0.05 * cp.sum_squares(w),
    )


def _exponential(rng: Rng, size: int) -> Loss:
    return Loss(
        size,
        lambda w, y: (0.3 * y @ w).exp() + 0.1 * w.abs().sum(),
        lambda w, y: cp.exp(0.3 * y @ w) + 0.1 * cp.norm1(w),
    )


LOSSES = [_linear, _linear, _largest_piece, _largest_piece, _newsvendor, _regression, _regression, _tracking]
LOSSES += [_logistic, _exponential]
SETS = ["free", "box", "orthant", "simplex", "ball", "polytope", "affine", "cone", "empty"]
SET_SHARES = [0.16, 0.16, 0.12, 0.1, 0.08, 0.14, 0.12, 0.1, 0.02]
RADII = {"Nominal": 0.0, "KL": 0.4, "ChiSquare": 1.0, "TotalVariation": 0.3, "CVaR": 0.9, "W2": 1.0, "GDRO": 1.0}
BALL_SHARES = [0.2, 0.12, 0.1, 0.1, 0.16, 0.26, 0.06]


def _constraints(rng: Rng, name: str, size: int) -> dict[str, Any]:
    rows, inside = rng.normal(size=(rng.integers(1, 2 * size + 2), size)), rng.normal(size=size)
    if name in ("box", "orthant"):
        lower = rng.choice([-2.0, 0.0, 0.5], size) * (name == "box")
        return {
            "lower": lower,
            "upper": lower + (rng.choice([0, 1, 5, 1e3], size, p=[0.05, 0.4, 0.4, 0.15]) if name == "box" else np.inf),
        }
    if name == "polytope":
        rows = np.vstack([rows, np.eye(size), -np.eye(size)])
        equal = {"A_eq": np.ones((1, size)), "b_eq": inside.sum()[None]} if rng.random() < 0.3 else {}
        return {"A": rows, "b": rows @ inside + rng.exponential(size=len(rows))} | equal
    if name == "affine":
        return {"A_eq": np.ones((1, size)), "b_eq": np.ones(1)}
    if name == "cone":
        return {"A": rows, "b": np.zeros(len(rows))}
    if name == "empty":
        return {"A": np.vstack([rows, -rows.sum(0)]), "b": np.append(rows @ inside, -rows.sum(0) @ inside - 0.1)}
    return {}


def _tail(losses: Any, p: np.ndarray, level: float) -> Any:
    threshold = cp.Variable()
    return threshold + p @ cp.pos(losses - threshold) / (1 - level)


def reweighted(ball: str, losses: Any, p: np.ndarray, radius: float) -> tuple[Any, list]:
    """The dual of a reweighting ball around the probabilities p: its value and its rules."""
    level = cp.Variable()
    if ball == "KL":
        price, bound, above = cp.Variable(nonneg=True), cp.Variable(len(p)), cp.Variable(len(p))
        cone = cp.ExpCone(above - level, price * np.ones(len(p)), bound)
        return level + radius * price, [above >= losses, cone, p @ bound <= price]
    if ball == "ChiSquare":
        return level + (1 + radius) ** 0.5 * cp.norm(cp.multiply(p**0.5, cp.pos(losses - level))), []
    if ball == "TotalVariation":
        return radius * cp.max(losses) + (1 - radius) * _tail(losses, p, radius), []
    return _tail(losses, p, radius), []


@dataclass(frozen=True)
class RandomProblem:
    seed: int
    loss: Loss
    set_name: str
    constraints: dict[str, Any]
    ball: str
    radius: float
    outcomes: np.ndarray
    probabilities: np.ndarray
    is_weighted: bool
    outcome_unit: float
    loss_unit: float
    offset: float  # of the outcomes and the loss
    units: np.ndarray  # of each entry of the decision
    origin: np.ndarray

    @classmethod
    def of(cls, seed: int) -> "RandomProblem":
        rng = np.random.default_rng([seed, 20])
        size, samples = (
            int(rng.choice([1, 2, 3, 5, 8, 12, 25])),
            int(rng.choice([1, 4, 12, 40, 100], p=[0.04, 0.11, 0.2, 0.35, 0.3])),
        )
        loss, set_name = LOSSES[rng.integers(len(LOSSES))](rng, size), str(rng.choice(SETS, p=SET_SHARES))
        ball = str(rng.choice(list(RADII), p=BALL_SHARES))
        ball = "KL" if ball in ("W2", "GDRO") and loss.transport is None else ball
        outcomes = rng.normal(0, 0.5, loss.outcomes) + rng.standard_t(5, (samples, loss.outcomes)) * rng.uniform(
            0.3, 2, loss.outcomes
        )
        outcomes = outcomes.round() if rng.random() < 0.2 else outcomes  # ties
        if rng.random() < 0.1:  # twin columns, along which the optimum is not unique
            outcomes[:, 0] = outcomes[:, loss.outcomes // 2]
        is_weighted = rng.random() < 0.2
        probabilities = rng.dirichlet(np.ones(samples)) if is_weighted else np.full(samples, 1 / samples)
        is_restated, is_round = rng.random() < 0.6, set_name in ("simplex", "ball")
        outcome_unit, loss_unit = 10.0 ** rng.uniform(-5, 6, 2) if is_restated else (1.0, 1.0)
        units = 10.0 ** (is_restated * (rng.uniform(-3, 4) + (not is_round) * rng.uniform(-2, 2, size)))
        offset = is_restated * rng.choice([0.0, -30.0, 1e4])
        origin = offset * rng.normal(size=size) * (set_name != "simplex") * (rng.random() < 0.5)
        radius, constraints = RADII[ball] * 10 ** rng.uniform(-1.5, 0), _constraints(rng, set_name, size)
        settings = (
            outcomes,
            probabilities,
            is_weighted,
            outcome_unit,
            loss_unit,
            offset,
            units,
            origin,
        )
        return cls(seed, loss, set_name, constraints, ball, radius, *settings)

    def __str__(self) -> str:
        name = self.loss.in_torch.__qualname__.split(".")[0].strip("_")
        sizes = f"K={len(self.units)} M={len(self.outcomes)} offset={self.offset:g}"
        return f"seed {self.seed}: {name} on {self.set_name} under {self.ball}, {sizes}"

    def _feasible(self) -> Any:
        given, units, origin = self.constraints, self.units, self.origin
        if self.set_name in ("simplex", "ball"):
            return gd.Simplex(units[0]) if self.set_name == "simplex" else gd.Ball(2 * units[0], origin * units)
        if "lower" in given:
            return gd.Box((given["lower"] + origin) * units, (given["upper"] + origin) * units)
        restated: dict[str, Any] = {}
        for rows, limits in (("A", "b"), ("A_eq", "b_eq")):
            if rows in given:
                restated |= {rows: given[rows] / units, limits: given[limits] + given[rows] @ origin}
        return gd.Polytope(**restated) if restated else None

    def solved(self) -> gd.Solution:
        units, origin = torch.from_numpy(self.units), torch.from_numpy(self.origin)

        def loss(w: Any, y: Any) -> Any:
            return self.loss_unit * (
                self.loss.in_torch(w / units - origin, y / self.outcome_unit - self.offset) + self.offset
            )

        # An exponential overflows at 0 when its optimum is far from there, and no user would start it so.
        initial = self.origin * self.units * ("exponential" in str(self))
        problem = gd.Problem(loss, self._feasible(), initial=initial, convex=True)
        radius = self.radius * (self.outcome_unit**2 if self.ball in ("W2", "GDRO") else 1)
        method = gd.Nominal() if self.ball == "Nominal" else getattr(gd, self.ball)(radius)
        # Several contexts take another path than one, so every fourth problem follows another in its batch.
        contexts = [0.8 * self.outcomes[::-1]] * (self.seed % 4 == 3) + [self.outcomes]
        scenarios = self.outcome_unit * (np.stack(contexts) + self.offset)
        found = gd.solve(problem, scenarios, method=method, weights=self.probabilities if self.is_weighted else None)
        return reorder(found, torch.tensor([len(contexts) - 1]))

    def plain_decision(self, solution: gd.Solution) -> np.ndarray:
        return solution.decision[0].numpy() / self.units - self.origin

    def plain_loss(self, value: Any) -> float:
        return float(value) / self.loss_unit - self.offset

    def rules(self, w: Any) -> list:
        given = self.constraints
        if self.set_name in ("simplex", "ball"):
            return [w >= 0, cp.sum(w) == 1] if self.set_name == "simplex" else [cp.norm(w) <= 2]
        if "lower" in given:
            return [w >= given["lower"]] + [w <= given["upper"]] * (self.set_name == "box")
        return [given["A"] @ w <= given["b"] for _ in range("A" in given)] + [
            given["A_eq"] @ w == given["b_eq"] for _ in range("A_eq" in given)
        ]

    def _worst(self, w: Any) -> tuple[Any, list]:
        y, p, radius = self.outcomes, self.probabilities, self.radius
        if self.loss.transport is not None and self.ball in ("W2", "GDRO"):
            return self.loss.transport(w, y, p, radius), []
        return reweighted(self.ball, self.loss.in_cvxpy(w, y), p, radius)

    def losses_at(self, decision: np.ndarray) -> np.ndarray:
        return self.loss.in_cvxpy(cp.Constant(decision), self.outcomes).value

    def exact(self, at: np.ndarray | None = None, box: float | None = None) -> tuple[str, float, np.ndarray | None]:
        """CVXPY's status, value and decision; with `at`, for that decision alone; with `box`, for |w| ≤ box."""
        if self.set_name == "empty":  # its rows add up to 0 ≤ −0.1, which CVXPY does not always notice
            return "infeasible", np.inf, None
        if at is not None and self.ball == "KL":  # its dual then has one variable
            losses = self.losses_at(at)
            top, size = losses.max(), np.ptp(losses) or 1.0

            def dual(log_price: float) -> float:
                price = size * np.exp(log_price)
                return price * (logsumexp((losses - top) / price, b=self.probabilities) + self.radius)

            return "optimal", top + min(0.0, minimize_scalar(dual, bounds=(-25, 8), options={"xatol": 1e-9}).fun), at
        w = cp.Variable(len(self.units)) if at is None else cp.Constant(at)
        value, more = self._worst(w)
        more += [] if box is None else [cp.abs(w) <= box]
        program = cp.Problem(cp.Minimize(value), more + (self.rules(w) if at is None else []))
        try:
            program.solve(solver="CLARABEL")
        except cp.SolverError:
            program.solve(solver="SCS", eps=1e-8, max_iters=20_000)
        is_transport = self.ball in ("W2", "GDRO") and program.status == "optimal"
        return program.status, float(self.loss.finish(program.value) if is_transport else program.value), w.value
