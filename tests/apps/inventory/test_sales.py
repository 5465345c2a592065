import numpy as np
import openpyxl
import pandas as pd
import pytest
from sales_files import PRODUCTS, history, long

import gdro_dist as gd
from gdro_dist.apps.inventory.sales.reading import read_sales
from gdro_dist.apps.inventory.sales.side_tables import read_costs
from gdro_dist.tables import formats
from gdro_dist.tables.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
WIDE = history()
LONG, CLEAN = long(WIDE), WIDE.to_csv()
GERMAN = WIDE.map(lambda value: f"{value:,.2f}".translate(str.maketrans(",.", ".,")))
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 tsv": WIDE.to_csv(sep="\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "german": GERMAN.to_csv(sep=";", date_format="%d.%m.%Y"),
    "sep line": "sep=;\n" + WIDE.to_csv(sep=";"),
    "thousands": WIDE.map("{:,.1f}".format).to_csv(),
    "space thousands": WIDE.map(lambda value: f"{value:,}".replace(",", "\u00a0")).to_csv(),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Sales report\nExported,2024-03-01\n\n" + CLEAN,
    "units row": CLEAN.replace("\n", "\n-,pcs,pcs,pcs\n", 1),
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "totals row": CLEAN + "Total," + ",".join(map(str, WIDE.sum())) + "\nSource: tills\n",
    "totals column": WIDE.assign(Total=WIDE.sum(axis=1)).to_csv(),
    "row numbers": WIDE.reset_index().to_csv(),
    "unnamed dates": WIDE.rename_axis(None).to_csv(),
    "weekday column": WIDE.assign(note=WIDE.index.day_name()).to_csv(),
    "reversed": WIDE.iloc[::-1, ::-1].to_csv(),
    "dates across": WIDE.T.rename_axis("SKU").to_csv(),
    "long": LONG.to_csv(index=False),
    "long shuffled": long(WIDE, (" Item ID", "DATE", "Units Sold")).sample(frac=1).assign(price=2).to_csv(index=False),
    "protected codes": LONG.replace({"007": '="007"'}).to_csv(index=False),
    **{
        spelling: WIDE.to_csv(date_format=spelling)
        for spelling in [
            "%m/%d/%Y",
            "%d/%m/%y",
            "%Y%m%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y/%m/%d %H:%M",
            "%Y-%m-%dT00:00:00+09:00",
        ]
    },
    "serials": WIDE.set_axis(pd.Index(range(45292, 45352), name="date")).to_csv(),
}


def read(tmp_path, content, **options):
    (tmp_path / "sales.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sales(tmp_path / "sales.csv", ReadOptions(**options))


def assert_clean(sales):
    assert sales.products == PRODUCTS and str(sales.dates[-1]) == "2024-03-01" and sales.frequency == "daily"
    np.testing.assert_array_equal(sales.values, WIDE)


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize("frame", [WIDE, LONG, WIDE.T])
def test_frames_parquet_and_xlsx(tmp_path, frame):
    frame.set_axis(frame.columns.astype(str), axis=1).to_parquet(tmp_path / "sales.parquet")
    frame.to_excel(tmp_path / "sales.xlsx", startrow=2, startcol=1, index=frame is not LONG)
    for source in (frame, tmp_path / "sales.parquet", tmp_path / "sales.xlsx"):
        assert_clean(read_sales(source))


def test_a_code_that_excel_only_displays_with_zeros(tmp_path):
    WIDE.to_excel(tmp_path / "sales.xlsx")
    book = openpyxl.load_workbook(tmp_path / "sales.xlsx")
    book.active["B1"], book.active["B1"].number_format = 7, "000"
    book.create_sheet("Read me", 0)["A1"] = "Sales follow"
    book.save(tmp_path / "sales.xlsx")
    assert_clean(read_sales(tmp_path / "sales.xlsx"))


def test_kaggles_layout_from_any_first_day(tmp_path):
    rows = WIDE.T.set_axis([f"d_{day}" for day in range(28, 88)], axis=1).rename_axis("id")
    rows.insert(0, "store_id", "CA_1")
    sales = read(tmp_path, rows.to_csv())
    assert sales.products == PRODUCTS and str(sales.dates[0]) == "2011-02-25"
    np.testing.assert_array_equal(sales.values, WIDE)


@pytest.mark.parametrize(
    ("code", "spelling", "frequency", "following"),
    [
        ("W-MON", "%G-W%V", "weekly", "2024-07-29"),
        ("ME", "%Y-%m-%d", "monthly", "2026-07-01"),
        ("MS", "%b-%y", "monthly", "2026-07-01"),
        ("MS", "%d/%m/%Y", "monthly", "2026-07-01"),
    ],
)
def test_weekly_and_monthly(tmp_path, code, spelling, frequency, following):
    sales = read(tmp_path, history(30, frequency=code).to_csv(date_format=spelling))
    assert (sales.frequency, str(sales.dates[-1]), len(sales.values)) == (frequency, following, 30)


@pytest.mark.parametrize(
    ("name", "page"),
    [("Молоко", "cp1251"), ("Café", "cp1252"), ("Café", "utf-16-be"), ("사과 주스", "cp949"), ("緑茶と醤油", "cp932")],
)
def test_another_encoding_is_refused_until_it_is_named(tmp_path, name, page):
    content = CLEAN.replace("Café", name).encode(page)
    with pytest.raises(gd.InputError, match="not UTF-8.*--encoding cp1252"):
        read(tmp_path, content)
    assert name in read(tmp_path, content, encoding=page).products


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("date,a\n01/02/2024,1\n02/02/2024,2", "row 2.*--day-first", {"day_first": True}, [1, 2]),
        ("date,a\n2024-01-01,1\n2024-01-02,2\n2024-01-02,3", "row 4.*--duplicates", {"duplicates": "sum"}, [1, 5]),
        ("sku,ds,y\na,2024-01-01,1\na,2024-01-01,2\na,2024-01-02,3", "row 3.*twice", {"duplicates": "last"}, [2, 3]),
        ("sku,ds,p,q\na,2024-01-01,1,5\na,2024-01-02,2,6", "--sales-column", {"sales_column": "q"}, [5, 6]),
        ("date;a\n2024-01-01;2\n2024-01-02;1,250", "row 3.*--decimal", {"decimal": ","}, [2, 1.25]),
    ],
)
def test_ambiguity_is_refused_until_an_option_settles_it(tmp_path, content, message, option, expected):
    with pytest.raises(gd.InputError, match=f"(?s){message}"):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("middle", "message", "default", "option", "other"),
    [
        ("", "missing dates.*2024-01-02", 0, {"missing": "interpolate"}, 3),
        ("2024-01-02;\n", "empty cells.*'a' on 2024-01-02", 0, {"missing": "error"}, None),
        ("2024-01-02;-2\n", "negative.*--negative", 0, {"negative": "error"}, None),
    ],
)
def test_defaults_come_with_a_notice(tmp_path, middle, message, default, option, other):
    content = f"date;a\n2024-01-01;2\n{middle}2024-01-03;4\n2024-01-04;4"
    with pytest.warns(gd.Notice, match=message):
        assert read(tmp_path, content).values[1, 0] == default
    if other is None:
        with pytest.raises(gd.InputError, match="2024-01-02"):
            read(tmp_path, content, **option)
    else:
        assert read(tmp_path, content, **option).values[1, 0] == other


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,a\n", "no rows"),
        ("id,d_1,d_2,d_3\n,1,2,3\n,4,5,6", "row 2.*product is missing"),
        ("sku,ds,y\n,2024-01-01,1\n,2024-01-02,2\na,2024-01-02,2", "row 2.*product is missing"),
        ("2024-01-01,1\n2024-01-02,2\n2024-01-03,2", "no header"),
        ("date,a\n2024-01-01,1\n2024-01-02,lots\n2024-01-03,1", "row 3, column 'a': 'lots' is not a number"),
        ("date,a\n2024-01-01,1\n2024-02-31,1\n2024-01-03,1", "row 3.*not a date"),
        ("date,a\n2024-01-01,1\n2024-01-02,1\n2204-01-03,1", "jumps from"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
        ("date,é,ü,ö,ä".encode() + b"\n2024-01-01,\xe9", "line 2, is not UTF-8: '2024-01-01,�'"),
        (b"PAR1broken", "damaged Parquet"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(gd.InputError, match=message):
        read(tmp_path, content)


def test_size_limits(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(formats.MAX_BYTES + 1)
    with pytest.raises(gd.InputError, match="limit is 1024 MB"):
        read_sales(tmp_path / "huge.csv")
    monkeypatch.setattr(formats, "MAX_CELLS", 100)
    with pytest.raises(gd.InputError, match="over 100 cells"):
        read(tmp_path, CLEAN)


def test_scenario_tables_in_each_layout(tmp_path):
    values = np.arange(2 * 11 * 2.0).reshape(2, 11, 2) / 4
    keys = {"context": np.repeat([2, 10], 11), "sample": np.tile(np.arange(11), 2)}
    wide = pd.DataFrame(keys | {"a": values[..., 0].ravel(), "b": values[..., 1].ravel()}).sample(frac=1)
    wide.assign(remark="checked").to_csv(tmp_path / "wide.csv", sep=";", decimal=",", index=False)
    pd.DataFrame(keys | {"values": list(values.reshape(-1, 2))}).to_parquet(tmp_path / "lists.parquet")
    for source in (tmp_path / "wide.csv", tmp_path / "lists.parquet", wide.melt(list(keys), var_name="product")):
        np.testing.assert_array_equal(gd.read_scenarios(source).values, values)
    with pytest.raises(gd.InputError, match="same number"):
        gd.read_scenarios(wide.iloc[1:])


def test_costs_per_product(tmp_path):
    (tmp_path / "costs.csv").write_text("SKU;Underage;Overage\n007;2,50 €;1\nCAFÉ;3;\n")
    defaults = {"underage": 9.0, "overage": 0.5}
    costs = read_costs(tmp_path / "costs.csv", PRODUCTS, defaults, ReadOptions())
    assert costs["underage"].tolist() == [2.5, 3, 9] and costs["overage"].tolist() == [1, 0.5, 0.5]
    with pytest.raises(gd.InputError, match="no underage for 'milk"):
        read_costs(tmp_path / "costs.csv", PRODUCTS, defaults | {"underage": None}, ReadOptions())
