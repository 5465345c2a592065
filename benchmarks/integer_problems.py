"""Seeded problems with whole numbers, each written for the solver and as a direct MILP."""

from typing import Any

import cvxpy as cp
import numpy as np
import torch

import gdro_dist as gd

Stated = tuple[
    gd.Problem, np.ndarray, Any, Any, list
]  # the problem, its scenarios, and CVXPY's decision, losses, rules


def _stated(loss: Any, rows: dict[str, Any], whole: np.ndarray) -> tuple[gd.Problem, Any, list]:
    w = cp.Variable(len(whole), integer=[whole.nonzero()[0]])
    rules = [rows["A"] @ w <= rows["b"], w >= 0, w <= rows["upper"]]
    rules += [rows["A_eq"] @ w == rows["b_eq"]] if "A_eq" in rows else []
    eye, upper = np.eye(len(whole)), rows.pop("upper") * np.ones(len(whole))
    rows |= {"A": np.vstack([rows["A"], eye, -eye]), "b": np.concatenate([rows["b"], upper, 0 * upper])}
    return gd.Problem(loss, gd.Polytope(**rows, integer=whole), convex=True), w, rules


def knapsack(rng: np.random.Generator) -> Stated:
    size, unit = int(rng.integers(8, 25)), 10.0 ** rng.integers(-2, 4)
    weights = rng.integers(3, 30, size).astype(float)
    values = unit * weights * rng.uniform(0.6, 1.6, size) * rng.lognormal(0, rng.uniform(0.05, 0.6, size), (40, size))
    rows = {"A": weights[None], "b": np.array([0.4 * weights.sum()]), "upper": 1}
    problem, w, rules = _stated(lambda w, y: -y @ w, rows, np.ones(size, bool))
    return problem, values, w, -values @ w, rules


def lot_sizing(rng: np.random.Generator) -> Stated:
    """The amount to make in each period, followed by whether the line is set up."""
    periods, setup = int(rng.integers(4, 9)), rng.uniform(30, 150)
    demand, eye = rng.gamma(9, rng.uniform(1, 5, periods), (30, periods)), np.eye(periods)

    def loss(w: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        stock = (w[:periods] - y).cumsum(1)
        return setup * w[periods:].sum() + (stock.relu() + 6 * (-stock).relu()).sum(1)

    rows = {"A": np.hstack([eye, -200 * eye]), "b": np.zeros(periods), "upper": np.repeat([200.0, 1.0], periods)}
    problem, w, rules = _stated(loss, rows, np.repeat([False, True], periods))
    stock = np.ones((30, 1)) @ cp.reshape(cp.cumsum(w[:periods]), (1, periods), order="C") - demand.cumsum(1)
    return problem, demand, w, setup * cp.sum(w[periods:]) + cp.sum(cp.maximum(stock, -6 * stock), axis=1), rules


def few_assets(rng: np.random.Generator) -> Stated:
    """The weights of 20 assets, followed by whether each is held. At most five are, with at most 30% each."""
    returns = (
        rng.normal(0.004, 0.004, 20)
        + 0.01 * rng.normal(size=(60, 1))
        + rng.uniform(0.01, 0.03, 20) * rng.normal(size=(60, 20))
    )
    held = np.repeat([0.0, 1.0], 20)
    rows: dict[str, Any] = {
        "A": np.vstack([np.hstack([np.eye(20), -0.3 * np.eye(20)]), held]),
        "b": np.append(np.zeros(20), 5),
    }
    rows |= {"A_eq": 1 - held[None], "b_eq": np.ones(1), "upper": 1}
    problem, w, rules = _stated(lambda w, y: -y @ w[:20], rows, held > 0)
    return problem, returns, w, -returns @ w[:20], rules


def big_switches(rng: np.random.Generator) -> Stated:
    """Amounts, followed by the switches that allow them through a coefficient of 1e2 to 1e10."""
    size, big, is_open = int(rng.integers(1, 5)), 10.0 ** rng.integers(2, 11), rng.random() < 0.5
    setups, least, demand = (
        rng.uniform(5, 80, size),
        rng.uniform(5, 30),
        rng.gamma(9, rng.uniform(1, 3, size), (20, size)),
    )
    eye, zero, need = np.eye(size), np.zeros((size, size)), np.repeat([[-1.0, 0.0]], size, 1)
    rows = [np.hstack(pair) for pair in ((eye, -big * eye), (-eye, zero), (zero, -eye), (zero, eye))] + [need]
    limits: list[Any] = [np.zeros(3 * size), np.ones(size), [-least]]
    if not is_open:  # then the bounds show how large the coefficient has to be
        rows, limits = [*rows, -need], [*limits, [100.0]]
    plans = gd.Polytope(np.vstack(rows), np.concatenate(limits), integer=np.repeat([False, True], size))
    fixed = torch.tensor(setups)
    problem = gd.Problem(lambda w, y: 3 * (y - w[:size]).abs().sum(1) + fixed @ w[size:], plans, convex=True)
    # No best amount exceeds 100, so the plain MILP is stated with that.
    w = cp.Variable(2 * size, integer=[np.arange(size, 2 * size)])
    rules = [w >= 0, w[size:] <= 1, w[:size] <= 100 * w[size:], cp.sum(w[:size]) >= least]
    rules += [] if is_open else [cp.sum(w[:size]) <= 100]
    misses = demand - np.ones((20, 1)) @ cp.reshape(w[:size], (1, size), order="C")
    return problem, demand, w, 3 * cp.sum(cp.abs(misses), axis=1) + setups @ w[size:], rules


def sites(rng: np.random.Generator, level: float = 0.0) -> Stated:
    """Which sites open, followed by each one's share of each town. Their room must do on nine days in ten."""
    count, towns = int(rng.integers(2, 5)), int(rng.integers(2, 4))
    rent, haul = torch.tensor(rng.uniform(4, 8, count)), torch.tensor(rng.uniform(0, 10, (count, towns)))
    demand, room, size = rng.uniform(0.7, 1.3, (30, towns)), towns * rng.uniform(0.7, 1.2), count * (1 + towns)
    whole, served = np.arange(size) < count, np.c_[np.zeros((towns, count)), np.tile(np.eye(towns), count)]
    plans = gd.Polytope(np.r_[-np.eye(size), np.eye(size)], np.repeat([0, 1], size), served, np.ones(towns), whole)
    fits = gd.Chance(lambda w, y: (y @ w[count:].view(count, towns).T - room * w[:count]).amax(1), level=0.9)

    def cost(w: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return rent @ w[:count] + y @ (haul * w[count:].view(count, towns)).sum(0)

    w = cp.Variable(size, integer=[np.arange(count)])
    shares = cp.reshape(w[count:], (count, towns), order="C")
    excess = cp.maximum(*(demand @ shares[site] - room * w[site] for site in range(count)))
    losses = rent.numpy() @ w[:count] + demand @ cp.sum(cp.multiply(haul.numpy(), shares), axis=0)
    tail = max(0.1 * (1 - level), 1 / len(demand))  # the CVaR ball at `level` holds for the constraint too
    rules = [w >= 0, w <= 1, served @ w == 1, cp.cvar(excess, 1 - tail) <= 0]
    return gd.Problem(cost, plans, convex=True, constraints=[fits]), demand, w, losses, rules


FAMILIES: list[Any] = [knapsack, lot_sizing, few_assets, big_switches, sites]


def judged(seed: int, level: float) -> tuple[str, float, float]:
    """Our status, and by what share of the optimum our decision's CVaR and our lower bound lie above it."""
    family, rng = FAMILIES[seed % len(FAMILIES)], np.random.default_rng([seed, 24])
    problem, scenarios, w, losses, rules = sites(rng, level) if family is sites else family(rng)
    found, value = gd.solve(problem, scenarios[None], method=gd.CVaR(level)), cp.cvar(losses, level)
    best = cp.Problem(cp.Minimize(value), rules).solve(solver="SCIPY", scipy_options={"mip_rel_gap": 1e-7})
    w.value = found.decision[0].numpy()
    is_feasible = all(np.max(rule.violation()) < 1e-5 for rule in rules)
    excess = (value.value - best) / abs(best) if is_feasible else np.inf
    return str(found.status[0]), float(excess), float(found.certificate.lower_bound - best) / abs(best)
