"""What `gdro order` prints."""

import math

from gdro_dist.apps.inventory.orders.command import Orders
from gdro_dist.core.estimates import verdict

_SHOWN = 30


def describe_orders(orders: Orders) -> str:
    lines = [orders.reading + "\n", *([f"Orders for {orders.period}"] if orders.period else [])]
    lines.append(orders.table.head(_SHOWN).to_string(index=False, float_format="{:.4g}".format))
    if len(orders.table) > _SHOWN:
        lines.append(f"... and {len(orders.table) - _SHOWN} more rows")
    lines.append("\n" + (orders.policy or f"Radius: {orders.radius:g}."))
    if (test := orders.backtest) is not None:
        if orders.radius == 0 and not orders.policy:
            lines[-1] += " No radius beat the nominal order by more than noise, so the orders are the nominal ones."
        sample = f" of a sample of {test.series} products" if test.series else ""
        rule = "a policy chosen in the same way" if orders.policy else "this rule"
        lines.append(
            f"On {test.periods} held-out periods{sample} that were not used to choose it, {rule} cost {test.cost:.5g} "
            "a period."
        )
        if orders.radius or orders.policy:
            lines.append(_against("The nominal order", test.nominal_cost, test.interval))
        if test.simple_cost is not None and test.simple_interval is not None:
            name = "A tuned periods-of-cover rule" if orders.policy else "Ordering a quantile of recent sales"
            lines.append(_against(name, test.simple_cost, test.simple_interval))
    lines.append("worst_case_cost is a mean, and holds only if the true demand lies within the radius of the model's.")
    if "cost_ceiling" in orders.table:
        lines.append("A product's realized cost should stay under its cost_ceiling nine times in ten.")
    return "\n".join(lines)


def _against(name: str, cost: float, interval: tuple[float, float]) -> str:
    low, high = interval
    span = "" if math.isnan(low) else f" The 95% interval of our cost minus that is {low:+.3g} to {high:+.3g}."
    return f"{name} cost {cost:.5g}. Ours against that: {verdict(low, high)}.{span}"
