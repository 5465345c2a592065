"""Lead times, sold-out periods and features, against laws that are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gdro_dist as gd
from gdro_dist.apps.inventory.orders import forecasters

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
RATES = pd.Series([12.0, 30, 45, 80], list("abcd"))
DATES = pd.date_range("2022-01-03", periods=363, name="date")


def played(order, paths, on_hand, due):
    """The mean cost of the last period, by walking each path."""
    shelf = np.full(len(paths), float(on_hand))
    for arrival, demand in zip([*due, order], paths.T):
        lost, shelf = np.maximum(demand - shelf - arrival, 0), np.maximum(shelf + arrival - demand, 0)
    return (4 * lost + shelf).mean()


@pytest.mark.parametrize(("on_hand", "due"), [(0, [0, 0]), (25, [0, 9]), (4, [30, 0]), (200, [0, 0]), (7, [])])
def test_the_nominal_order_is_the_best_by_brute_force(on_hand, due):
    paths = np.random.default_rng(0).poisson(10, (201, len(due) + 1)).astype(float)
    problem = gd.Replenishment(4, 1, lead_time=len(due), on_hand=on_hand, due=due or None)
    found = gd.solve(problem, paths[None, :, :, None], method=gd.Nominal())
    least = min(played(order, paths, on_hand, due) for order in range(40))
    assert played(float(found.decision), paths, on_hand, due) == pytest.approx(least) == float(found.nominal_loss)


@pytest.mark.parametrize(
    "method",
    [gd.KL(0.2), gd.ChiSquare(0.3), gd.CVaR(0.5), gd.W2(3.0), gd.GDRO(3.0), gd.SinkhornDRO(3.0)],
    ids=lambda m: m.kind,
)
def test_a_robust_order_has_the_better_worst_case(method):
    paths = torch.from_numpy(np.random.default_rng(0).gamma(9, 1.2, (2, 48, 3, 2)))
    problem = gd.Replenishment(9, 1, lead_time=2, on_hand=[15, 2], due=[[5, 10], [10, 10]])
    robust, nominal = (gd.solve(problem, paths, method=each) for each in (method, gd.Nominal()))
    attacked = gd.stress_test(problem, paths, decision=nominal.decision, method=method)
    assert (nominal.nominal_loss < robust.worst_case_loss).all()
    assert (robust.worst_case_loss <= 1.005 * attacked.worst_case_loss).all()


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """A promotion doubles demand, and on ordinary days the shelf often runs out."""
    rng = np.random.default_rng(0)
    promoted = pd.DataFrame({"promo": (rng.random(len(DATES)) < 0.2).astype(int)}, DATES)
    promoted.iloc[-3:] = 0
    rates = np.outer(1 + promoted["promo"], RATES)[:-3]
    demand, shelf = rng.poisson(rates), np.where(rng.random(rates.shape) < 0.4, (0.6 * rates).round(), np.inf)
    sales, in_stock = (
        pd.DataFrame(each, DATES[:-3], RATES.index) for each in (np.minimum(demand, shelf), demand < shelf)
    )
    given = {"in_stock": in_stock, "model": tmp_path_factory.mktemp("paths") / "model.safetensors"}
    gd.order(sales, 9, 1, lead_time=2, features=promoted, radius=0, **given)
    return lambda **more: gd.order(sales, 9, 1, **given | {"features": promoted, "radius": 0} | more), promoted


@pytest.fixture
def order(shop, monkeypatch):
    monkeypatch.setattr(forecasters, "train", lambda *_: pytest.fail("it trained again"))
    return shop[0]


def test_sold_out_days_do_not_lower_the_forecast(order):
    np.testing.assert_allclose(order().table["order"], stats.poisson.ppf(0.9, RATES), rtol=0.13)


def test_a_promotion_in_the_ordered_period_is_heeded(order, shop):
    promoted = shop[1].copy()
    promoted.iloc[-3] = 1
    np.testing.assert_allclose(order(features=promoted).table["order"], stats.poisson.ppf(0.9, 2 * RATES), rtol=0.15)
    with pytest.raises(gd.InputError, match="not given for the period being ordered"):
        order(features=promoted[:-3])


def test_a_lead_time_orders_for_the_whole_path(order):
    stock = pd.DataFrame({"product": RATES.index, "on_hand": [0, 45, 500, 100], "due_2": [0, 30, 0, 100]})
    found, rng = order(lead_time=2, stock=stock), np.random.default_rng(1)
    shelves = (stock["on_hand"].to_numpy() - rng.poisson(RATES, (20000, 4))).clip(0) + stock["due_2"].to_numpy()
    uncovered = rng.poisson(RATES, (20000, 4)) - (shelves - rng.poisson(RATES, (20000, 4))).clip(0)
    assert found.period == str(DATES[-1].date())
    misses = found.table["order"].to_numpy() - np.quantile(uncovered, 0.9, axis=0).clip(0)
    assert (abs(misses) <= 0.1 * 3 * RATES).all() and misses[2] == 0  # a tenth of the path's demand
    with pytest.raises(gd.InputError, match="lead times up to 2"):
        order(lead_time=3, features=shop_features())


def shop_features():
    return pd.DataFrame({"promo": np.arange(400) % 2}, pd.date_range(DATES[0], periods=400, name="date"))
