"""Losses and constraints at the edge of what can be solved."""

import numpy as np
import pytest
import torch

import gdro_dist as gd

CLOUD = torch.tensor(10 + 2 * np.random.default_rng(0).normal(size=(1, 20, 2)))


def square(w, y):
    return (y - w).square().sum(1)


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
@pytest.mark.parametrize(
    ("feasible", "size"),
    [(gd.Box(0, 5), 2), (gd.Box(0, 5, integer=True), 2), (gd.Box(0, 5), 410), (gd.Polytope([[1] * 410], [9]), 410)],
)
def test_a_loss_that_is_defined_nowhere_is_never_converged(feasible, size):
    problem = gd.Problem(lambda w, y: y[:, 0] + (-1 - w.square().sum()).log(), feasible, initial=[0.0] * size, steps=8)
    assert gd.solve(problem, CLOUD, method=gd.Nominal()).status == ("non_finite",)


def test_a_constraint_that_can_only_just_be_met_is_met():
    enough = gd.Chance(lambda w, y: y[:, 0] - w[0], 0.8)
    needed = float(CLOUD[0, :, 0].topk(4).values.mean())
    problem = gd.Problem(lambda w, y: 1e4 * square(w, y), gd.Box(0, needed), convex=True, constraints=[enough])
    found = gd.solve(problem, CLOUD, method=gd.Nominal())
    assert found.status == ("converged",)
    assert found.decision[0].tolist() == pytest.approx([needed, float(CLOUD[0, :, 1].mean())], abs=0.02)
    assert found.to_frame()["slack_0"].iloc[0] == pytest.approx(0, abs=1e-3)


def test_a_loss_that_refuses_far_outcomes_still_gets_its_worst_case():
    table = torch.arange(60.0).double()

    def looked_up(w, y):  # the identity, as far as the table goes
        places = y.detach().floor().long().abs()
        return (table[places] * y.detach().sign() + (y - places * y.detach().sign()) - w).sum(1)

    found = gd.stress_test(gd.Problem(looked_up), CLOUD, decision=[0.0, 0.0], method=gd.W2(0.5))
    assert float(found.worst_case_loss - found.nominal_loss) == pytest.approx((2 * 0.5) ** 0.5, rel=1e-3)


def test_a_loss_that_refuses_infeasible_decisions_is_solved():
    table = torch.zeros(12).double()
    problem = gd.Problem(
        lambda w, y: square(w, y) + table[w.detach().sum().clamp(min=0).long()[None]],
        gd.Polytope([[1, 1]], [11]),
        convex=True,
    )
    mean = CLOUD.mean(1)[0]
    nearest = mean - (mean.sum() - 11) / 2
    assert gd.solve(problem, CLOUD, method=gd.Nominal()).decision[0].tolist() == pytest.approx(nearest, abs=1e-2)
