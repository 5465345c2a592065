"""The tables that come with sales: costs, stock, scenarios and quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gdro_dist as gd
from gdro_dist.apps.inventory.sales.features import with_features
from gdro_dist.tables.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
SAMPLES = pd.DataFrame({"Tea/East": np.arange(100), "Tea/West": 100 + np.arange(100), "Jam/East": np.arange(100)})


def orders(table, **options):
    found = gd.order(table, **{"underage": 9, "overage": 1, "scenarios": True, "radius": 0} | options).table
    return found.set_index("product")["order"].to_dict()


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        ({"Item": ["Tea", "Jam"], "Underage (£)": [1, 3]}, [49, 149, 74]),
        ({"store": ["West", "East"], "product": ["Tea", "Tea"], "underage": [1, 4]}, [79, 149, 89]),
        ({"sku": [11, 12], "name": ["jam", "tea"], "overage per unit": [9, 3]}, [74, 174, 49]),
    ],
)
def test_costs_find_their_products(costs, expected):
    assert orders(SAMPLES, costs=pd.DataFrame(costs)) == dict(zip(SAMPLES, expected))


@pytest.mark.parametrize("layout", ["long", "unnumbered", "down"])
def test_scenario_layouts(layout):
    long = SAMPLES.rename_axis("sample_id").reset_index().melt("sample_id", var_name="unique_id", value_name="AutoETS")
    table = {
        "long": long.assign(ds="2024-05-01"),
        "unnumbered": long.drop(columns="sample_id").rename(columns={"AutoETS": "y"}),
        "down": SAMPLES.T.add_prefix("path_").rename_axis("product").reset_index(),
    }[layout]
    assert orders(table) == dict(zip(SAMPLES, [89, 189, 89]))


def test_probabilities_weigh_the_scenarios():
    assert orders(pd.DataFrame({"Tea": [10, 20, 90], "prob": [0.5, 0.45, 0.05]})) == {"Tea": 20}


@pytest.mark.parametrize("names", [["0.1", "0.5", "0.9"], ["ets-lo-80", "ets", "ets-hi-80"], ["p10", "p50", "p90"]])
def test_quantiles_of_a_normal_law_give_its_other_quantiles(names):
    laws = {"Tea": stats.norm(100, 10), "Jam": stats.norm(40, 3)}
    table = pd.DataFrame(
        [[name, *law.ppf([0.1, 0.5, 0.9])] for name, law in laws.items()], columns=["unique_id", *names]
    )
    with pytest.warns(gd.Notice, match="tails are assumed normal"):
        found = orders(table, underage=49)
    assert found == pytest.approx({name: law.ppf(0.98) for name, law in laws.items()}, rel=0.005)


def test_stock_with_no_lead_time_is_taken_off_the_order():
    stock = pd.DataFrame({"Store": ["East", "West", "East"], "Product": ["Tea", "Tea", "Jam"], "On hand": [9, 500, 0]})
    assert orders(SAMPLES, stock=stock.assign(due_1=[10, 0, 4])) == dict(zip(SAMPLES, [70, 0, 85]))
    with pytest.raises(gd.InputError, match="no row for 'Jam/East'"):
        orders(SAMPLES, stock=stock[:2])


def test_a_total_row_of_quantiles_is_no_product():
    table = pd.DataFrame({"product": ["Tea", "Jam", "Total"], "q10": [8, 2, 10], "q90": [12, 5, 17]})
    assert orders(table).keys() == {"Tea", "Jam"}


def test_a_mistyped_price_is_refused_and_remarks_are_no_feature():
    days = pd.date_range("2024-01-01", periods=31, name="date")
    sales = gd.read_sales(pd.DataFrame({"Tea": range(30)}, days[:30]))
    table = pd.DataFrame(
        {"price": [2.5] * 31, "Remarks": "checked", "Event": [None] * 30 + ["Fair"]}, days, dtype=object
    )
    found = with_features(sales, table, ReadOptions(), 1).features
    assert found.keys() == {"price", "Event"} and found["Event"].sum() == 1
    table.iloc[4, 0] = "ca. 2.5"
    with pytest.raises(gd.InputError, match="'ca. 2.5' is not a number"):
        with_features(sales, table, ReadOptions(), 1)
