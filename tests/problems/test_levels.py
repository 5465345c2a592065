"""A service level that is solved on a sampler holds on new draws."""

import numpy as np
import pytest
import torch
from scipy import stats

import gdro_dist as gd
from benchmarks import levels as generated
from gdro_dist.solver import levels


def normal(size):
    return lambda context, count: np.random.normal(100, 10, (count, size))


def joint(level, size):
    return generated.service_problem(generated.EXCESSES["joint"], level, np.ones(size))


def breach(stock):
    return 1 - stats.norm.cdf(stock.numpy(), 100, 10).prod()


@pytest.mark.parametrize(("level", "size"), [(0.8, 10), (0.99, 8), (0.999, 1)])
def test_a_joint_level_holds_and_the_audit_says_how_well(level, size):
    found = gd.solve(joint(level, size), normal(size), method=gd.Nominal())
    true, row = breach(found.decision[0]), found.audit.set_index("claim").loc["violation_0"]
    assert found.status == ("converged",) and 0.2 * (1 - level) < true < 1 - level
    assert row.claimed == pytest.approx(1 - level) and abs(row.value - true) < 4 * row.standard_error


def test_a_thinned_table_gives_the_cvar_of_all_its_draws():
    stocks = [float(gd.solve(joint(0.99, 1), normal(1), method=gd.Nominal(), seed=seed).decision) for seed in range(6)]
    assert np.mean(stocks) == pytest.approx(100 + 10 * stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01, abs=0.8)


def test_a_level_that_fails_its_check_is_solved_again_with_more_draws(monkeypatch):
    monkeypatch.setattr(levels, "draws_needed", lambda batch: 200)
    found = gd.solve(joint(0.97, 10), normal(10), method=gd.Nominal())
    assert found.status == ("converged",) and breach(found.decision[0]) < 0.03
    monkeypatch.setattr(levels, "draws_needed", lambda batch: 16)
    with pytest.warns(gd.Notice, match="do not show a level"):
        assert gd.solve(joint(0.99, 10), normal(10), method=gd.Nominal(samples=16)).status == ("stalled",)


@pytest.mark.parametrize(
    ("count", "size", "status"), [(50, 1, "unchecked"), (200, 8, "unchecked"), (400, 1, "converged")]
)
@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
def test_a_table_that_is_too_small_for_its_level_says_so(count, size, status):
    table = np.random.default_rng(0).normal(100, 10, (1, count, size))
    assert gd.solve(joint(0.99, size), table, method=gd.Nominal()).status == (status,)


@pytest.mark.parametrize("allowance", [1e-6, 5e-5], ids=["too many draws to solve on", "too many to check with"])
def test_a_level_past_the_limits_is_refused(allowance):
    with pytest.raises(gd.InputError, match="Lower the level"):
        gd.solve(joint(1 - allowance, 1), normal(1), method=gd.Nominal())


def test_each_constraints_worst_case_can_be_sampled_also_from_a_file(tmp_path):
    limits = [gd.Chance(lambda w, y: y[:, 0] - w[0], 0.95), gd.Chance(lambda w, y: w[1] - y[:, 1], 0.9)]
    problem, model = gd.Problem(lambda w, y: w[0] - w[1], gd.Box(0, 200), convex=True, constraints=limits), normal(2)
    found = gd.solve(problem, model, method=gd.GDRO(1.0))
    reserves = [float(found.decision[0, 0]) - 120.63, 82.45 - float(found.decision[0, 1])]  # over the nominal CVaRs
    assert found.status == ("converged",) and reserves == pytest.approx([0.05**-0.5, 0.1**-0.5], abs=1.5)

    found.save(tmp_path / "solution")
    plain = gd.solve(problem, model, method=gd.Nominal()).sample(model, n=20_000)
    high, low = (gd.Solution.load(tmp_path / "solution").sample(model, n=20_000, constraint=j) - plain for j in (0, 1))
    assert high[..., 0].mean() > 0.1 > -0.1 > low[..., 1].mean()
    assert all(0.6 < moves.square().sum(2).mean() < 1.2 for moves in (high, low))
    assert torch.equal(found.sample(model, n=20_000) - plain, high)
    with pytest.raises(gd.InputError, match="no constraint 2"):
        found.sample(model, constraint=2)
    with pytest.raises(gd.InputError, match="not the model"):
        found.sample(lambda context, count: model(context, count) + 30)


def test_a_family_inside_the_model_keeps_a_level():
    class Demand(torch.nn.Module):
        def forward(self, latent, context):
            return 100 + 10 * latent

    found = gd.solve(joint(0.9, 2), gd.TorchGenerator(Demand(), 2), method=gd.GDRO(1.0, family=gd.LatentShift()))
    assert found.status == ("converged",) and breach(found.decision[0]) < 0.05
