"""The objects that users hold, from the real libraries."""

import numpy as np
import pandas as pd
import polars as pl
import pyro.distributions
import pytest
import torch
import xarray as xr
from nflows import distributions, flows, transforms
from statsmodels.tsa.statespace.sarimax import SARIMAX

import gdro_dist as gd

MEDIAN, RNG = gd.Newsvendor(1, 1), np.random.default_rng(0)
DAYS = pd.date_range("2025-01-01", periods=6)
LEVELS = 10.0 * np.arange(1, 7)[:, None] + [0, 100]
CLOUDS = xr.DataArray(
    LEVELS[:, None] + RNG.normal(0, 0.1, (6, 20, 2)),
    dims=["date", "sample", "item"],
    coords={"date": DAYS, "item": ["tea", "jam"]},
)


def decided(nominal, contexts=None, problem=MEDIAN):
    return gd.solve(problem, nominal, contexts, method=gd.Nominal()).decision.numpy()


def test_outcomes_are_matched_by_date_and_name():
    outcomes = pd.DataFrame(LEVELS, DAYS, ["tea", "jam"]).iloc[::-1, ::-1]
    past = gd.backtest(
        MEDIAN, CLOUDS.transpose("item", "sample", "date"), None, outcomes, method=gd.Nominal(), track=False
    )
    assert past.cost.max() < 0.3 and "jam" in " ".join(map(str, past.to_frame().columns))
    with pytest.raises(gd.InputError, match="jam"):
        gd.backtest(MEDIAN, CLOUDS, None, outcomes.rename(columns={"jam": "ham"}), method=gd.Nominal())


def test_costs_are_matched_by_name():
    problem = gd.Newsvendor(pd.Series({"jam": 99, "tea": 0.01}), 1)
    assert (np.sign(decided(CLOUDS, problem=problem) - LEVELS) == [-1, 1]).all()


def test_a_missing_outcome_costs_nan_and_stops_nothing():
    outcomes = LEVELS.copy()
    outcomes[2, 0] = np.nan
    past = gd.backtest(MEDIAN, CLOUDS, None, outcomes, method=gd.Nominal())
    assert past.cost.isnan().tolist() == [day == 2 for day in range(6)] and past.decision.isfinite().all()


def test_chains_are_samples():
    posterior = xr.DataArray(RNG.normal([5, 9], 0.1, (4, 50, 2)), dims=["chain", "draw", "store"])
    np.testing.assert_allclose(decided(posterior), [[5, 9]], atol=0.1)


def test_a_history_is_the_samples_of_one_context():
    history = pd.DataFrame(RNG.normal([5, 9], 0.1, (250, 2)), pd.bdate_range("2024-01-01", periods=250), ["a", "b"])
    for frame in (history, pl.from_pandas(history.reset_index(names="date"))):
        with pytest.warns(UserWarning, match="samples of one context"):
            np.testing.assert_allclose(decided(frame), [[5, 9]], atol=0.1)


def test_statsmodels_simulations_have_a_row_per_period():
    sales = pd.Series(50 + RNG.normal(size=80), pd.date_range("2025-01-01", periods=80), name="tea")
    paths = SARIMAX(sales, order=(1, 0, 0), trend="c").fit(disp=False).simulate(3, repetitions=101, anchor="end")
    np.testing.assert_allclose(decided(paths)[:, 0], paths.median(axis=1), rtol=1e-5)


def test_pyros_distributions():
    np.testing.assert_allclose(
        decided(pyro.distributions.Normal(torch.tensor([5.0, 9.0]), 0.1).to_event(1)), [[5, 9]], atol=0.1
    )


def test_a_conditional_flow_gets_its_context():
    flow = flows.Flow(transforms.IdentityTransform(), distributions.ConditionalDiagonalNormal([1]))
    np.testing.assert_allclose(decided(flow, torch.tensor([[5.0, -3], [40, -3]])), [[5], [40]], atol=0.1)


def test_contexts_that_reach_nothing_get_a_notice():
    with pytest.warns(UserWarning, match="reach neither"):
        decided(torch.distributions.Normal(5.0, 1.0), torch.ones(2, 1))


def test_tracking_catches_up_with_a_slow_seller_that_takes_off():
    scenarios, outcomes = RNG.poisson(0.3, (100, 128, 1)).astype(float), RNG.poisson(12, (100, 1)).astype(float)
    assert 14 < gd.backtest(gd.Newsvendor(9, 1), scenarios, None, outcomes, method=gd.Nominal()).decision[-1] < 20


def _named_answers(shuffle):
    """Every argument that can carry names, each in an order of its own."""
    names, rng = list("abc"), np.random.default_rng(1)
    returns = pd.DataFrame(rng.normal([3, 2, 1], 0.5, (12, 3)), pd.date_range("2025-01-01", periods=12), names)

    def named(*values):
        return shuffle(pd.Series(values, names))

    def solved(feasible, method=gd.Nominal(), weights=None, **settings):  # noqa: B008
        problem = gd.Problem(lambda w, y: (y - w).square().sum(1).sqrt() - y @ w, feasible, convex=True, **settings)
        found = gd.solve(problem, shuffle(returns), method=method, weights=weights).to_frame()
        return found[[*(f"decision_{name}" for name in names), "worst_case_loss"]].to_numpy()[0]

    rows = pd.DataFrame(np.r_[np.eye(3), -np.eye(3)], list("uvwxyz"), names)
    limits, sums = pd.Series([0.3, 2.5, 9, 0, 0, 0], rows.index), pd.DataFrame([[1, 2, 3]], ["sum"], names)
    box = gd.Box(named(0, 0, -1), named(0.5, 1.5, 2.5), named(False, True, False))
    return [
        solved(box, weights=shuffle(pd.Series(0.5 ** np.arange(12), returns.index))),
        solved(gd.Ball(1.0, named(5, 0, -5)), initial=named(5, 0, -5)),
        solved(gd.Polytope(shuffle(rows), shuffle(limits), shuffle(sums), [8], named(False, True, False))),
        solved(gd.Simplex(), gd.W2(25.0), outcome_floor=named(1, 0, -2), outcome_ceiling=named(9, 6, 3)),
        solved(gd.Simplex(), gd.W2(9.0, scale=named(1, 2, 0.5), support=gd.Box(named(1, 0, -2)))),
    ]


@pytest.mark.parametrize("seed", range(2))
def test_shuffling_labels_changes_no_answer(seed):
    rng = np.random.default_rng(seed)

    def shuffle(values):
        return values.iloc[tuple(rng.permutation(size) for size in values.shape)]

    np.testing.assert_allclose(_named_answers(shuffle), _named_answers(lambda values: values), atol=0.03)


def test_plain_weights_go_with_the_rows_as_given():
    demand = pd.DataFrame({"sample": [2, 0, 1], "tea": [30.0, 10, 20]})
    for frame in (demand, demand.set_index(DAYS[:3][::-1])[["tea"]]):
        assert float(gd.solve(MEDIAN, frame, weights=[8, 1, 1], method=gd.Nominal()).decision) == 30


@pytest.mark.parametrize("names", [None, ["date", "run"]])
def test_a_two_level_index_is_contexts_and_samples(names):
    index = pd.MultiIndex.from_product([DAYS, range(20)], names=names)
    paths = pd.DataFrame(CLOUDS.to_numpy().reshape(-1, 2), index, ["tea", "jam"])
    for frame in (paths, paths.swaplevel()):
        np.testing.assert_allclose(decided(frame), LEVELS, atol=0.2)
