"""Eight problems, each written twice: in torch for the solver, and in CVXPY for the exact answer."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import gdro_dist as gd

SAMPLES = 96


@dataclass
class Known:
    outcomes: np.ndarray
    size: int
    loss: Callable  # (w, y) -> [M], in torch
    losses: Callable  # w -> [M], in CVXPY
    worst: Callable  # (w, radius) -> the worst case over W2's ball, or an increasing function of it
    radius: float
    constraints: dict = field(default_factory=dict)
    finish: Callable = float  # from `worst` to the loss

    def minimum(self, objective, at=None):
        w = cp.Variable(self.size)
        given = self.constraints
        rules = [given["A"] @ w <= given["b"]] if "A" in given else []
        rules += [given["A_eq"] @ w == given["b_eq"]] if "A_eq" in given else []
        if at is not None:
            w.value = at
            assert all(np.max(rule.violation()) < 1e-6 for rule in rules)
            rules = [w == at]
        found = objective(w)
        value, more = found if isinstance(found, tuple) else (found, [])
        problem = cp.Problem(cp.Minimize(value), rules + more)
        try:
            return problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return problem.solve(solver="SCS", eps=1e-7)

    def w2(self, at=None):
        return self.finish(self.minimum(lambda w: self.worst(w, self.radius), at))

    def reweighted(self, name, radius, at=None):
        if name == "KL" and at is not None:  # with the decision fixed, its dual has one variable
            losses = self.losses(cp.Constant(at)).value

            def dual(log_price):
                return np.exp(log_price) * (logsumexp(losses / np.exp(log_price), b=1 / len(losses)) + radius)

            return minimize_scalar(dual, bounds=(-10, 15)).fun
        return self.minimum(lambda w: BALLS[name](self.losses(w), radius), at)

    def restated(self, unit=1.0, offset=0.0, **options):
        """The same problem in other units and offsets: of the outcomes, the loss and each entry of the decision.

        Returns the problem, its scenarios, and the ways back to the plain decision and the plain loss.
        """
        units, origin = unit ** np.resize([1.0, 0.0, -0.5], self.size), offset * np.resize([1.0, -0.3], self.size)
        given, kept = dict(self.constraints), [torch.from_numpy(each) for each in (units, origin)]
        for rows, limits in (("A", "b"), ("A_eq", "b_eq")):
            if rows in given:
                given[rows], given[limits] = given[rows] / units, given[limits] + given[rows] @ origin

        def loss(w, y):
            return unit * (self.loss(w / kept[0] - kept[1], y / unit - offset) + offset)

        feasible = gd.Polytope(**given) if given else None
        problem = gd.Problem(loss, feasible, initial=np.zeros(self.size), **({"convex": True} | options))
        return (
            problem,
            unit * (self.outcomes + offset)[None],
            lambda solution: solution.decision[0].numpy() / units - origin,
            lambda value: float(value) / unit - offset,
        )


def _tail(losses, level):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(losses - threshold)) / (1 - level)


def _kl(losses, radius):
    count = losses.shape[0]
    level, price, bound, above = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(count), cp.Variable(count)
    cone = cp.ExpCone(above - level, price * np.ones(count), bound)
    return level + radius * price, [above >= losses, cone, cp.mean(bound) <= price]


def _chi_square(losses, radius):
    level = cp.Variable()
    return level + np.sqrt((1 + radius) / losses.shape[0]) * cp.norm(cp.pos(losses - level))


BALLS = {
    "Nominal": lambda losses, radius: cp.mean(losses),
    "KL": _kl,
    "ChiSquare": _chi_square,
    "TotalVariation": lambda losses, radius: radius * cp.max(losses) + (1 - radius) * _tail(losses, radius),
    "CVaR": _tail,
}


def _piecewise(outcomes, terms):
    """W2's dual for a sum of maxima of (slope, intercept) pieces, where the terms read different coordinates."""

    def worst(w, radius):
        price = cp.Variable(nonneg=True)
        raised = [[outcomes @ a + b + cp.quad_over_lin(a, 4 * price) for a, b in pieces] for pieces in terms(w)]
        return radius * price + sum(cp.mean(cp.maximum(*pieces)) for pieces in raised)

    return worst


def _rms(values):
    return cp.norm(values) / np.sqrt(values.shape[0])


def _long_only(assets, extra=0):
    pad = ((0, 0), (0, extra))
    rows = {"A": np.pad(-np.eye(assets), pad), "A_eq": np.pad(np.ones((1, assets)), pad)}
    return rows | {"b": np.zeros(assets), "b_eq": np.ones(1)}


def _returns(rng, assets):
    market = rng.standard_t(5, (SAMPLES, 1)) * rng.uniform(0.5, 1.5, assets)
    return rng.uniform(0, 0.3, assets) + market + rng.standard_t(5, (SAMPLES, assets)) * rng.uniform(0.7, 2, assets)


def mean_cvar(rng, returns=None):
    y = _returns(rng, 8) if returns is None else returns
    assets = y.shape[1]
    limits = _long_only(assets, 1)
    groups = np.pad(np.arange(assets) % 4 == np.arange(4)[:, None], ((0, 0), (0, 1)))
    limits |= {"A": np.vstack([limits["A"], groups]), "b": np.append(limits["b"], [0.35] * 4)}
    return Known(
        y,
        assets + 1,
        lambda w, y: -y @ w[:-1] + w[-1] + (-y @ w[:-1] - w[-1]).relu() / 0.1,
        lambda w: -y @ w[:-1] + w[-1] + cp.pos(-y @ w[:-1] - w[-1]) / 0.1,
        _piecewise(y, lambda w: [[(-w[:-1], w[-1]), (-11 * w[:-1], -9 * w[-1])]]),
        0.02 * y.var(0).sum(),
        limits,
    )


def minimum_variance(rng):
    y = _returns(rng, 50)
    y -= y.mean(0)
    worst = lambda w, radius: _rms(y @ w) + radius**0.5 * cp.norm(w)  # noqa: E731
    return Known(
        y, 50, lambda w, y: (y @ w).square(), lambda w: cp.square(y @ w), worst, 0.5, _long_only(50), np.square
    )


def _regression(rng, raw):
    x = rng.normal([18, 3, 30, 0], [5, 1.5, 10, 0.3], (SAMPLES, 4)) if raw else rng.normal(size=(SAMPLES, 4))
    y = np.c_[x, x @ [1.5, 1, -0.8, 2] + 5 + rng.standard_t(5, SAMPLES)]
    return y, lambda w: y[:, -1] - x @ w[:-1] - w[-1], lambda w: cp.norm(cp.hstack([w[:-1], np.ones(1)]))


def _residuals(w, y):
    return y[:, -1] - y[:, :-1] @ w[:-1] - w[-1]


def least_squares(rng):
    y, residuals, slope = _regression(rng, raw=True)
    worst = lambda w, radius: _rms(residuals(w)) + radius**0.5 * slope(w)  # noqa: E731
    return Known(
        y, 5, lambda w, y: _residuals(w, y).square(), lambda w: cp.square(residuals(w)), worst, 0.05, {}, np.square
    )


def absolute_loss(rng):
    y, residuals, slope = _regression(rng, raw=False)
    worst = lambda w, radius: cp.mean(cp.abs(residuals(w))) + radius**0.5 * slope(w)  # noqa: E731
    return Known(y, 5, lambda w, y: _residuals(w, y).abs(), lambda w: cp.abs(residuals(w)), worst, 0.2)


def quadratic_utility(rng):
    y = _returns(rng, 10)
    return Known(
        y,
        10,
        lambda w, y: 0.25 * (y @ w).square() - y @ w,
        lambda w: 0.25 * cp.square(y @ w) - y @ w,
        lambda w, radius: _rms(y @ w - 2) + radius**0.5 * cp.norm(w),
        0.5,
        _long_only(10),
        lambda root: 0.25 * root**2 - 1,
    )


def battery(rng):
    """Hourly purchases at uncertain prices, with wear on every unit moved."""
    y = 50 + 20 * np.sin(np.arange(24) / 3.8) + rng.normal(0, 6, (SAMPLES, 24)) + rng.normal(0, 8, (SAMPLES, 1))
    stored = np.tril(np.ones((24, 24)))
    rows, limits = np.vstack([np.eye(24), -np.eye(24), stored, -stored]), np.repeat([1.0, 1.0, 4.0, 0.0], 24)
    return Known(
        y,
        24,
        lambda w, y: y @ w + 2 * (w.relu() + (-w).relu()).sum(),
        lambda w: y @ w + 2 * cp.norm1(w),
        lambda w, radius: y.mean(0) @ w + 2 * cp.norm1(w) + radius**0.5 * cp.norm(w),
        100.0,
        {"A": rows, "b": limits, "A_eq": np.ones((1, 24)), "b_eq": np.zeros(1)},
    )


def two_stage(rng):
    """Capacity from three plants for two regions. What is still short is bought dearly once demand is known."""
    y, prices = rng.gamma(9, 2, (SAMPLES, 4)), np.array([1.0, 1.3, 1.8])
    reach, regions = np.array([[1, 0.2, 0.9], [0.1, 1, 0.9]]), np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
    price, serves, sums = (torch.from_numpy(each) for each in (prices, reach, regions))
    dual = _piecewise(y, lambda w: [[(0 * own, 0), (6 * own, -6 * row @ w)] for own, row in zip(regions, reach)])
    return Known(
        y,
        3,
        lambda w, y: price @ w + 6 * (y @ sums.T - serves @ w).relu().sum(1),
        lambda w: prices @ w + 6 * sum(cp.pos(y @ own - row @ w) for own, row in zip(regions, reach)),
        lambda w, radius: prices @ w + dual(w, radius),
        9.0,
        {"A": np.vstack([-np.eye(3), np.eye(3)]), "b": np.array([0, 0, 0, 30, 30, 30.0])},
    )


def newsvendor(rng):
    y, under, eye = rng.gamma(9, [1, 2, 3, 5, 8], (SAMPLES, 5)), np.array([9.0, 4, 20, 2, 9]), np.eye(5)
    costs = torch.from_numpy(under)
    return Known(
        y,
        5,
        lambda w, y: ((y - w).relu() * costs + (w - y).relu()).sum(1),
        lambda w: sum(under[j] * cp.pos(y[:, j] - w[j]) + cp.pos(w[j] - y[:, j]) for j in range(5)),
        _piecewise(y, lambda w: [[(under[j] * eye[j], -under[j] * w[j]), (-eye[j], w[j])] for j in range(5)]),
        20.0,
    )


PROBLEMS = {
    make.__name__: make
    for make in (
        mean_cvar,
        minimum_variance,
        least_squares,
        absolute_loss,
        quadratic_utility,
        battery,
        two_stage,
        newsvendor,
    )
}
