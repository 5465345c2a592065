"""Declared integers against a direct MILP."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import gdro_dist as gd
from benchmarks.integer_problems import FAMILIES, judged


@pytest.mark.parametrize("level", [0.0, 0.8])
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_whole_numbers_match_a_direct_milp(seed, level):
    status, excess, overclaim = judged(seed, level)
    too_few = FAMILIES[seed].__name__ == "sites"  # 30 scenarios cannot show its level
    assert status == ("unchecked" if too_few else "converged") and abs(excess) < 1e-3 and overclaim < 1e-6


@pytest.mark.parametrize("method", [gd.W2(4.0), gd.KL(0.2), gd.ChiSquare(0.5), gd.TotalVariation(0.1)], ids=str)
def test_under_every_ball_it_is_the_best_of_all_whole_decisions(method):
    demand = torch.from_numpy(np.random.default_rng(0).gamma(4, 1, (1, 30, 1)))
    problem = gd.Problem(
        lambda w, y: (4 * (y - 3 * w).relu() + (3 * w - y).relu()).sum(1), gd.Box(0, 5, integer=True), convex=True
    )
    values = [
        float(gd.stress_test(problem, demand, decision=[float(n)], method=method).worst_case_loss) for n in range(6)
    ]
    found = gd.solve(problem, demand, method=method)
    assert found.decision.item() == np.argmin(values) and found.certificate.lower_bound <= min(values) * (1 + 1e-3)


def test_a_time_limit_gives_the_best_found_and_a_true_bound():
    problem, scenarios, w, losses, rules = FAMILIES[2](np.random.default_rng(0))
    problem.time_limit = 1e-3
    found = gd.solve(problem, scenarios[None], method=gd.CVaR(0.8))
    best = cp.Problem(cp.Minimize(cp.cvar(losses, 0.8)), rules).solve(solver="SCIPY")
    w.value = found.decision[0].numpy()
    assert found.status[0] == "budget_exhausted" and all(np.max(rule.violation()) < 1e-6 for rule in rules)
    assert found.certificate.lower_bound <= best <= found.worst_case_loss + 1e-6


def test_a_set_with_no_whole_point_is_refused():
    with pytest.raises(gd.InputError):
        odd = gd.Polytope(-np.eye(2), [0, 0], A_eq=[[2.0, 2.0]], b_eq=[3.0], integer=True)
        gd.solve(gd.Problem(lambda w, y: y @ w, odd, convex=True), torch.ones(1, 4, 2), method=gd.Nominal())
