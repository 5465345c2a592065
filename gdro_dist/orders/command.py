"""From a sales history, or another forecaster's samples, to the next period's orders. No Ray."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.data.costs import read_costs
from gdro_dist.data.history import Sales
from gdro_dist.data.options import ReadOptions
from gdro_dist.data.sales import read_sales
from gdro_dist.data.scenarios import read_scenarios
from gdro_dist.errors import InputError, require_count, require_positive
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.orders.model import Backtest, OrderModel
from gdro_dist.orders.rule import OrderRule, order_method
from gdro_dist.problems.newsvendor import Newsvendor
from gdro_dist.solver.solution import Solution


@dataclass(frozen=True)
class Orders:
    table: pd.DataFrame  # product, order, nominal_order, expected_cost, worst_case_cost, stockout_probability
    radius: float
    period: str | None = None  # the date that the orders are for
    backtest: Backtest | None = None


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
    **read_options: Any,
) -> Orders:
    """The next period's order for each product of `sales`, a DataFrame or a file.

    underage, overage: the cost of one unit short and one unit left over. `costs`, a table with the columns
        product, underage, overage and size, sets them per product.
    capacity: a limit on Σ size · order.
    radius: skips the calibration.
    model: a file for the trained model and its radius. If it exists it is used, and nothing is trained.
    scenarios: `sales` holds another forecaster's samples, and `radius` is required.
    read_options: encoding, sheet, decimal, day_first, date_column, product_column, sales_column, missing,
        duplicates, negative.
    """
    options = ReadOptions.parse(read_options)
    require_count("seed", seed, 0)
    for name, value in (("underage", underage), ("overage", overage), ("capacity", capacity)):
        if value is not None:
            require_positive(name, value)
    if costs is None and (underage is None or overage is None):
        raise InputError("Give --underage and --overage, or a file of costs per product with --costs.")
    order_method(method, 0.0 if radius is None else radius)  # refuses a bad name or radius before the file is read
    if scenarios and (radius is None or model is not None):
        raise InputError(
            "With --scenarios there is no history to train or calibrate on. Give --radius, and no --model."
        )

    def rule_for(products: list[str], values: np.ndarray) -> OrderRule:
        prices: dict[str, Any] = {"underage": underage, "overage": overage, "size": 1.0}
        prices = prices if costs is None else read_costs(costs, products, prices, options)
        problem = Newsvendor(prices["underage"], prices["overage"], capacity=capacity, sizes=prices["size"])
        return OrderRule(problem, method, torch.from_numpy((values % 1 == 0).reshape(-1, len(products)).all(0)), seed)

    if scenarios and radius is not None:
        given = read_scenarios(sales, **read_options)
        rule = rule_for(given.columns, given.values)
        draws = from_scenarios(torch.from_numpy(given.values), range(len(given.contexts)), seed)
        tables = [
            _table(given.columns, rule, *rule.solve(draws.take([row]), radius)) for row in range(len(given.contexts))
        ]
        if len(tables) > 1:
            tables = [table.assign(context=context) for table, context in zip(tables, given.contexts)]
        return Orders(pd.concat(tables, ignore_index=True), radius)
    history = read_sales(sales, options)
    return _from_history(history, rule_for(history.products, history.values), radius, model)


def _from_history(history: Sales, rule: OrderRule, radius: float | None, path: str | Path | None) -> Orders:
    file = None if path is None else Path(path).expanduser()
    if file is not None and not file.parent.is_dir():
        raise InputError(f"The folder for the model, {file.parent}, does not exist. Create it.")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these tensors are too small to share out, and one thread repeats exactly
    try:
        saved = file is not None and file.exists()
        model = OrderModel.load(file, history) if saved and file else OrderModel.train(history, rule.seed)
        backtest = None
        if radius is None:
            radius, backtest = model.calibrated(rule)
        if file is not None and not saved:
            model.save(file)
        solution, nominal = rule.solve(model.next_draws(rule), radius)
    finally:
        torch.set_num_threads(threads)
    return Orders(_table(history.products, rule, solution, nominal), radius, str(history.dates[-1]), backtest)


def _table(products: list[str], rule: OrderRule, solution: Solution, nominal: Tensor) -> pd.DataFrame:
    """Costs and risks are those of the order as it is written, after any rounding."""
    orders, demand = solution.decision[0].double(), rule.as_sold(solution.nominal_scenarios[0]).double()
    underage, overage = rule.problem.costs(orders)

    def cost(cloud: Tensor, weights: Tensor) -> Tensor:
        return weights.double() @ torch.maximum(underage * (cloud - orders), overage * (orders - cloud))

    uniform = torch.full_like(solution.weights[0], 1 / len(demand))
    columns = {
        "order": orders,
        "nominal_order": nominal[0].double(),
        "expected_cost": cost(solution.nominal_scenarios[0].double(), uniform),
        "worst_case_cost": cost(solution.scenarios[0].double(), solution.weights[0]),
        "stockout_probability": (demand > orders).double().mean(0),
    }
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table[table.columns[2:]] = table[table.columns[2:]].map(lambda value: float(f"{value:.5g}"))
    if rule.whole.all():
        table = table.astype({"order": int, "nominal_order": int})
    table.insert(0, "product", products)
    return table
