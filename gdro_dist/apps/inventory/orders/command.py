"""From a sales history, or another forecaster's samples, to orders. No Ray."""

import json
import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.apps.inventory.orders import forecasters
from gdro_dist.apps.inventory.orders.forecast import TrackedForecast
from gdro_dist.apps.inventory.orders.policy import Moment, OrderBlend
from gdro_dist.apps.inventory.orders.radius import Calibrated, HeldOut, calibrated, sample_of, scaled
from gdro_dist.apps.inventory.orders.rule import OrderRule, order_method
from gdro_dist.apps.inventory.orders.supply import MAX_LEAD_TIME, Supply
from gdro_dist.apps.inventory.replenishment import Replenishment
from gdro_dist.apps.inventory.sales.features import usable_features, with_features
from gdro_dist.apps.inventory.sales.history import Sales, added_up
from gdro_dist.apps.inventory.sales.reading import read_sales
from gdro_dist.apps.inventory.sales.side_tables import read_costs, with_sold_out
from gdro_dist.core.errors import InputError, notice, require_count, require_positive
from gdro_dist.core.progress import progress
from gdro_dist.generators.draws import Draws, from_scenarios
from gdro_dist.methods.reweighting import Reweighting
from gdro_dist.tables.dates import parse_date
from gdro_dist.tables.doubt import flags
from gdro_dist.tables.options import ReadOptions
from gdro_dist.tables.scenarios import ScenarioTable, read_scenarios

_SAMPLES, _VALUES_AT_ONCE, _JOINT_VALUES = 1024, 512, 4_000_000


@dataclass(frozen=True)
class Orders:
    """What `order` returns.

    table: a row per product.
    radius: the one that was given or calibrated.
    period: the date that the orders are for, which is when they arrive.
    backtest: the comparison on the check periods, if there was a calibration.
    reading: what was read, in a few lines.
    policy: how the orders were made from the forecast, where stock carries over.

    >>> list(gd.order(samples, 9, 1, scenarios=True, radius=0).table)
    ['product', 'order', 'nominal_order', 'expected_cost', 'worst_case_cost', 'stockout_probability']
    """

    table: pd.DataFrame
    radius: float
    period: str | None = None
    backtest: HeldOut | None = None
    reading: str = ""
    policy: str = ""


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
    for_date: Any = None,
    **read_options: Any,
) -> Orders:
    """The next order for each product of `sales`: a DataFrame, a file, or what `read_sales` returned.

    underage, overage: the cost of one unit short, and of one left over for a period. `costs`, a table with the
        columns product, underage and overage, sets them per product. It may also have size, lead_time, pack_size
        and minimum_order.
    capacity: a limit on Σ size · order.
    radius: skips the calibration.
    model: a file for the trained model and its radius. If it exists it is used, and nothing is trained.
    scenarios: `sales` holds another forecaster's samples or quantiles, and `radius` is required.
    lead_time: the whole periods that pass before the delivery.
    stock: a table with the sales' key columns, on_hand, and due_1, due_2, … for each coming period.
    in_stock: a table in the sales' layout, false where the shelf was empty.
    features: a table of what is known ahead, by date and perhaps product; or the names of such columns of `sales`.
    track: correct the model from its latest errors.
    for_date: order for the period that holds this date. Sales that would not be known by then are left out.
    read_options: those of `read_sales`.
    method: "gdro", "w2", "kl", "margin" or another that has a radius.
    seed: of the training and the draws.

    Returns `Orders`. Raises `InputError` for a file that cannot be read in just one way, or that is too short.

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
    if scenarios and (radius is None or any(value is not None for value in (model, in_stock, features, for_date))):
        raise InputError(
            "With --scenarios there is no history to train or calibrate on. Give --radius, and no --model, "
            "--in-stock, --features or --for."
        )

    terms: dict[str, Any] = {"underage": underage, "overage": overage, "size": 1.0}
    terms |= {"lead_time": lead_time, "pack_size": 0.0, "minimum_order": 0.0}

    def supply_of(products: list[str], values: np.ndarray) -> Supply:
        priced = terms if costs is None else read_costs(costs, products, terms, options)
        return Supply.of(products, values, priced, capacity, stock, method, seed, options)

    if scenarios and radius is not None:
        given = sales if isinstance(sales, ScenarioTable) else read_scenarios(sales, **read_options)
        return _from_scenarios(given, supply_of(given.columns, given.values), radius)
    file = None if model is None else Path(model).expanduser()
    if file is not None and not file.parent.is_dir():
        raise InputError(f"The folder for the model, {file.parent}, does not exist. Create it.")
    history, options = _read(sales, options, stock is not None, in_stock, features, file)
    if for_date is not None:
        history, terms["lead_time"] = _up_to(history, for_date, lead_time)
    supply = supply_of(history.products, history.as_known())
    horizon, had = max(supply.rules) + 1, set(history.features)
    if features is not None and not _names_columns(features):
        history = with_features(history, features, options, horizon)
    required = (history.features.keys() - had) | set(options.feature_columns or ())
    history = usable_features(history, horizon, required)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these tensors are too small to share out, and one thread repeats exactly
    try:
        if file is not None and file.exists():
            return _from_history(forecasters.load(file, history, horizon, required), history, supply, radius, track)
        forecaster = forecasters.train(history, horizon, seed)
        orders = _from_history(forecaster, history, supply, radius, track)
        if file is not None:
            forecaster.description["answers"] = _answers(options)
            forecaster.save(file)
        return orders
    finally:
        torch.set_num_threads(threads)


def _names_columns(features: Any) -> bool:
    return isinstance(features, str) and not os.path.exists(os.path.expanduser(features)) and not Path(features).suffix


def _read(
    source: Any, options: ReadOptions, has_stock: bool, in_stock: Any, features: Any, file: Path | None
) -> tuple[Sales, ReadOptions]:
    """A saved model answers the doubts that were settled when it was trained."""
    if has_stock and options.last_period is None:  # the stock is as of the file's last period
        options = options.model_copy(update={"last_period": "keep"})
    if _names_columns(features):
        options = ReadOptions.parse(options.model_dump() | {"feature_columns": features})
    daily = options.model_copy(update={"per": None})
    try:
        history = source if isinstance(source, Sales) else read_sales(source, daily)
    except InputError:
        saved = forecasters.saved_answers(file).items()
        if not (answers := {name: json.loads(value) for name, value in saved if name not in _answers(options)}):
            raise
        notice(f"The file is read as it was for {file}: {shlex.join(flags(answers))}")
        return _read(source, options.model_copy(update=answers), has_stock, in_stock, features, None)
    return added_up(history if in_stock is None else with_sold_out(history, in_stock, daily), options.per), options


def _answers(options: ReadOptions) -> dict[str, str]:
    given = options.model_dump(exclude_defaults=True, exclude={"per", "last_period"})
    return {name: json.dumps(value) for name, value in given.items()}


def _up_to(history: Sales, date: Any, lead_time: int) -> tuple[Sales, int]:
    """The history and the lead time with which an order is for the period that holds `date`."""
    if (day := parse_date(date, True)) is None or day != parse_date(date, False):
        raise InputError(f"--for takes a date like 2024-01-31, got {date!r}.")
    wanted, count = np.datetime64(day), len(history.values)
    starts = history.periods.periods(history.dates[0], count + MAX_LEAD_TIME + 2)
    period = int(np.searchsorted(starts, wanted, "right")) - 1
    if period - lead_time < 1 or period > count + MAX_LEAD_TIME:
        raise InputError(
            f"--for {day} is before the sales begin, or over {MAX_LEAD_TIME} periods after they end. Check it."
        )
    if history.periods.step == 1 and starts[period] != wanted:
        raise InputError(f"--for {day} is a day on which the shop never trades. The next is {starts[period + 1]}.")
    if period - lead_time < count:
        notice(
            f"The sales from {starts[period - lead_time]} on were left out, since the order for {day} comes before "
            f"them."
        )
        return history.first(period - lead_time), lead_time
    return history, period - count


def _from_scenarios(given: ScenarioTable, supply: Supply, radius: float) -> Orders:
    (contexts, samples, products), tables = given.values.shape, []
    reading = f"Scenarios: {samples:,} for {products:,} product(s) and {contexts:,} context(s)."
    for lead_time, rule in supply.rules.items():
        values = torch.from_numpy(given.values)
        weights = None if given.weights is None else torch.from_numpy(given.weights)
        if isinstance(rule.problem, Replenishment):  # the contexts are then the coming periods, and a sample is a path
            if len(values) <= lead_time:
                raise InputError(
                    f"A lead time of {lead_time} needs scenarios for {lead_time + 1} periods, and there are "
                    f"{len(values)}."
                )
            values = values[: lead_time + 1].transpose(0, 1).flatten(1)[None]
            weights = None if weights is None else weights[:1]
        draws = from_scenarios(values, range(len(values)), rule.seed, weights=weights)
        series = torch.arange(len(given.columns))
        for row, context in zip(range(len(values)), given.contexts):
            table = _table(supply, series, rule, draws.take([row]), Calibrated(radius))[supply.lead_times == lead_time]
            tables.append(table.assign(context=context) if len(values) > 1 else table)
    table = pd.concat(tables).sort_index() if len(supply.rules) > 1 else pd.concat(tables)
    return Orders(table.reset_index(drop=True), radius, reading=reading)


def _from_history(
    model: forecasters.Forecaster, history: Sales, supply: Supply, radius: float | None, track: bool
) -> Orders:
    longest, tables = max(supply.rules), []
    seed = supply.rules[longest].seed
    for lead_time, rule in supply.rules.items():
        model.horizon = lead_time + 1
        forecast = TrackedForecast(model, sample_of(history.values, rule.carries), track, seed)
        name = "calibration" if lead_time == longest else f"calibration_{lead_time}"
        chosen = calibrated(forecast, rule, name) if radius is None else Calibrated(radius)
        arrival = str(history.periods.periods(history.dates[-1], lead_time + 1)[-1])
        table = _ordered(forecast, supply, rule, chosen)[supply.lead_times == lead_time]
        tables.append(table.assign(arrives=arrival) if len(supply.rules) > 1 else table)
    table = pd.concat(tables).sort_index()
    if history.names:
        table.insert(1, "name", [history.names.get(product, "") for product in table["product"]])
    used = f"\nFeatures used: {', '.join(names)}" if (names := list(model.description.get("features", ()))) else ""
    return Orders(table, chosen.radius, arrival, chosen.check, f"{history}{used}", chosen.policy.describe())


def _ordered(forecast: TrackedForecast, supply: Supply, rule: OrderRule, chosen: Calibrated) -> pd.DataFrame:
    """Products are solved in blocks, unless a capacity or a reweighting ties them all together."""
    history, horizon = forecast.model.history, forecast.model.horizon
    count, levels = len(history.products), history.values[-200:].mean(0)
    reweights = chosen.radius > 0 and isinstance(order_method(rule.method, 0.0), Reweighting)
    is_joint = rule.problem.capacity is not None or reweights
    blocks = torch.arange(count).split(count if is_joint else max(1, _VALUES_AT_ONCE // horizon))
    samples, tables = max(128, min(_SAMPLES, _JOINT_VALUES // (horizon * len(blocks[0])))), []
    forecast.coming(blocks[0][:1], 1)  # catches up, under a bar of its own
    with progress("Ordering", len(blocks), "blocks of products") as tick:
        for series in blocks:
            (part, share), draws = rule.of(series, levels), forecast.coming(series, samples)
            is_blend = chosen.policy != OrderBlend()
            moment = Moment.at(history, forecast.now, series, part, draws.scenarios[0]) if is_blend else None
            tables.append(_table(supply, series, part, draws, replace(chosen, radius=chosen.radius * share), moment))
            tick()
    return pd.concat(tables, ignore_index=True)


def _table(
    supply: Supply, series: Tensor, rule: OrderRule, draws: Draws, chosen: Calibrated, moment: Moment | None = None
) -> pd.DataFrame:
    """Costs and risks are those of the order as it is written, after any rounding."""
    nominal, orders = rule.path(draws, [0.0, chosen.radius])
    policy, draws = chosen.policy, scaled(draws, chosen.policy.scale)
    if moment is not None and isinstance(rule.problem, Replenishment):
        modelled = policy.adjusted(rule).problem.exact_response(draws.scenarios)[0]
        orders = rule.placeable(rule.problem.project(policy.blend(modelled, rule.problem.supply[0], moment)[None]))
    terms = supply.packs[series], supply.least[series]
    if any(term.any() for term in terms):
        nominal, orders = (
            policy.adjusted(rule).in_packs(order[0], draws.scenarios, *terms)[None] for order in (nominal, orders)
        )
    worst = rule.attacked(draws, chosen.radius, orders)
    risk = rule.risk(orders[0], draws.scenarios, None if draws.weights is None else draws.weights[0])
    worst_case = rule.risk(orders[0], worst.scenarios, worst.weights[0])
    risks = {"expected_cost": risk.mean, "worst_case_cost": worst_case.mean}
    risks |= chosen.promises.columns(risk) if chosen.promises else {"stockout_probability": risk.chance}
    table = pd.DataFrame({"order": orders[0].double().numpy(), "nominal_order": nominal[0].double().numpy()})
    table = table.astype(int) if rule.whole.all() and not (terms[0] % 1).any() else table
    table.insert(0, "product", [supply.products[index] for index in series.tolist()])
    return table.join(pd.DataFrame(risks).map(lambda value: float(f"{value:.5g}")))
