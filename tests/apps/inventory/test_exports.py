"""Exports with odd lines, and the options that go with them."""

import warnings

import pandas as pd
import pytest
from sales_files import TILL, plus

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
TOTAL = TILL["Qty"].sum()


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (plus(Item=""), "no product"),
        *((plus(Date=date), "no real date") for date in ("", "TBD", "0000-00-00", "1900-01-01", "9999-12-31")),
        (plus(Status="Canceled").fillna("Paid"), "'Canceled' as their 'Status'"),
        (plus(is_cancelled="yes").fillna("no"), "voided"),
        (plus(**{"Cancelled at": "2025-03-05 10:00"}), "voided"),
        (TILL.assign(SKU="4.00638E+12"), "rounded"),
        (TILL.assign(Item=TILL["Item"].where(TILL.index % 5 > 0, TILL["Item"].str.upper())), "letter case"),
    ],
)
def test_an_odd_line_gets_a_notice_and_changes_no_total(frame, words):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        sales = gd.read_sales(frame)
    assert (sales.values.shape, sales.values.sum()) == ((56, 2), TOTAL) and any(
        words in str(each.message) for each in seen
    )


def test_filters_and_weeks():
    sales = gd.read_sales(TILL[TILL["Date"] > "2025-03-04"], where=["item=bun"], per="week")
    own = TILL[(TILL["Item"] == "Bun") & (TILL["Date"] >= "2025-03-10")]
    assert (
        sales.values[:, 0].tolist() == own.groupby(pd.to_datetime(own["Date"]).dt.to_period("W"))["Qty"].sum().tolist()
    )
    assert (sales.products, str(sales.dates[-1])) == (["Bun"], "2025-04-28")


@pytest.mark.slow
def test_terms_per_product_names_and_a_date():
    coded = TILL.assign(SKU=TILL["Item"].map({"Bun": "A1", "Tart": "B2"}))
    costs = pd.DataFrame({"SKU": ["A1", "B2"], "lead_time": [0, 2], "pack_size": [6, None], "minimum_order": [0, 14]})
    table = gd.order(coded, 9, 1, costs=costs, radius=0).table
    assert table["name"].tolist() == ["Bun", "Tart"] and table["arrives"].tolist() == ["2025-04-28", "2025-04-30"]
    assert table["order"][0] in (12, 18) and table["order"][1] >= 14
    earlier = gd.order(TILL, 9, 1, radius=0, for_date="2025-04-21")
    assert earlier.period == "2025-04-21" and earlier.table.equals(
        gd.order(TILL[TILL["Date"] < "2025-04-21"], 9, 1, radius=0).table
    )
