"""What each column of a sales table is taken to mean."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sales_files import totals

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2023-05-01", periods=42, name="date")
SOLD = pd.DataFrame(1 + RNG.poisson([3, 11, 6], (42, 3)), DAYS, ["Éclair", "Pretzel", "Scone"]).sort_index(axis=1)
LINES = SOLD.reset_index().melt("date", var_name="article", value_name="units")
PRICES = LINES["article"].map({"Éclair": 3.2, "Pretzel": 1.15, "Scone": 2.4})


def read(table, tmp_path, **options):
    table.to_csv(tmp_path / "sales.csv", index=False)
    return gd.read_sales(tmp_path / "sales.csv", **options)


def assert_sold(sales, expected=SOLD):
    assert list(sales.frame) == list(expected) and (sales.frame.index == expected.index).all()
    np.testing.assert_allclose(sales.frame, expected)


@pytest.mark.parametrize("quantity", ["units", "Qty", "Quantity sold", "Menge", "Anzahl", "cantidad"])
@pytest.mark.parametrize("money", ["Sales", "Revenue", "Net total", "Umsatz", "Amount (EUR)"])
def test_quantity_wins_over_money(tmp_path, quantity, money):
    table = LINES[["date", "article"]].assign(**{money: LINES["units"] * PRICES, quantity: LINES["units"]})
    assert_sold(read(table, tmp_path))


@pytest.mark.parametrize("receipt", ["Transaction", "Ticket no", "Order ID", "Bon"])
@pytest.mark.parametrize("duplicates", ["error", "sum"])
def test_a_row_per_item_is_counted_and_ids_are_never_added(tmp_path, receipt, duplicates):
    items = LINES.loc[LINES.index.repeat(LINES["units"]), ["date", "article"]].sample(frac=1, random_state=0)
    items = items.sort_values("date", kind="stable").assign(Payment=RNG.choice(["cash", "card"], len(items)))
    items[receipt] = 7000 + np.arange(len(items)) // 2
    assert_sold(read(items, tmp_path, duplicates=duplicates))
    items[receipt] = 1 + items.groupby("date").cumcount() // 2  # and where they start again each day
    assert_sold(read(items, tmp_path, duplicates=duplicates))


def test_covariates_are_not_products(tmp_path):
    more = {"Price": 2.5, "Promotion": RNG.integers(2, size=42), "Rain mm": RNG.random(42), "Footfall": 300}
    sales = read(SOLD.assign(**more).reset_index(), tmp_path)
    assert_sold(sales)
    assert {sales.roles[name] for name in more}.isdisjoint({sales.roles["Scone"]})


def test_product_columns_may_be_a_pattern(tmp_path):
    table = SOLD.add_prefix("A_").join(7 * SOLD.add_prefix("B_")).reset_index()
    assert_sold(read(table, tmp_path, product_columns="A_*"), SOLD.add_prefix("A_"))


def test_a_missed_key_is_never_summed_away(tmp_path):
    table = pd.concat([LINES.assign(kiosk="Pier"), LINES.assign(kiosk="Quay", units=2 * LINES["units"])])
    table = table.rename(columns={"kiosk": "xyz"})
    expected = SOLD.add_suffix("/Pier").join(2 * SOLD.add_suffix("/Quay")).sort_index(axis=1)
    with pytest.raises(gd.InputError, match="--store-column xyz"):
        read(table, tmp_path)
    assert expected.sum().to_dict() in totals(table)


def test_inspect_says_what_was_read(gdro, tmp_path):
    LINES.assign(Revenue=LINES["units"] * PRICES).to_csv(tmp_path / "sales.csv", index=False)
    status, output = gdro("inspect", tmp_path / "sales.csv")
    told = ["units: quantity", "Revenue: money", "Products: 3", "Periods: 42", f"{SOLD.sum().sum():,}", "2023-06-12"]
    assert status == 0 and [each for each in told if each not in output] == []


def test_trading_days_skip_the_closed_ones(tmp_path):
    open_days = SOLD[SOLD.index.day_of_week < 5]
    sales = read(open_days.reset_index(), tmp_path)
    assert_sold(sales, open_days)
    assert str(sales.dates[-1]) == "2023-06-12"


def test_blank_future_rows_are_not_sales(tmp_path):
    assert_sold(read(SOLD.reindex(pd.date_range(DAYS[0], periods=70, name="date")).reset_index(), tmp_path))


@pytest.mark.parametrize("year", [2013, 2024, 2032])
def test_a_mistyped_year_is_named(tmp_path, year):
    table = SOLD.reset_index()
    table.loc[20, "date"] = table.loc[20, "date"].replace(year=year)
    with pytest.raises(gd.InputError, match=f"{year}-05-21"):
        read(table, tmp_path)


@pytest.mark.parametrize("days", [7, 14, 28])
def test_periods_of_whole_weeks(tmp_path, days):
    table = SOLD.set_axis(pd.date_range("2020-01-06", periods=42, freq=f"{days}D", name="date"))
    assert_sold(read(table.reset_index(), tmp_path), table)


@pytest.mark.parametrize("part", ["Month", "Week"])
def test_a_date_in_two_columns(tmp_path, part):
    dates = pd.date_range("2020-11-01", periods=42, freq={"Month": "MS", "Week": "W-MON"}[part])
    iso = dates.isocalendar()
    year, number = (dates.year, dates.month) if part == "Month" else (iso.year.to_numpy(), iso.week.to_numpy())
    assert_sold(read(SOLD.assign(Year=year, **{part: number}), tmp_path), SOLD.set_axis(dates))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Denver", "Europe/Madrid"])
def test_local_midnights_stored_in_utc(tmp_path, zone):
    table = SOLD.set_axis(DAYS.tz_localize(zone).tz_convert("UTC")).reset_index()
    assert_sold(read(table, tmp_path, timezone=zone))
    assert_sold(read(table, tmp_path))


def test_a_partial_last_week_is_noticed(tmp_path):
    weeks = (20 * SOLD + 400).set_axis(pd.date_range("2020-01-06", periods=42, freq="7D", name="date"))
    weeks.iloc[-1] //= 5
    with pytest.warns(gd.Notice, match="incomplete"):
        assert_sold(read(weeks.reset_index(), tmp_path), weeks.iloc[:-1])
    assert_sold(read(weeks.reset_index(), tmp_path, last_period="keep"), weeks)


def test_blanks_before_a_launch_are_not_zeros(tmp_path):
    table = SOLD.assign(Waffle=[np.nan] * 35 + [40] * 7).sort_index(axis=1)
    assert_sold(read(table.reset_index(), tmp_path), table)


def test_archives_and_formatted_empty_cells(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(SOLD.to_csv().encode()))
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("export/sales.csv", SOLD.to_csv())
    SOLD.to_excel(tmp_path / "c.xlsx")
    book = openpyxl.load_workbook(tmp_path / "c.xlsx")
    book.active["KZ900000"].number_format = "0.00"
    book.save(tmp_path / "c.xlsx")
    for name in ("a.csv.gz", "b.zip", "c.xlsx"):
        assert_sold(gd.read_sales(tmp_path / name))


def test_a_holiday_may_be_a_letter_among_zeros(tmp_path):
    sales = read(SOLD.assign(Holiday=["0"] * 40 + ["b", "0"]).reset_index(), tmp_path)
    assert_sold(sales)
    assert sales.features["Holiday"][:, 0].nonzero()[0].tolist() == [40]
