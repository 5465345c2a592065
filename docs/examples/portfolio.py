"""A loss of your own: a mean-CVaR portfolio. Run it as a script, or on Ray: gdro run portfolio.yaml"""

import numpy as np

import gdro_dist as gd

MEANS, SPREADS = np.array([0.002, 0.009, 0.013]), np.array([0.005, 0.015, 0.03])  # of monthly returns


def mean_cvar(decision, returns):
    """Rockafellar and Uryasev's form: the last entry of the decision is the value at risk."""
    losses, threshold = -returns @ decision[:-1], decision[-1]
    return losses + 0.2 * (threshold + (losses - threshold).relu() / 0.1)


def problem():
    weights = np.eye(3, 4)  # they are at least 0 and sum to 1, and the last entry is free
    feasible = gd.Polytope(A=-weights, b=np.zeros(3), A_eq=weights.sum(0, keepdims=True), b_eq=[1.0])
    # The weights have norm at most 1, and the loss's slope in the portfolio's return is at most 3.
    return gd.Problem(mean_cvar, feasible, convex=True, lipschitz=3.0)


def returns(volatility, n):
    return MEANS + SPREADS * float(volatility[0]) * np.random.standard_normal((n, 3))


def sampler():
    return returns


def data():
    """Markets whose tails are heavier than the sampler believes."""
    rng = np.random.default_rng(0)
    volatility = rng.uniform(0.7, 1.4, (48, 1))
    realized = MEANS + SPREADS * volatility * rng.standard_t(4, (48, 3))
    return {"validation": (volatility[:32], realized[:32]), "test": (volatility[32:], realized[32:])}


if __name__ == "__main__":
    nominal = gd.solve(problem(), returns, [[1.0]], method=gd.Nominal())
    robust = gd.solve(problem(), returns, [[1.0]], method=gd.GDRO(radius=1e-4, prove=True))
    print("weights", nominal.decision[0, :-1], "and when robust", robust.decision[0, :-1])
    assert robust.decision[0, :-1].norm() < nominal.decision[0, :-1].norm()  # better spread
    assert robust.certificate.lower_bound <= robust.worst_case_loss <= robust.certificate.upper_bound
