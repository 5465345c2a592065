"""Every unit of a generated till is accounted for, and rows that are no sales stay out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sales_files import totals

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
    return pd.DataFrame(rows, columns=["Order", "Date", "Status", "Customer", "Item", "Qty"])


@given(seed=st.integers(0, 9999), is_sparse=st.booleans(), has_total=st.booleans(), per=st.sampled_from([None, "week"]))
def test_the_account_adds_up(seed, is_sparse, has_total, per):
    lines = till(seed)
    lines.loc[0, "Qty"] = -40
    by_status, saved = lines.groupby("Status")["Qty"].sum(), lines.copy()
    saved.loc[lines["Order"].duplicated() & is_sparse, ["Date", "Status", "Customer"]] = ""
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
    with pytest.raises(gd.InputError, match="--where Status=Paid") as asked:
        gd.read_sales(lines)
    units = [gd.read_sales(lines, **options).frame.sum().sum() for options in asked.value.readings.values()]
    assert units == [*lines.groupby("Status")["Qty"].sum()[["Paid", "Angebot"]], lines["Qty"].sum()]


def test_what_is_the_same_on_all_of_an_orders_lines_is_no_product_or_quantity():
    lines = till(2, ("Paid",)).drop(columns="Status").rename(columns={"Customer": "Name", "Item": "Artikelzeile"})
    assert lines.groupby("Artikelzeile")["Qty"].sum().to_dict() in totals(lines)
    with pytest.raises(gd.InputError, match="--count-rows"):
        gd.read_sales(lines.assign(Qty=lines.groupby("Order")["Qty"].transform("sum")))


def test_a_code_competes_with_a_title_that_changed_and_a_failed_formula_stops_nothing():
    lines = till(3, ("Paid",)).assign(Price="2.50", **{"Offer ID": lambda own: own["Item"].map(ITEMS.index) + 7000})
    lines.loc[(lines["Date"] > "2025-05-15") & (lines["Item"] == "Oat bar"), "Item"] = "Oat bar, new recipe"
    lines.loc[5, "Price"] = "#WERT!"
    assert lines.groupby(lines["Offer ID"].astype(str))["Qty"].sum().to_dict() in totals(lines)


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
    assert lines.groupby("Item")["Qty"].sum().to_dict() in totals(lines.rename(columns=form.format), duplicates="sum")


def test_a_number_of_the_date_is_no_product():
    lines = till(3, ("Paid",))
    lines = lines[["Date", "Qty"]].assign(QTR_ID=2, Range=lines["Item"], ProductCode=[f"S{n}" for n in lines.index])
    assert lines.set_index("ProductCode")["Qty"].to_dict() in totals(lines)


def with_other_rows(name, usual, other):
    lines = till(4, ("Paid", "Other"))
    return lines.assign(Status=lines["Status"].map({"Paid": usual, "Other": other})).rename(columns={"Status": name})


@pytest.mark.parametrize(
    ("name", "usual", "other"),
    [("Belegart", "Rechnung", "Angebot"), ("区分", "売上", "返品"), ("Type de document", "Facture", "Devis")],
)
def test_a_column_of_unknown_words_is_asked_about(name, usual, other):
    lines = with_other_rows(name, usual, other).drop(columns="Customer")
    units = lines.groupby(name)["Qty"].sum()
    with pytest.raises(gd.InputError, match=f"--where '?{name}={usual}"):
        gd.read_sales(lines)
    for table in (lines, lines.rename(columns={"Item": "Barang"})):
        assert {units[usual], units.sum()} <= {sum(found.values()) for found in totals(table)}


@pytest.mark.parametrize(
    "words", [("Type", "Sale", "Purchase Order"), ("Event Type", "Payment", "Refund"), ("Status", "paid", "refunded")]
)
def test_one_known_word_of_a_type_is_enough_to_ask(words):
    with pytest.raises(gd.InputError, match="may say which rows are sales"):
        gd.read_sales(with_other_rows(*words))


@pytest.mark.parametrize(
    ("name", "usual", "other"), [("Total", 7.5, -7.5), ("Price", 2.5, -2.5), ("Is Refund", False, True)]
)
def test_money_that_is_paid_back_marks_a_refund(name, usual, other):
    lines = with_other_rows(name, usual, other)
    assert lines[lines[name] == usual].groupby("Item")["Qty"].sum().to_dict() == totals(lines)[0]


def test_a_sale_at_a_loss_is_a_sale():
    lines = with_other_rows("Gross profit", 3.0, -3.0)
    assert gd.read_sales(lines).values.sum() == lines["Qty"].sum()


def test_orders_and_codes_are_offered_under_any_name():
    lines = (
        till(2, ("Paid",)).drop(columns="Status").rename(columns={"Order": "Fis", "Customer": "Name", "Item": "Urun"})
    )
    assert lines.groupby("Urun")["Qty"].sum().to_dict() in totals(lines)
    lines = (
        till(3, ("Paid",)).assign(Ref=lambda own: own["Item"].map(ITEMS.index) + 7000, Price=2.5).astype({"Price": str})
    )
    lines.loc[(lines["Date"] > "2025-05-15") & (lines["Item"] == "Oat bar"), "Item"] = "Oat bar, new recipe"
    lines.loc[5, "Price"] = "on request"
    assert lines.groupby(lines["Ref"].astype(str))["Qty"].sum().to_dict() in totals(lines)


@pytest.mark.parametrize(
    "part",
    [
        lambda days: days.month - 1,
        lambda days: days.year % 100,
        lambda days: days.strftime("%Y%m").astype(int),
        lambda days: days.strftime("%U").astype(int),
        lambda days: (days.day - 1) // 7 + 1,
        lambda days: (days.day_of_week + 2) % 7,
        lambda days: (days.day_of_week > 4) * 1,
    ],
)
def test_any_count_of_the_calendar_is_no_product_but_a_standing_order_is(part):
    days, rng = pd.date_range("2024-11-01", periods=90), np.random.default_rng(0)
    table = pd.DataFrame({"Date": days, "Zed": part(days), "Roti": rng.poisson(0.4, 90), "Kue": 12 + days.day_of_week})
    assert gd.read_sales(table).products == ["Kue", "Roti"]


def test_a_list_with_one_sale_a_day_is_not_taken_for_one_product_in_silence():
    days = pd.date_range("2025-03-01", periods=28)
    sales = pd.DataFrame({"Date": days, "Barang": np.random.default_rng(0).choice(ITEMS, 28), "Qty": days.day % 5 + 1})
    with pytest.raises(gd.InputError, match="--product-column Barang"):
        gd.read_sales(sales)
    kept = gd.read_sales(sales, product_column="Barang").frame.sum()
    assert kept.to_dict() == sales.groupby("Barang")["Qty"].sum().to_dict()


def test_two_columns_with_the_same_units_are_no_doubt():
    lines = till(0, ["Paid"]).assign(Count=lambda lines: lines["Qty"])
    assert gd.read_sales(lines.astype({"Qty": float})).frame.sum().sum() == lines["Qty"].sum()
