import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import gdro_dist as gd
from gdro_dist.apps.portfolio.prices import read_prices
from gdro_dist.apps.portfolio.problem import Portfolio
from gdro_dist.tables.options import ReadOptions

RETURNS = np.random.default_rng(0).standard_t(5, (120, 4)) * [0.4, 0.8, 1.0, 3.0] + [0.0, 0.1, 0.1, 0.5]


@pytest.mark.parametrize(("level", "most", "trading"), [(0.95, 0.5, 0.1), (0.8, 1.0, 6.0)])
def test_the_nominal_portfolio_matches_cvxpy(level, most, trading):
    problem = Portfolio(10, level=level, max_weight=most, trading_cost=trading, mean_weight=0.3)
    solution = gd.solve(problem, torch.from_numpy(RETURNS)[None], method=gd.Nominal())
    weights = cp.Variable(4, nonneg=True)
    risk = cp.cvar(-RETURNS @ weights, level) - 0.3 * RETURNS.mean(0) @ weights
    least = cp.Problem(
        cp.Minimize(risk + trading * cp.norm1(weights - 0.25) / 10), [sum(weights) == 1, weights <= most]
    )
    assert solution.status[0] == "converged" and solution.nominal_loss.item() == pytest.approx(least.solve(), rel=1e-3)


def test_each_period_pays_for_its_trades_from_the_last():
    decisions = torch.tensor([[1.0, 0.0, 9.0], [0.25, 0.75, 9.0]])
    metrics = Portfolio(5, max_weight=1, trading_cost=0.5).evaluate(decisions, torch.tensor([[[2.0, -4.0]]] * 2))
    assert metrics["turnover"].tolist() == [1.0, 1.5]
    assert metrics["cost"].flatten().tolist() == pytest.approx([0.1 - 2, 0.15 + 2.5])


def test_long_and_wide_prices_read_alike_and_returns_are_refused():
    days = pd.bdate_range("2024-01-01", periods=120, name="date")
    wide = pd.DataFrame((1 + RETURNS / 100).cumprod(0), days, list("ABCD"))
    long = wide.reset_index().melt("date", var_name="ticker", value_name="close").sample(frac=1, random_state=0)
    for table in (wide, long):
        assets, prices = read_prices(table, ReadOptions())
        assert assets == list("ABCD") and np.allclose(prices, wide)
    with pytest.raises(gd.InputError, match="not returns"):
        read_prices(wide.diff().dropna(), ReadOptions())


def test_a_price_that_ends_early_is_refused_and_a_holiday_is_bridged():
    prices = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=20), "a": 10.5, "b": 20.5})
    prices.loc[3:4, "b"] = None
    with pytest.warns(gd.Notice):
        assert (read_prices(prices, ReadOptions())[1] == [10.5, 20.5]).all()
    prices.loc[12:, "b"] = None
    with pytest.raises(gd.InputError, match="no price of b for over 5 rows, by 2024-01-18"):
        read_prices(prices, ReadOptions())
