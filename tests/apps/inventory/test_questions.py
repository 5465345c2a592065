"""A file is read rightly, or gets one question, of whose printed commands one reads it rightly."""

import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sales_files import DAYS, TILL, plus, totals

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
RNG = np.random.default_rng(1)
RIGHT = TILL.groupby("Item")["Qty"].sum().to_dict()
WIDE = pd.DataFrame({"date": DAYS, "kayaks": RNG.poisson(9, 56)})


def commands_in(output):
    return [shlex.split(line)[1:] for line in output.splitlines() if line.strip().startswith("gdro ")]


def followed(gdro, file):
    """The products and units that the file gives, or that each printed command does."""
    status, output = gdro("inspect", file)
    outputs = [text for _, text in (gdro(*command) for command in commands_in(output))] if status else [output]
    found = (re.search(r"(?s)Products: (\d+).*Total units: ([\d,.]+)\n", text) for text in outputs)
    return [(int(match[1]), float(match[2].replace(",", ""))) for match in found if match]


@pytest.mark.parametrize(
    ("frame", "right"),
    [
        (TILL.drop(columns="Qty").assign(Dauer=RNG.integers(20, 400, len(TILL))), (2, len(TILL))),
        (TILL.rename(columns={"Qty": "Kpl"}).assign(Sales=TILL["Qty"] * 2.35), (2, TILL["Qty"].sum())),
        (TILL.rename(columns={"Qty": "Quantity Ordered"}).assign(Sales=TILL["Qty"] * 90), (2, TILL["Qty"].sum())),
        (plus(Item="Bun - VOID"), (2, TILL["Qty"].sum())),
        (plus(Total=-7.5).fillna(7.5), (2, TILL["Qty"].sum())),
        (TILL.assign(Option=RNG.choice(["Regular", "Large, hot"], len(TILL))), (4, TILL["Qty"].sum())),
        (
            TILL.assign(Booked=pd.to_datetime(TILL["Date"]) - pd.Timedelta(days=3)).rename(columns={"Date": "Sold"}),
            (2, TILL["Qty"].sum()),
        ),
        (WIDE.assign(tavg=RNG.normal(2, 5, 56).round(1)), (1, WIDE["kayaks"].sum())),
        (WIDE.assign(**{"Hats, felt": 2, "Revenue": 90 * WIDE["kayaks"]}), (2, WIDE["kayaks"].sum() + 112)),
        (WIDE.assign(date=DAYS.strftime("%d/%m/%Y"), kayaks="1,250")[:9], (1, 9 * 1250)),
    ],
)
def test_one_printed_command_gives_the_right_result(gdro, tmp_path, frame, right):
    frame.to_csv(file := tmp_path / "my sales.csv", index=False)
    status, output = gdro("inspect", file)
    assert status == 2 and all(f"  {name}: " in output for name in frame)
    assert len(found := followed(gdro, file)) == len(commands_in(output)) and right in found


def test_the_shared_files(gdro, shared_data):
    cases = shared_data.parent / "cases"
    rows = [
        line.split("|") for line in (cases / "exports/EXPECTED.md").read_text().splitlines() if line.startswith("| ")
    ]
    wanted = {cases / "exports" / row[1].strip(): (int(row[3]), int(row[4].replace(",", ""))) for row in rows[1:]}
    for program in cases.glob("sales/*.py"):
        products, units = re.search(r"RIGHT = \((\d+), (\d+)\)", program.read_text()).groups()
        wanted[program.with_suffix(".csv")] = int(products), int(units)
    assert len(wanted) > 30 and [file.name for file, right in wanted.items() if right not in followed(gdro, file)] == []


@settings(max_examples=10, phases=[Phase.generate])
@given(
    product=st.sampled_from(["Item", "Barang", "Menu Item", "id_barang", "Name"]),
    quantity=st.sampled_from(["Qty", "Kpl", "Quantity Ordered", "Sales #"]),
    others=st.sets(
        st.sampled_from(["Supplier id", "Customer", "Sales $", "Sales", "Payment", "Desk", "Tax"]), max_size=3
    ),
    seed=st.integers(0, 99),
)
def test_no_choice_of_names_is_misread(product, quantity, others, seed):
    rng, till = np.random.default_rng(seed), TILL.rename(columns={"Item": product, "Qty": quantity})
    for name in sorted(others):
        words = rng.choice(["Transfer", "Invoice", "P3"], len(till))
        till[name] = 90 * till[quantity] if name.startswith(("Sales", "Tax")) else words
    assert RIGHT in totals(till[rng.permutation(till.columns)])


def test_a_named_column_is_read_and_no_other():
    table = pd.DataFrame({"Date": DAYS, "Sales $": 80, "Sales #": 20, "power(k-1)": 1})
    assert [gd.read_sales(table, sales_column=name).values[0, 0] for name in ("Sales #", "sales $")] == [20, 80]
    with pytest.raises(gd.InputError, match="fits the columns 'Sales \\$' and 'Sales #'"):
        gd.read_sales(table, sales_column="sales")
    with pytest.raises(gd.InputError, match="has no column"):
        gd.read_sales(table, sales_column="power(k+1)")


def test_only_a_status_drops_rows_and_all_rows_keeps_them():
    paid = TILL.assign(**{"Payment method": RNG.choice(["Invoice", "Transfer"], len(TILL))})
    assert totals(paid) == [RIGHT]
    with pytest.warns(gd.Notice, match="--all-rows"):
        assert totals(plus(Status="Draft").fillna("Paid")) == [RIGHT]
    assert gd.read_sales(plus(Status="Draft").fillna("Paid"), all_rows=True).values.sum() == plus()["Qty"].sum()


def test_a_row_without_a_store_gets_none_but_a_pivot_tables_heading_holds():
    till = TILL.assign(Location=RNG.choice(["North", "South", ""], len(TILL)))
    right = till.groupby((till["Item"] + "/" + till["Location"]).str.rstrip("/"))["Qty"].sum().to_dict()
    assert totals(till) == [right]
    pivot = pd.DataFrame({"Store": ["North", "", "South", ""], "Item": ["Bun", "Tart"] * 2} | dict.fromkeys(DAYS, 3))
    assert gd.read_sales(pivot).products == ["Bun/North", "Bun/South", "Tart/North", "Tart/South"]


def test_a_terminal_asks_and_the_saved_model_remembers(gdro, tmp_path, monkeypatch):
    WIDE.assign(tavg=RNG.normal(2, 5, 56).round(1)).to_csv(file := tmp_path / "sales.csv", index=False)
    costs, out = ["--underage=3", "--overage=1", "--radius=0"], tmp_path / "orders.csv"
    command = ["order", file, *costs, "--model", tmp_path / "model", "--out", out]
    with monkeypatch.context() as patch:
        for stream in (sys.stdin, sys.stdout):
            patch.setattr(stream, "isatty", lambda: True)
        patch.setattr("typer.prompt", lambda *_, **__: 1)
        assert gdro(*command)[0] == 0
    assert gdro(*command)[0] == 0 and pd.read_csv(out)["product"].tolist() == ["kayaks"]


def test_a_study_is_asked_in_its_own_keys_and_its_run_remembers(local_ray, gdro, tmp_path):
    file, config = tmp_path / "till.csv", tmp_path / "study.yaml"
    file.write_bytes(TILL.rename(columns={"Item": "Część"}).to_csv(index=False).encode("cp1250"))
    sections = {"data": {"kind": "demand", "path": str(file)}, "generator": {"kind": "demand", "epochs": 1}}
    sections |= {"problem": {"kind": "newsvendor", "underage": 3, "overage": 1}, "methods": {"nominal": {}}}
    config.write_text(yaml.safe_dump(sections))
    output = gdro("run", config)[1]
    assert "data.read.encoding=cp1252" in output and "--" not in output
    command = ["run", config, "data.read.encoding=cp1250", "--out", tmp_path / "run"]
    assert gdro(*commands_in(gdro(*command)[1])[0])[0] == 0
    status, output = gdro(*command)
    assert status == 0 and "0 of 1 chunks" in output


def test_sheets_with_one_header_are_joined_and_others_are_asked_about(tmp_path):
    prices = pd.DataFrame({"Item": ["Bun", "Tart"], "Price": [1.5, 2.5]})
    books = {"years": [TILL[:200], TILL[200:]], "prices": [prices, TILL[:200], TILL[200:]], "copy": [TILL, TILL]}
    for name, sheets in books.items():
        with pd.ExcelWriter(tmp_path / f"{name}.xlsx") as book:
            for number, sheet in enumerate(sheets):
                sheet.to_excel(book, sheet_name=f"Part {number}", index=False, startrow=number)
        assert totals(tmp_path / f"{name}.xlsx") == [RIGHT]


STEADY = pd.DataFrame(RNG.poisson([50, 50, 0.4], (56, 3)), DAYS.rename("date"), ["bread", "milk", "saffron"])


@pytest.mark.parametrize(
    ("rows", "product", "is_unknown"),
    [
        (slice(30, 44), ["bread", "milk", "saffron"], True),
        ([20], ["bread"], True),
        ([55], ["milk"], True),
        ([20, 21], ["saffron"], False),
        (slice(6, None, 7), ["bread"], False),
        (slice(30, None), ["milk"], False),
    ],
    ids=["two weeks", "one cell", "the last cell", "a slow seller", "never on Sundays", "no longer sold"],
)
@pytest.mark.parametrize("is_long", [False, True])
def test_a_blank_is_unknown_where_zero_is_implausible(rows, product, is_unknown, is_long):
    table = STEADY.astype(float)
    table.loc[table.index[rows], product] = np.nan
    saved = table.reset_index().melt("date", var_name="item", value_name="units").dropna() if is_long else table
    pd.testing.assert_frame_equal(
        gd.read_sales(saved).frame, table.fillna(np.nan if is_unknown else 0), check_freq=False, check_index_type=False
    )
    assert gd.read_sales(saved, missing="zero").frame.notna().all(axis=None)


def test_a_tills_missing_weeks_are_unknown_and_are_never_scored(tmp_path):
    from gdro_dist.config.loading import load_config
    from gdro_dist.experiments.experiment import Experiment

    TILL[~TILL["Date"].between("2025-04-20", "2025-04-24")].to_csv(file := tmp_path / "till.csv", index=False)
    assert gd.read_sales(file).frame.isna().all(axis=1).sum() == 5
    changes = [f"data.path={file}", "data.test_contexts=10", "problem.underage=3", "problem.overage=1"]
    assert list(Experiment.load(load_config("demand", changes)).dataset.test.ids) == [46, 47, 53, 54, 55]
