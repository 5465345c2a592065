"""`gdro inspect` and `gdro order`. Heavy imports wait until a command runs, so that --help is quick."""

from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from gdro_dist.core.errors import InputError, RunError
from gdro_dist.core.files import check_outlasts_job, csv_bytes, write_atomically
from gdro_dist.core.flags import DayFirst, Decimal, Encoding, Sheet, option

SalesFile = Annotated[Path, typer.Argument(help="Sales as CSV, TSV, Excel or Parquet, zipped or not; in any layout.")]
_READING_FLAGS = {
    "day_first": DayFirst,
    "decimal": Decimal,
    "encoding": Encoding,
    "sheet": Sheet,
    "timezone": Annotated[str | None, option("The shop's time zone, such as Europe/Berlin, for times stored in UTC.")],
    "date_column": Annotated[str | None, option("The column of dates.")],
    "product_column": Annotated[str | None, option("The column of products, in a long file.")],
    "store_column": Annotated[str | None, option("The column of stores, each of which gets its own orders.")],
    "sales_column": Annotated[str | None, option("The column of quantities.")],
    "product_columns": Annotated[str | None, option("The columns that are products, such as 'Bread,Milk' or 'QTY_*'.")],
    "feature_columns": Annotated[str | None, option("Columns that are known ahead, such as 'Price,Promo'.")],
    "ignore_columns": Annotated[str | None, option("Columns that play no part, such as 'Region,Salesperson'.")],
    "all_rows": Annotated[bool | None, option("Every row is a sale, whatever a status says.", "--all-rows")],
    "count_rows": Annotated[bool | None, option("Each row is one unit sold.", "--count-rows")],
    "missing": Annotated[
        str | None, option("Empty cells and dates: zero, interpolate or error. Default: 0 where plausible.")
    ],
    "duplicates": Annotated[str, typer.Option(help="Repeated rows: error, sum or last.")],
    "negative": Annotated[str, typer.Option(help="Negative sales: zero or error.")],
    "last_period": Annotated[str | None, option("A last period that may be incomplete: keep or drop.")],
    "where": Annotated[list[str] | None, option("Keep only rows with COLUMN=VALUE, or drop those with COLUMN!=VALUE.")],
    "per": Annotated[str | None, option("Add daily sales up by week or by month.")],
}
_READING_DEFAULTS = {"duplicates": "error", "negative": "zero"}


def _with_reading_flags(command: Any) -> Any:
    """Shows Typer a flag for each option of reading, in place of the command's **reading."""
    parameters = list(signature(command).parameters.values())[:-1]
    for name, flag in _READING_FLAGS.items():
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=_READING_DEFAULTS.get(name), annotation=flag))
    command.__signature__ = Signature(parameters)
    return command


@_with_reading_flags
def inspect(file: SalesFile, **reading: Any) -> None:
    """Say how a sales file is read: each column's role, the products, the periods and the total."""
    from gdro_dist.apps.inventory.sales.reading import read_sales

    print(read_sales(file, **reading))


@_with_reading_flags
def order(
    file: SalesFile,
    underage: Annotated[float | None, option("The cost of one unit short.")] = None,
    overage: Annotated[float | None, option("The cost of one unit left over for a period.")] = None,
    out: Annotated[Path, typer.Option(help="Where to write the orders.")] = Path("orders.csv"),
    costs: Annotated[
        Path | None,
        option("A table of product, underage and overage. It may add size, lead_time, pack_size and minimum_order."),
    ] = None,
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
    for_date: Annotated[str | None, option("Order for the period that holds this date.", "--for")] = None,
    seed: int = 0,
    **reading: Any,
) -> None:
    """Write the next order for each product of a sales history."""
    settings = {name: value for name, value in locals().items() if name not in ("file", "out", "reading")} | reading
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out {out} must be a file in a folder that exists.")
    if out.resolve() in [Path(path).resolve() for path in (file, costs, model, stock, in_stock, features) if path]:
        raise InputError(f"--out {out} would overwrite an input. Choose another file.")
    check_outlasts_job(out)
    if model is not None and not model.exists():
        check_outlasts_job(model, "--model")
    from gdro_dist.apps.inventory.orders.command import order
    from gdro_dist.apps.inventory.orders.text import describe_orders

    orders = order(file, **settings)
    print(describe_orders(orders))
    try:
        write_atomically(out, csv_bytes(orders.table))
    except OSError as error:
        remedy = "Close it if it is open, or choose another --out."
        raise RunError(f"Cannot write {out}: {error.strerror}. {remedy}") from None
    print(f"Orders: {out}")


COMMANDS = [inspect, order]
