import numpy as np
import pandas as pd
import pytest
from sales_files import PRODUCTS, history, long
from scipy import stats

import gdro_dist as gd
from gdro_dist.kinds.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
SALES = history(201)  # the day after the last is a Saturday, when sales double


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    model = tmp_path_factory.mktemp("order") / "model.safetensors"
    return gd.order(SALES, 9, 1, model=model), model


@pytest.fixture
def model(trained, monkeypatch):
    monkeypatch.setattr(Recipe, "fit", lambda *_, **__: pytest.fail("it trained again"))
    return trained[1]


def test_orders_are_whole_and_near_the_true_quantile(trained):
    orders = trained[0]
    assert orders.period == "2024-07-20" and orders.table["product"].tolist() == PRODUCTS
    assert orders.table["order"].dtype.kind == "i" and orders.backtest.periods == 25
    np.testing.assert_allclose(orders.table["order"], stats.poisson.ppf(0.9, [8, 60, 3000]), rtol=0.2, atol=2)
    assert orders.table["stockout_probability"].between(0.01, 0.15).all()


def test_another_form_of_the_file_gives_the_same_orders(trained, gdro, tmp_path):
    long(SALES).sample(frac=1).to_csv(
        tmp_path / "sales.csv", sep=";", index=False, date_format="%d.%m.%Y", encoding="utf-16"
    )
    status, output = gdro(
        "order", tmp_path / "sales.csv", "--underage=9", "--overage=1", "--out", tmp_path / "orders.csv"
    )
    assert status == 0 and "not used to choose it" in output
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "orders.csv"), trained[0].table)


def test_a_saved_model_serves_the_next_day_and_a_new_product(trained, model):
    assert gd.order(SALES, 9, 1, model=model).table.equals(trained[0].table)
    sunday = gd.order(history(202).assign(new=lambda frame: frame["Café"] * 2), 9, 1, model=model).table.set_index(
        "product"
    )
    assert sunday.loc["milk 1.5%", "order"] == pytest.approx(1550, rel=0.15)
    assert sunday.loc["new", "order"] == pytest.approx(74, rel=0.3)


@pytest.mark.parametrize("method", ["gdro", "w2", "kl", "margin"])
def test_costs_per_product_and_a_capacity(model, method):
    costs = pd.DataFrame({"product": PRODUCTS, "underage": [50, 20, 1], "size": [1, 3, 0.5]})
    table = gd.order(SALES, overage=1, costs=costs, capacity=900, radius=0.5, method=method, model=model).table
    assert 896 <= table["order"] @ costs["size"] <= 900 and (table["order"] >= 0).all()
    assert table["worst_case_cost"].sum() >= table["expected_cost"].sum()


def test_scenarios_and_names_that_look_like_formulas(gdro, tmp_path):
    pd.DataFrame({"=1+1": np.arange(100), "b": np.arange(100) / 8}).to_csv(tmp_path / "paths.csv", index=False)
    command = [
        "order",
        tmp_path / "paths.csv",
        "--scenarios",
        "--underage=9",
        "--overage=1",
        "--out",
        tmp_path / "o.csv",
    ]
    assert gdro(*command)[0] == 2 and gdro(*command, "--radius=18", "--method=w2")[0] == 0
    orders = pd.read_csv(tmp_path / "o.csv")
    assert orders["product"].tolist() == ["'=1+1", "b"] and orders["nominal_order"].tolist() == [89, 89 / 8]
    np.testing.assert_allclose(orders["order"], [93, 89 / 8 + 4], atol=0.1)  # the closed form adds 4


def test_refusals(gdro, tmp_path):
    history(10).to_csv(tmp_path / "short.csv")
    (tmp_path / "junk").write_text("not a model")
    command = ["order", tmp_path / "short.csv", "--overage=1", "--out", tmp_path / "o.csv"]
    for more, message in [
        (["--underage=9"], "too few"),
        (["--underage=-9"], "above 0"),
        (["--underage=9", "--out", tmp_path / "short.csv"], "overwrite"),
        (["--underage=9", "--model", tmp_path / "junk"], "not a gdro-dist checkpoint"),
    ]:
        status, output = gdro(*command, *more)
        assert status == 2 and message in output
    assert (tmp_path / "junk").read_text() == "not a model"


def test_a_saved_model_catches_up_with_a_change_unless_told_not_to(model):
    later = history(215).astype(float)
    later.iloc[201:] = later.iloc[201:] * np.random.default_rng(0).choice([0.4, 1.6], (14, 1))  # far more erratic
    tracked, frozen = (
        gd.order(later, 9, 1, model=model, radius=0, track=track).table["order"] for track in (True, False)
    )
    assert tracked.sum() > 1.1 * frozen.sum()


@pytest.mark.parametrize("days", [3, 10])
def test_a_new_product_is_ordered_at_its_own_level(model, days):
    sales = history(202).assign(new=[np.nan] * (202 - days) + [40.0] * days)
    assert 38 <= gd.order(sales, 9, 1, model=model, radius=0).table.set_index("product").loc["new", "order"] <= 60


@pytest.mark.parametrize(("days", "frequency"), [(60, "D"), (110, "B")])
def test_a_short_history_gives_near_the_true_quantile_and_risk(days, frequency):
    rates = np.array([8, 20, 40])
    dates = pd.date_range("2024-01-01", periods=days, freq=frequency, name="date")
    table = gd.order(
        pd.DataFrame(np.random.default_rng(5).poisson(rates, (days, 3)), dates, list("abc")), 9, 1, radius=0
    ).table
    np.testing.assert_allclose(table["order"], stats.poisson.ppf(0.9, rates), rtol=0.06, atol=1)
    np.testing.assert_allclose(table["stockout_probability"], stats.poisson.sf(table["order"], rates), atol=0.09)
