"""The ladder of radii that a calibration solves first. It grows while its best rung is its last, or stands alone."""

import itertools

import numpy as np

from gdro_dist.calibration.choice import ValidationCosts
from gdro_dist.calibration.rules import OwnRule
from gdro_dist.methods.base import RobustMethod
from gdro_dist.problems.base import DecisionProblem

_RANGE = 1000.0  # the largest radius of the first rungs over the smallest that is not 0
_LEAST_STEP, _MOST_STEP = 2.0, 10.0  # from one rung to a further one
_RISKY = 0.75  # the quantile of the risk from which a rule would give contexts a radius of their own
_MOST_CORNERS = 64
_COARSE = 0.1  # the share of the objective that may hide between the best rung and its neighbours


def _rounded(radii: np.ndarray) -> list[float]:
    return [float(f"{radius:.3g}") for radius in radii]


def first_rungs(
    method: RobustMethod, problem: DecisionProblem, scale: tuple[float, float], points: int, largest: float | None
) -> list[float]:
    """0, then a geometric ladder. A radius that is a length, not its square, needs less range."""
    largest = largest or method.largest_radius(problem, *scale) or 1.0
    span = _RANGE if method.squared_radius else _RANGE**0.4
    return [0.0, *_rounded(np.geomspace(largest / span, largest, points))]


def is_still_falling(table: ValidationCosts) -> bool:
    values = table.objective_at_rungs()
    return bool(values[-1] < values[:-1].min() - 1e-6 * abs(values[-1]))


def _is_too_short(table: ValidationCosts) -> bool:
    if table.wants_smallest:
        return table.covering() is None
    is_risky = table.risk >= np.quantile(table.risk, _RISKY)
    return is_still_falling(table) or (table.adaptive and is_still_falling(table.take(is_risky)))


def _reach(rule: OwnRule, risk: np.ndarray) -> float:
    """The largest radius that the rule gives at the corners and the middle of its ranges."""
    corners = itertools.islice(itertools.product(*(ends[::-1] for ends in rule.ranges.values())), _MOST_CORNERS)
    tried = [{}, *(dict(zip(rule.ranges, corner)) for corner in corners)]
    rules = (rule.model_copy(update={"parameters": rule.parameters | values, "largest": None}) for values in tried)
    radii = np.concatenate([each.radii(risk) for each in rules])
    return float(radii[np.isfinite(radii)].max(initial=0.0))


def further_rungs(table: ValidationCosts, method: RobustMethod) -> list[float]:
    """Those that cover the range of a user's rule; or else one more, if the cost has not yet turned."""
    top = table.radii[-1]
    step, wanted = float(np.clip(top / table.radii[-2], _LEAST_STEP, _MOST_STEP)), top
    if table.own_rule is not None and (reach := _reach(table.own_rule, table.risk)) > 1.01 * top:
        wanted = reach
    elif _is_too_short(table):
        wanted = step * top
    wanted = min(wanted, method.greatest_radius)
    if wanted <= 1.01 * top:
        return []
    count = min(int(np.ceil(np.log(wanted / top) / np.log(step) - 1e-9)), table.settings.path_points)
    return _rounded(np.geomspace(top, wanted, count + 1)[1:])


def finer_rungs(table: ValidationCosts) -> list[float]:
    """One on each side of the best rung, if a convex cost could be much lower between it and its neighbours."""
    values = table.objective_at_rungs()
    best = int(np.nan_to_num(values, nan=np.inf).argmin())
    if table.wants_smallest or not 0 < best < len(values) - 1:
        return []
    roots = np.sqrt(table.radii[best - 1 : best + 2])
    widths, rises = np.diff(roots), values[[best - 1, best + 1]] - values[best]
    hidden = (rises / widths * widths[::-1]).max()  # each side's slope, carried on across the other side
    if not hidden > _COARSE * max(abs(values[best]), table.costs[:, best].std()):
        return []
    return [radius for radius in _rounded((roots[:-1] + widths / 2) ** 2) if radius not in table.radii]
