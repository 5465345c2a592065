import pytest
import torch

import gdro_dist as gd

PROBLEM = gd.Newsvendor(4, 1)


def world(count, seed, drift=0.0):
    random = torch.Generator().manual_seed(seed)
    spread = 1 + 9 * torch.rand(count, 1, 1, generator=random)
    scenarios = 100 + spread * torch.randn(count, 64, 1, generator=random)
    wider = 1.3 + drift * torch.linspace(0, 1, count)[:, None]
    return scenarios, 100 + wider * spread[:, 0] * torch.randn(count, 1, generator=random), spread.flatten()


def test_a_ceiling_covers_calm_and_wild_contexts_alike():
    (scenarios, outcomes, _), (later, realized, spread) = world(600, 0), world(1500, 1)
    chosen = gd.calibrate(PROBLEM, scenarios, None, outcomes, method=gd.W2())
    past = gd.backtest(PROBLEM, later, None, realized, method=chosen.method, track=False)
    for level in (0.7, 0.9):
        covered = (past.cost <= chosen.ceiling(past.solution, level)).float()
        assert [covered[spread < 4].mean(), covered[spread > 7].mean()] == pytest.approx([level] * 2, abs=0.06)


def test_an_adaptive_ceiling_holds_under_drift():
    scenarios, outcomes, _ = world(1200, 2, drift=6.0)
    past = gd.backtest(PROBLEM, scenarios, None, outcomes, method=gd.Nominal(), track=False, ceiling=0.9)
    assert (past.cost <= past.ceiling).float().view(3, -1).mean(1).tolist() == pytest.approx([0.9] * 3, abs=0.03)
