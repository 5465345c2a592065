"""The `gdro` command. Heavy imports wait until a command runs, so that --help is quick."""

import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gdro_dist.errors import InputError, Notice, RunError

if TYPE_CHECKING:
    from gdro_dist.engine.run import Finished

app = typer.Typer(
    help="Decisions that hold up when a generative model is a little wrong.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Config = Annotated[str, typer.Argument(help="A YAML file, or demo, synthetic, m5, demand, navigation, portfolio.")]
Overrides = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Changes to the config.")]
Out = Annotated[str | None, typer.Option(help="The run directory: a path or a URI. Default: under runs/.")]
Address = Annotated[str | None, typer.Option(help="A Ray cluster to join. Default: a private, local Ray.")]


def option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


def _load(config: str, overrides: list[str] | None) -> Any:
    from gdro_dist.config.loading import load_config

    return load_config(config, overrides or [])


def _present(finished: "Finished") -> None:
    if finished.summary is not None:
        from gdro_dist.report.page import notes_of
        from gdro_dist.report.tables import terminal_text

        print(terminal_text(finished.summary, notes_of(finished.store.manifest() or {})["hidden_columns"]))
        _write_report(finished.store, finished.problem)
    if finished.error is not None:
        raise finished.error


def _write_report(store: Any, problem: Any = None) -> None:
    from gdro_dist.report.page import build_report

    files, answer = build_report(store.open, problem)
    for name, content in files.items():
        store.write(name, content)
    print(f"\n{answer}\nReport: {store.location}/report.html")


@app.command()
def run(config: Config, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Run every method of a config on its test contexts. The same command resumes."""
    settings = _load(config, overrides)
    from gdro_dist.engine.run import run

    _present(run(settings, out, address))


@app.command()
def tune(config: Config, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Calibrate each radius on validation contexts, then score the winners on test."""
    settings = _load(config, overrides)
    from gdro_dist.engine.tune import tune

    _present(tune(settings, out, address))


@app.command()
def sweep(
    config: Config,
    overrides: Overrides = None,
    out: Out = None,
    address: Address = None,
    dry_run: Annotated[bool, option("Print the cells and the amount of work, and stop.", "--dry-run")] = False,
) -> None:
    """Run a grid of configs, given as 'sweep.grid.seed=[0,1,2]' or in the file."""
    settings = _load(config, overrides)
    from gdro_dist.engine.sweep import describe, sweep

    if dry_run:
        cells, total = describe(settings)
        print(f"{cells.to_string(index=False)}\n\n{total}")
    else:
        _present(sweep(settings, out, address))


@app.command()
def report(directory: Annotated[str, typer.Argument(help="A run directory: a path or a URI.")]) -> None:
    """Rebuild report.html and tables.tex of a run, calibrating or sweep."""
    from gdro_dist.runs.store import Store

    store = Store.at(directory)
    if store.manifest() is None:
        raise InputError(f"{store.location} is not a run directory: it has no manifest.json. Check the path.")
    _write_report(store)


@app.command()
def doctor(
    address: Address = None, out: Annotated[str | None, option("The folder or URI that runs will write to.")] = None
) -> None:
    """Check that a cluster and a store are ready: versions, GPUs, a small solve and a write."""
    from gdro_dist.engine.doctor import doctor

    failed = 0
    for finding in doctor(address, out):
        print(f"{'ok  ' if finding.passed else 'FAIL'}  {finding.text}", flush=True)
        failed += not finding.passed
    if failed:
        raise RunError(f"{failed} check(s) failed.")
    print("Ready.")


SalesFile = Annotated[Path, typer.Argument(help="Sales as CSV, TSV, xlsx or Parquet, zipped or not; in any layout.")]
DayFirst = Annotated[bool | None, option("How to read 01/02/2024.", "--day-first/--month-first")]
Decimal = Annotated[str | None, option("The decimal mark, '.' or ','.")]
Encoding = Annotated[str | None, option("The file's encoding, such as cp1251.")]
Sheet = Annotated[str | None, option("The sheet of a workbook.")]
Timezone = Annotated[str | None, option("The shop's time zone, such as Europe/Berlin, for times stored in UTC.")]
DateColumn = Annotated[str | None, option("The column of dates.")]
ProductColumn = Annotated[str | None, option("The column of products, in a long file.")]
StoreColumn = Annotated[str | None, option("The column of stores, each of which gets its own orders.")]
SalesColumn = Annotated[str | None, option("The column of quantities.")]
ProductColumns = Annotated[str | None, option("The columns that are products, such as 'Bread,Milk' or 'QTY_*'.")]
FeatureColumns = Annotated[str | None, option("Columns that are known ahead, such as 'Price,Promo'.")]
CountRows = Annotated[bool | None, option("Each row is one unit sold.", "--count-rows")]
Missing = Annotated[str, typer.Option(help="Empty cells and missing dates: zero, interpolate or error.")]
Duplicates = Annotated[str, typer.Option(help="Repeated rows: error, sum or last.")]
Negative = Annotated[str, typer.Option(help="Negative sales: zero or error.")]
LastPeriod = Annotated[str | None, option("A last period that may be incomplete: keep or drop.")]


@app.command()
def inspect(
    file: SalesFile,
    day_first: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    timezone: Timezone = None,
    date_column: DateColumn = None,
    product_column: ProductColumn = None,
    store_column: StoreColumn = None,
    sales_column: SalesColumn = None,
    product_columns: ProductColumns = None,
    feature_columns: FeatureColumns = None,
    count_rows: CountRows = None,
    missing: Missing = "zero",
    duplicates: Duplicates = "error",
    negative: Negative = "zero",
    last_period: LastPeriod = None,
) -> None:
    """Say how a sales file is read: each column's role, the products, the periods and the total."""
    settings = {name: value for name, value in locals().items() if name != "file"}
    from gdro_dist.data.sales import read_sales

    print(read_sales(file, **settings))


@app.command()
def order(
    file: SalesFile,
    underage: Annotated[float | None, option("The cost of one unit short.")] = None,
    overage: Annotated[float | None, option("The cost of one unit left over for a period.")] = None,
    out: Annotated[Path, typer.Option(help="Where to write the orders.")] = Path("orders.csv"),
    costs: Annotated[Path | None, option("A table of product, underage, overage and optionally size.")] = None,
    capacity: Annotated[float | None, option("A limit on the sum of size times order.")] = None,
    lead_time: Annotated[int, typer.Option(help="The whole periods that pass before a delivery.")] = 0,
    stock: Annotated[Path | None, option("A table of product, on_hand, due_1, due_2 and so on.")] = None,
    in_stock: Annotated[Path | None, option("A table like the sales, false where the shelf was empty.")] = None,
    features: Annotated[str | None, option("A table of prices, promotions or holidays, by date.")] = None,
    model: Annotated[Path | None, option("Save the model here, or reuse it if the file exists.")] = None,
    radius: Annotated[float | None, option("Use this radius, and do not calibrate.")] = None,
    method: Annotated[str, typer.Option(help="gdro, w2, kl, margin or another method with a radius.")] = "gdro",
    track: Annotated[bool, typer.Option(help="Correct the model from its latest errors.")] = True,
    scenarios: Annotated[bool, option("FILE holds another forecaster's samples or quantiles.", "--scenarios")] = False,
    seed: int = 0,
    day_first: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    timezone: Timezone = None,
    date_column: DateColumn = None,
    product_column: ProductColumn = None,
    store_column: StoreColumn = None,
    sales_column: SalesColumn = None,
    product_columns: ProductColumns = None,
    feature_columns: FeatureColumns = None,
    count_rows: CountRows = None,
    missing: Missing = "zero",
    duplicates: Duplicates = "error",
    negative: Negative = "zero",
    last_period: LastPeriod = None,
) -> None:
    """Write the next order for each product of a sales history."""
    settings = {name: value for name, value in locals().items() if name not in ("file", "out")}
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out {out} must be a file in a folder that exists.")
    if out.resolve() in [Path(path).resolve() for path in (file, costs, model, stock, in_stock, features) if path]:
        raise InputError(f"--out {out} would overwrite an input. Choose another file.")
    from gdro_dist.files import csv_bytes, write_atomically
    from gdro_dist.orders.command import order
    from gdro_dist.orders.text import describe_orders

    orders = order(file, **settings)
    print(describe_orders(orders))
    try:
        write_atomically(out, csv_bytes(orders.table))
    except OSError as error:
        raise RunError(
            f"Cannot write {out}: {error.strerror}. Close it if it is open, or choose another --out."
        ) from None
    print(f"Orders: {out}")


def main(arguments: list[str] | None = None) -> None:
    """Exit status 0 is success, 2 is bad input, and 1 is anything else."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a product's name may not fit the terminal's encoding
    usual = warnings.formatwarning

    def brief(message: Any, category: Any, *where: Any) -> str:
        return f"Notice: {message}\n" if category is Notice else usual(message, category, *where)

    warnings.formatwarning = brief  # type: ignore[assignment]
    try:
        app(arguments, prog_name="gdro")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code != 130:
            raise
        sys.exit("Interrupted. Finished chunks are kept, and the same command resumes.")
