"""From a sales history, or another forecaster's samples, to orders. No Ray."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from gdro_dist.apps.inventory.newsvendor import Newsvendor
from gdro_dist.apps.inventory.orders import forecasters
from gdro_dist.apps.inventory.orders.forecast import TrackedForecast
from gdro_dist.apps.inventory.orders.radius import HeldOut, calibrated, sample_of
from gdro_dist.apps.inventory.orders.rule import OrderRule, order_method
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.apps.inventory.sales.costs import read_costs
from gdro_dist.apps.inventory.sales.features import usable_features, with_features
from gdro_dist.apps.inventory.sales.history import Sales
from gdro_dist.apps.inventory.sales.reading import read_sales
from gdro_dist.apps.inventory.sales.stock import read_stock, with_sold_out
from gdro_dist.errors import InputError, notice, require_count, require_positive
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.methods.reweighting import Reweighting
from gdro_dist.progress import progress
from gdro_dist.solver.solution import Solution
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.scenarios import ScenarioTable, read_scenarios

MAX_LEAD_TIME = 60
_SAMPLES, _VALUES_AT_ONCE, _JOINT_VALUES = 1024, 512, 4_000_000


@dataclass(frozen=True)
class Orders:
    """What `order` returns.

    >>> list(gd.order(samples, 9, 1, scenarios=True, radius=0).table)
    ['product', 'order', 'nominal_order', 'expected_cost', 'worst_case_cost', 'stockout_probability']
    """

    table: pd.DataFrame  # a row per product
    radius: float
    period: str | None = None  # the date that the orders are for, which is when they arrive
    backtest: HeldOut | None = None
    reading: str = ""  # what was read, in a few lines


def order(
    sales: Any,
    underage: float | None = None,
    overage: float | None = None,
    *,
    costs: Any = None,
    capacity: float | None = None,
    radius: float | None = None,
    method: str = "gdro",
    model: str | Path | None = None,
    scenarios: bool = False,
    seed: int = 0,
    lead_time: int = 0,
    stock: Any = None,
    in_stock: Any = None,
    features: Any = None,
    track: bool = True,
    **read_options: Any,
) -> Orders:
    """The next order for each product of `sales`: a DataFrame, a file, or what `read_sales` returned.

    underage, overage: the cost of one unit short, and of one left over for a period. `costs`, a table with the
        columns product, underage, overage and size, sets them per product.
    capacity: a limit on Σ size · order.
    radius: skips the calibration.
    model: a file for the trained model and its radius. If it exists it is used, and nothing is trained.
    scenarios: `sales` holds another forecaster's samples or quantiles, and `radius` is required.
    lead_time: the whole periods that pass before the delivery.
    stock: a table with the sales' key columns, on_hand, and due_1, due_2, … for each coming period.
    in_stock: a table in the sales' layout, false where the shelf was empty.
    features: a table of what is known ahead, by date and perhaps product; or the names of such columns of `sales`.
    track: correct the model from its latest errors.
    read_options: those of `read_sales`.

    >>> gd.order(samples, underage=9, overage=1, scenarios=True, radius=0).table["order"].tolist()
    [89]
    """
    if isinstance(features, list | tuple):
        read_options, features = read_options | {"feature_columns": list(features)}, None
    options = ReadOptions.parse(read_options)
    require_count("seed", seed, 0)
    require_count("lead_time", lead_time, 0)
    if lead_time > MAX_LEAD_TIME:
        raise InputError(f"lead_time may be at most {MAX_LEAD_TIME} periods, got {lead_time}. Use weekly sales.")
    for name, value in (("underage", underage), ("overage", overage), ("capacity", capacity)):
        if value is not None:
            require_positive(name, value)
    if costs is None and (underage is None or overage is None):
        raise InputError("Give --underage and --overage, or a file of costs per product with --costs.")
    order_method(method, 0.0 if radius is None else radius)  # refuses a bad name or radius before the file is read
    if scenarios and (radius is None or any(each is not None for each in (model, in_stock, features))):
        raise InputError(
            "With --scenarios there is no history to train or calibrate on. Give --radius, and no --model, "
            "--in-stock or --features."
        )

    def rule_for(products: list[str], values: np.ndarray) -> OrderRule:
        prices: dict[str, Any] = {"underage": underage, "overage": overage, "size": 1.0}
        prices = prices if costs is None else read_costs(costs, products, prices, options)
        settings: dict[str, Any] = {
            "underage": prices["underage"],
            "overage": prices["overage"],
            "capacity": capacity,
            "sizes": prices["size"],
        }
        problem = Newsvendor(**settings)
        if stock is not None:
            on_hand, due = read_stock(stock, products, lead_time + 1, options)
            problem = Replenishment(**settings, lead_time=lead_time, on_hand=on_hand, due=due)
        elif lead_time:
            notice("Without --stock, the shelf is taken to be empty when the order arrives.")
            problem = Replenishment(**settings, lead_time=lead_time)
        return OrderRule(
            problem, method, torch.from_numpy((values == values.round()).reshape(-1, len(products)).all(0)), seed
        )

    if scenarios and radius is not None:
        given = sales if isinstance(sales, ScenarioTable) else read_scenarios(sales, **read_options)
        return _from_scenarios(given, rule_for(given.columns, given.values), radius, lead_time)
    if stock is not None and options.last_period is None:  # the stock is as of the file's last period
        options = options.model_copy(update={"last_period": "keep"})
    history = _history(sales, options, in_stock, features, lead_time + 1)
    file = None if model is None else Path(model).expanduser()
    if file is not None and not file.parent.is_dir():
        raise InputError(f"The folder for the model, {file.parent}, does not exist. Create it.")
    rule, threads = rule_for(history.products, history.as_known()), torch.get_num_threads()
    torch.set_num_threads(1)  # these tensors are too small to share out, and one thread repeats exactly
    try:
        return _from_history(history, rule, radius, file, lead_time + 1, track)
    finally:
        torch.set_num_threads(threads)


def _history(source: Any, options: ReadOptions, in_stock: Any, features: Any, horizon: int) -> Sales:
    if isinstance(features, str) and not os.path.exists(os.path.expanduser(features)) and not Path(features).suffix:
        options, features = ReadOptions.parse(options.model_dump() | {"feature_columns": features}), None
    history = source if isinstance(source, Sales) else read_sales(source, options)
    history, own = history if in_stock is None else with_sold_out(history, in_stock, options), history.features.keys()
    history = history if features is None else with_features(history, features, options, horizon)
    return usable_features(history, horizon, (history.features.keys() - own) | set(options.feature_columns or ()))


def _from_scenarios(given: ScenarioTable, rule: OrderRule, radius: float, lead_time: int) -> Orders:
    values, weights = torch.from_numpy(given.values), None if given.weights is None else torch.from_numpy(given.weights)
    reading = f"Scenarios: {values.shape[1]:,} for {len(given.columns):,} product(s) and {len(values):,} context(s)."
    if isinstance(rule.problem, Replenishment):  # the contexts are then the coming periods, and a sample is a path
        if len(values) <= lead_time:
            raise InputError(
                f"A lead time of {lead_time} needs scenarios for {lead_time + 1} periods, and there are {len(values)}."
            )
        values, weights = (
            values[: lead_time + 1].transpose(0, 1).flatten(1)[None],
            None if weights is None else weights[:1],
        )
    draws = from_scenarios(values, range(len(values)), rule.seed, weights=weights)
    tables = [_table(given.columns, rule, *rule.solve(draws.take([row]), radius)) for row in range(len(values))]
    if len(tables) > 1:
        tables = [table.assign(context=context) for table, context in zip(tables, given.contexts)]
    return Orders(pd.concat(tables, ignore_index=True), radius, reading=reading)


def _from_history(
    history: Sales, rule: OrderRule, radius: float | None, file: Path | None, horizon: int, track: bool
) -> Orders:
    saved = file is not None and file.exists()
    model = (
        forecasters.load(file, history, horizon) if saved and file else forecasters.train(history, horizon, rule.seed)
    )
    forecast, backtest = TrackedForecast(model, sample_of(history.values), track, rule.seed), None
    if radius is None:
        radius, backtest = calibrated(forecast, rule)
    if file is not None and not saved:
        model.save(file)
    # Products are solved in blocks, unless a capacity or a reweighting ties them all together.
    count, levels = len(history.products), history.values[-200:].mean(0)
    is_joint = rule.problem.capacity is not None or (
        radius > 0 and isinstance(order_method(rule.method, 0.0), Reweighting)
    )
    blocks = torch.arange(count).split(count if is_joint else max(1, _VALUES_AT_ONCE // horizon))
    samples, tables = max(128, min(_SAMPLES, _JOINT_VALUES // (horizon * len(blocks[0])))), []
    forecast.coming(blocks[0][:1], 1)  # catches up, under a bar of its own
    with progress("Ordering", len(blocks), "blocks of products") as tick:
        for series in blocks:
            own, share = rule.of(series, levels)
            names = history.products[int(series[0]) : int(series[-1]) + 1]
            tables.append(_table(names, own, *own.solve(forecast.coming(series, samples), radius * share)))
            tick()
    arrival = history.periods.periods(history.dates[-1], horizon)[-1]
    used = f"\nFeatures used: {', '.join(names)}" if (names := list(model.description.get("features", ()))) else ""
    return Orders(pd.concat(tables, ignore_index=True), radius, str(arrival), backtest, f"{history}{used}")


def _table(products: list[str], rule: OrderRule, solution: Solution, nominal: Solution) -> pd.DataFrame:
    """Costs and risks are those of the order as it is written, after any rounding."""
    orders = solution.decision[0].double()
    own, worst, whole = (
        rule.problem.uncovered(cloud.double())[0]
        for cloud in (solution.nominal_scenarios, solution.scenarios, rule.as_sold(solution.nominal_scenarios))
    )
    chances = nominal.weights[0].double()
    columns = {
        "order": orders,
        "nominal_order": nominal.decision[0].double(),
        "expected_cost": chances @ rule.unit_costs(orders, own),
        "worst_case_cost": solution.weights[0].double() @ rule.unit_costs(orders, worst),
        "stockout_probability": chances @ (whole > orders).double(),
    }
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table[table.columns[2:]] = table[table.columns[2:]].map(lambda value: float(f"{value:.5g}"))
    if rule.whole.all():
        table = table.astype({"order": int, "nominal_order": int})
    table.insert(0, "product", products)
    return table
