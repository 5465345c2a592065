"""Exports that are read rightly, or refused with advice that leads to the right reading."""

import shlex
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import gdro_dist as gd
from gdro_dist.apps.inventory.sales.doubt import Doubt, flags

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2025-03-03", periods=56)
TILL = pd.DataFrame({"Date": DAYS.repeat(RNG.integers(6, 14, 56)).strftime("%Y-%m-%d")})
TILL = TILL.assign(
    Receipt=[f"R{n}" for n in TILL.index],
    Item=RNG.choice(["Bun", "Tart"], len(TILL)),
    Qty=RNG.integers(1, 4, len(TILL)),
)
TOTAL = TILL["Qty"].sum()


def plus(**row):
    return pd.concat([TILL, TILL.iloc[[9]].assign(**row)], ignore_index=True)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (plus(Item=""), "no product"),
        *((plus(Date=date), "no real date") for date in ("", "TBD", "0000-00-00", "1900-01-01", "9999-12-31")),
        (plus(Item="Bun - VOID"), "voided"),
        (plus(Status="Canceled").fillna("Paid"), "voided"),
        (plus(is_cancelled="yes").fillna("no"), "voided"),
        (plus(**{"Cancelled at": "2025-03-05 10:00"}), "voided"),
        (TILL.assign(SKU="4.00638E+12"), "rounded"),
        (TILL.assign(Item=TILL["Item"].where(TILL.index % 5 > 0, TILL["Item"].str.upper())), "letter case"),
        (TILL.assign(Option=RNG.choice(["Regular", "Large"], len(TILL))), "sizes"),
        (TILL.rename(columns={"Qty": "Kpl"}), "taken for the units"),
    ],
)
def test_an_odd_line_gets_a_notice_and_changes_no_total(frame, words):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        sales = gd.read_sales(frame)
    assert (sales.values.shape, sales.values.sum()) == ((56, 2), TOTAL) and any(
        words in str(each.message) for each in seen
    )


WIDE = pd.DataFrame({"date": DAYS, "kayaks": RNG.poisson(9, 56)})


@pytest.mark.parametrize(
    ("frame", "total"),
    [
        (TILL.drop(columns="Qty").assign(Dauer=RNG.integers(20, 400, len(TILL))), len(TILL)),
        (TILL.drop(columns="Qty").assign(**{"Minutes parked": TILL["Qty"]}), len(TILL)),
        (WIDE.assign(tavg=RNG.normal(9, 3, 56).round(1)), WIDE["kayaks"].sum()),
        (WIDE.assign(Pegel=(5 + np.sin(np.arange(56) / 9)).round(2)), WIDE["kayaks"].sum()),
        (TILL.rename(columns={"Qty": "Kpl"}).assign(Sales=TILL["Qty"] * 2.35), TOTAL),
    ],
)
def test_one_of_the_printed_readings_is_right(frame, total, gdro, tmp_path):
    frame.to_csv(file := tmp_path / "sales.csv", index=False)
    status, output = gdro("inspect", file)
    advice = [line.partition(", pass ")[2] for line in output.splitlines() if ", pass --" in line]
    results = [gdro("inspect", file, *shlex.split(each)) for each in advice]
    assert (
        status
        and all(code == 0 for code, _ in results)
        and any(f"Total units: {total:,}\n" in text for _, text in results)
    )


def test_a_meter_is_no_quantity():
    with pytest.raises(Doubt, match="only ever rises"):
        gd.read_sales(pd.DataFrame({"date": DAYS, "Stand": RNG.poisson(40, 56).cumsum()}))


def test_a_terminal_asks_and_the_saved_model_remembers(gdro, tmp_path, monkeypatch):
    WIDE.assign(tavg=RNG.normal(9, 3, 56).round(1)).to_csv(file := tmp_path / "sales.csv", index=False)
    command = [
        "order",
        file,
        "--underage=3",
        "--overage=1",
        "--radius=0",
        "--model",
        tmp_path / "m",
        "--out",
        tmp_path / "o.csv",
    ]
    with monkeypatch.context() as patch:
        for stream in (sys.stdin, sys.stdout):
            patch.setattr(stream, "isatty", lambda: True)
        patch.setattr("typer.prompt", lambda *_, **__: 1)
        assert gdro(*command)[0] == 0
    assert gdro(*command)[0] == 0 and pd.read_csv(tmp_path / "o.csv")["product"].tolist() == ["kayaks"]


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


def test_the_shared_exports(shared_data):
    folder = shared_data.parent / "cases" / "exports"
    rows = [
        line.split("|")[1:5] for line in (folder / "EXPECTED.md").read_text().splitlines() if line.startswith("| ")
    ][1:]
    wrong = {}
    for name, *expected in rows:
        wanted = tuple(int(cell.split()[0].replace(",", "")) for cell in expected)
        try:
            found = [gd.read_sales(folder / name.strip())]
        except Doubt as doubt:
            found = [
                gd.read_sales(folder / name.strip(), **own)
                for own in doubt.readings.values()
                if flags(own) in str(doubt)
            ]
        seen = [(*each.values.shape, each.values.sum()) for each in found]
        # Sizes may be added up, with a notice.
        if wanted not in seen and not ("sizes" in name and (wanted[0], wanted[1] // 2, wanted[2]) in seen):
            wrong[name] = wanted, seen
    assert len(rows) > 20 and not wrong
