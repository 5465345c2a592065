"""`solve` on a user's mean-CVaR loss beside CVXPY and skfolio: 20 assets, real returns, one thread."""

import sys
from argparse import Namespace

import cvxpy as cp
import numpy as np
import pandas as pd
import torch

import gdro_dist as gd
from benchmarks.common import show, timed

LEVEL, RADIUS = 0.95, 1e-5


def problem(assets: int) -> gd.Problem:
    def loss(decision: torch.Tensor, returns: torch.Tensor) -> torch.Tensor:
        losses = -returns @ decision[:-1]
        return losses + decision[-1] + (losses - decision[-1]).relu() / (1 - LEVEL)

    weights = np.eye(assets, assets + 1)
    return gd.Problem(loss, gd.Polytope(-weights, 0, weights.sum(0), 1), convex=True)


def with_cvxpy(returns: np.ndarray, radius: float = 0.0, at: np.ndarray | None = None) -> float:
    """The optimum, or the value at a decision; with a radius, over W2's ball by its conic dual."""
    weights, level, price = cp.Variable(returns.shape[1], nonneg=True), cp.Variable(), cp.Variable(nonneg=True)
    losses, slope = -returns @ weights, 1 + 1 / (1 - LEVEL)
    objective = cp.mean(losses + level + cp.pos(losses - level) / (1 - LEVEL))
    if radius:
        bonus = cp.Variable()
        pieces = losses + level + bonus, slope * losses + (2 - slope) * level + slope**2 * bonus
        objective = radius * price + cp.mean(cp.maximum(*pieces))
    rules = [cp.sum(weights) == 1] if at is None else [weights == at[:-1], level == at[-1]]
    rules += [bonus >= cp.quad_over_lin(weights, 4 * price)] if radius else []
    return cp.Problem(cp.Minimize(objective), rules).solve()


def with_skfolio(returns: np.ndarray) -> None:
    from skfolio.optimization import DistributionallyRobustCVaR

    DistributionallyRobustCVaR(risk_aversion=1.0, cvar_beta=LEVEL, wasserstein_ball_radius=RADIUS**0.5).fit(returns)


def compare(returns: np.ndarray) -> dict:
    def best_of(work: object, times: int) -> tuple:
        return min((timed(work) for _ in range(times)), key=lambda pair: pair[1])  # type: ignore[arg-type]

    own = problem(returns.shape[1])
    nominal, seconds = best_of(lambda: gd.solve(own, returns[None], method=gd.Nominal()), 7)
    optimum, peer = best_of(lambda: with_cvxpy(returns), 7)
    robust, robust_seconds = best_of(lambda: gd.solve(own, returns[None], method=gd.W2(RADIUS)), 2)
    # In percent, where the conic solver is accurate.
    robust_optimum, conic = best_of(lambda: with_cvxpy(100 * returns, 1e4 * RADIUS), 2)
    found = robust.decision[0].numpy() * np.append(np.ones(returns.shape[1]), 100)
    return {
        "scenarios": len(returns),
        "Nominal ms": 1e3 * seconds,
        "excess": float(nominal.nominal_loss) / optimum - 1,
        "CVXPY / Nominal": peer / seconds,
        "W2 ms": 1e3 * robust_seconds,
        "W2 excess": with_cvxpy(100 * returns, 1e4 * RADIUS, found) / robust_optimum - 1,
        "CVXPY / W2": conic / robust_seconds,
        "skfolio / W2": timed(lambda: with_skfolio(returns))[1] / robust_seconds,
    }


def main(arguments: Namespace) -> None:
    if not arguments.prices:
        sys.exit("This benchmark needs real prices: pass --prices FILE. It also needs skfolio.")
    torch.set_num_threads(1)
    returns = pd.read_csv(arguments.prices, index_col=0).pct_change().to_numpy()[:, :20]
    show([compare(returns[-count:]) for count in (250, 500, 1000, 2000)])
