import itertools
import math

import numpy as np
import ot
import pytest
import torch

import gdro_dist as gd
from gdro_dist.transport import entropic
from gdro_dist.transport.assignment import best_pairing, squared_distances
from gdro_dist.transport.divergence import batch_divergence, default_epsilon
from gdro_dist.transport.entropic import _bracket, cross_transport, self_transport


def clouds(rows, columns, size=2, seed=0):
    rng = np.random.default_rng(seed)
    return torch.tensor(rng.normal(size=(rows, size))), torch.tensor(1 + 2 * rng.normal(size=(columns, size)))


def by_pot(cost, epsilon):
    rows, columns = (np.full(count, 1 / count) for count in cost.shape)
    plan = ot.sinkhorn(rows, columns, cost.numpy(), epsilon, "sinkhorn_log", numItermax=20_000, stopThr=1e-12)
    return plan, (plan * cost.numpy()).sum() + epsilon * (plan * np.log(plan.clip(1e-300) * plan.size)).sum()


@pytest.mark.parametrize("epsilon", [0.5, 5.0])
def test_each_transport_term_is_pots(epsilon):
    x, y = clouds(7, 11)
    for solve, cost in ((cross_transport, torch.cdist(x, y) ** 2), (self_transport, torch.cdist(y, y) ** 2)):
        found, (plan, value) = solve(cost, epsilon), by_pot(cost, epsilon)
        assert found.converged
        assert (found.lower, found.upper) == pytest.approx((value, value), abs=1e-5)
        assert found.plan.numpy() == pytest.approx(plan, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_any_potential_brackets_the_value_with_a_true_plan(seed):
    x, y = clouds(6, 9, seed=seed)
    cost = torch.cdist(x, y) ** 2
    found = _bracket(cost, y[:, 0], 1.0)
    assert found.lower < by_pot(cost, 1.0)[1] < found.upper and not found.converged
    assert found.plan.sum(0).tolist() + found.plan.sum(1).tolist() == pytest.approx([1 / 9] * 9 + [1 / 6] * 6)


@pytest.mark.parametrize("start", [None, 0.0, 1e4])
def test_a_tiny_epsilon_gives_the_exact_transport_from_any_start(start):
    x, y = clouds(20, 13)
    cost = torch.cdist(x, y) ** 2
    found = cross_transport(cost, 1e-4, None if start is None else start * y[:, 0])
    assert found.converged and 0 <= found.lower - ot.emd2([], [], cost.numpy()) <= 1e-4 * math.log(13)


@pytest.mark.parametrize("size", [1, 3])
def test_the_pairing_is_the_cheapest_of_all(size):
    x, y = clouds(6, 6, size)
    assert squared_distances(x + 1e6, y + 1e6).numpy() == pytest.approx(torch.cdist(x, y).square().numpy(), abs=1e-7)
    best = min(itertools.permutations(range(6)), key=lambda order: (x - y[list(order)]).square().sum())
    assert best_pairing(x, y).tolist() == list(best)


def test_an_assignment_answers_with_the_slack_that_entropy_allows():
    x, y = clouds(4, 6)
    exact, found = ot.emd2([], [], (torch.cdist(x, y) ** 2).numpy()), gd.sinkhorn_divergence(x, y, 1e-3)
    bounds = exact - 1e-3 * math.log(24) / 2, exact + 1e-3 * math.log(4)
    assert [found.value, found.lower, found.upper] == pytest.approx([exact, *bounds], rel=1e-10)
    assert found.converged


def test_equal_clouds_are_at_zero_and_broken_ones_at_nan():
    x, y = clouds(5, 5)
    found = batch_divergence(torch.stack([y, x * math.nan]), torch.stack([y, y]), torch.tensor([0.1, 0.1]))
    assert (found.value[0], found.lower[0], found.upper[0]) == (0, 0, 0) and found.value[1].isnan()
    assert found.converged.tolist() == [True, False]
    assert float(default_epsilon(y)) == pytest.approx(2.5e-5 * y.numpy().var(0).sum())


@pytest.mark.parametrize(
    ("x", "y", "settings", "words"),
    [
        ((4,), (4, 1), {}, "not empty"),
        ((4, 1), (2, 2, 4, 1), {}, "not empty"),
        ((0, 1), (4, 1), {}, "not empty"),
        ((4, 2), (4, 3), {}, "must agree"),
        ((2, 4, 1), (3, 4, 1), {}, "must agree"),
        ((8193, 1), (4, 1), {}, "at most 8192"),
        ((4, 1), (4, 1), {"tolerance": 1}, "tolerance"),
        ((4, 1), (4, 1), {"epsilon": 0}, "epsilon"),
    ],
)
def test_bad_clouds_are_refused(x, y, settings, words):
    with pytest.raises(gd.InputError, match=words):
        gd.sinkhorn_divergence(torch.zeros(x), torch.zeros(y), **settings)


def test_sweeps_reach_the_marginals_and_leave_a_potential_that_is_near_enough():
    cost = torch.cdist(*clouds(7, 11)) ** 2
    start = cost.new_zeros(11)

    def residual(potential):
        return entropic._residual(entropic._rows(cost, potential, 2.0)[1])

    for improve, limit in ((entropic._sinkhorn, [50]), (entropic._newton, [])):
        assert residual(improve(cost, start, 2.0, 1e-9, *limit)) < 1e-9
        assert torch.equal(improve(cost, start, 2.0, 1.01 * residual(start), *limit), start)
        assert residual(improve(cost, start, 2.0, 0.99 * residual(start), *limit)) < 0.99 * residual(start)


def test_a_cold_start_cools_by_quarters_from_the_spread_that_no_potential_explains(monkeypatch):
    x, y = clouds(7, 11)
    stages, sweep = [], entropic._sinkhorn
    monkeypatch.setattr(entropic, "_sinkhorn", lambda *given: stages.append(given[2]) or sweep(*given))
    cross_transport(torch.cdist(x, y) ** 2, 0.02)
    spread = float((2 * (x - x.mean(0)) @ (y - y.mean(0)).T).std(correction=0))
    assert stages == pytest.approx([spread / 4**k for k in range(1, 9) if spread / 4**k > 0.04] + [0.02])
