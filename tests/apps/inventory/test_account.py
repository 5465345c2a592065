"""Every unit of a generated till is accounted for, and rows that are no sales stay out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
ITEMS = ["Rye loaf", "Fig tart", "Oat bar", "Tea cake"]


def till(seed, statuses=("Paid", "Draft", "Cancelled", "Refund")):
    rng, rows = np.random.default_rng(seed), []
    for order, day in enumerate(np.repeat(pd.date_range("2025-05-05", periods=21).strftime("%F"), 4)):
        status = statuses[0] if order % 4 == 0 else rng.choice(statuses)
        for item in rng.permutation(ITEMS)[: rng.integers(1, 4)]:
            rows.append(
                (f"A{500 + order}", day, status, f"Guest {rng.integers(1) + order % 9}", item, int(rng.integers(1, 9)))
            )
    return pd.DataFrame(rows, columns=["Order", "Date", "Status", "Payer", "Item", "Qty"])


@given(seed=st.integers(0, 9999), is_sparse=st.booleans(), has_total=st.booleans(), per=st.sampled_from([None, "week"]))
def test_the_account_adds_up(seed, is_sparse, has_total, per):
    lines = till(seed)
    lines.loc[0, "Qty"] = -40
    by_status, saved = lines.groupby("Status")["Qty"].sum(), lines.copy()
    saved.loc[lines["Order"].duplicated() & is_sparse, ["Date", "Status", "Payer"]] = ""
    if has_total:
        saved.loc[len(saved)] = ["Total", "", "", "", "", lines["Qty"].sum()]
    sales = gd.read_sales(saved, per=per)
    paid = lines[lines["Status"] == "Paid"].groupby(["Date", "Item"])["Qty"].sum().clip(0)
    assert sales.frame.sum().to_dict() == paid.groupby("Item").sum().to_dict()
    assert sales.account.in_file == saved["Qty"].sum() and sales.account.kept == paid.sum()
    reasons = sales.account.left_out
    assert [units for why, units in reasons.items() if "Draft" in why] == [by_status["Draft"]]
    assert f"Units in the file: {saved['Qty'].sum():,}" in str(sales)


def test_an_unknown_status_is_asked_about_with_its_flag():
    lines = till(1, ("Paid", "Angebot"))
    with pytest.raises(gd.InputError, match="pass --where Status=Paid") as asked:
        gd.read_sales(lines)
    totals = [gd.read_sales(lines, **options).values.sum() for options in asked.value.readings.values()]
    assert totals == [*lines.groupby("Status")["Qty"].sum()[["Paid", "Angebot"]], lines["Qty"].sum()]


def test_what_is_the_same_on_all_of_an_orders_lines_is_no_product_or_quantity():
    lines = till(2, ("Paid",)).drop(columns="Status").rename(columns={"Payer": "Name", "Item": "Artikelzeile"})
    assert gd.read_sales(lines).products == sorted(ITEMS)
    with pytest.raises(gd.InputError, match="--count-rows"):
        gd.read_sales(lines.assign(Qty=lines.groupby("Order")["Qty"].transform("sum")))


def test_a_code_outranks_a_title_that_changed_and_a_failed_formula_stops_nothing():
    lines = till(3, ("Paid",)).assign(Price="2.50", **{"Offer ID": lambda own: own["Item"].map(ITEMS.index) + 7000})
    lines.loc[(lines["Date"] > "2025-05-15") & (lines["Item"] == "Oat bar"), "Item"] = "Oat bar, new recipe"
    lines.loc[5, "Price"] = "#WERT!"
    assert gd.read_sales(lines).frame.sum().tolist() == lines.groupby("Offer ID")["Qty"].sum().tolist()


def test_parts_of_the_date_are_no_products_in_any_language():
    days = pd.date_range("2024-12-20", periods=30)
    table = pd.DataFrame(
        {
            "Tarih": days,
            "Simit": 20 + np.arange(30) % 11,
            "Yıl": days.year,
            "Ay": days.month,
            "Gün": days.day_of_week + 1,
        }
    )
    assert gd.read_sales(table).products == ["Simit"]


def test_weeks_with_a_dash_are_weeks_and_months_stay_months():
    for last, frequency in ((52, "weekly"), (12, "monthly")):
        periods = [f"{year}-{number:02}" for year in (2023, 2024) for number in range(1, last + 1)]
        sales = gd.read_sales(pd.DataFrame({"Period": periods, "Bun": 5 + np.arange(2 * last) % 3}))
        assert (sales.frequency, len(sales.values)) == (frequency, 2 * last)


@pytest.mark.parametrize("form", ["Shop Sales[{}]", "M{}"])
def test_a_prefix_on_every_column_changes_nothing(form):
    lines = till(2, ("Paid",))[["Date", "Item", "Qty"]].assign(Total=14800)
    read = gd.read_sales(lines.rename(columns=form.format), duplicates="sum").frame
    assert read.sum().to_dict() == lines.groupby("Item")["Qty"].sum().to_dict()


def test_a_number_of_the_date_is_no_product():
    lines = till(3, ("Paid",))
    lines = lines[["Date", "Qty"]].assign(QTR_ID=2, Range=lines["Item"], ProductCode=[f"S{n}" for n in lines.index])
    assert gd.read_sales(lines).frame.sum().to_dict() == lines.set_index("ProductCode")["Qty"].to_dict()
