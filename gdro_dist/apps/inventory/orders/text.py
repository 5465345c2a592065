"""What `gdro order` prints."""

import math

from gdro_dist.apps.inventory.orders.command import Orders
from gdro_dist.estimates import verdict

_SHOWN = 30


def describe_orders(orders: Orders) -> str:
    lines = [orders.reading + "\n", *([f"Orders for {orders.period}"] if orders.period else [])]
    lines.append(orders.table.head(_SHOWN).to_string(index=False, float_format="{:.4g}".format))
    if len(orders.table) > _SHOWN:
        lines.append(f"... and {len(orders.table) - _SHOWN} more rows")
    lines.append(f"\nRadius: {orders.radius:g}.")
    if (test := orders.backtest) is None:
        return "\n".join(lines)
    if orders.radius == 0:
        lines[-1] += " No radius beat the nominal order by more than noise, so the orders are the nominal ones."
    low, high = test.interval
    interval = "" if math.isnan(low) else f"95% interval of the difference {low:+.3g} to {high:+.3g}: "
    noise = interval + verdict(low, high)
    lines.append(
        f"On {test.periods} held-out periods that were not used to choose it, this rule cost {test.cost:.5g} a period, "
        f"against {test.nominal_cost:.5g} for the nominal order"
        + (f", on a sample of {test.series} products" if test.series else "")
        + (f" ({noise})." if orders.radius else ".")
    )
    return "\n".join(lines)
