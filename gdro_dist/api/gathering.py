"""The chunks' solutions as one. The clouds, which are nearly all of its size, are never held twice."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.api.request import Request
from gdro_dist.core.errors import notice
from gdro_dist.core.status import REMEDIES, Status
from gdro_dist.solver.solution import CLOUDS, Solution, joined, with_parameters, without_scenarios
from gdro_dist.tables.labels import Labels


def _joined_in_place(solutions: Iterable[Solution], count: int) -> Solution:
    """Each chunk's clouds are copied to their place as it arrives. A method that moves nothing needs one cloud."""
    clouds: dict[str, Tensor] = {}
    parts: list[Solution] = []
    first = 0
    for solution in solutions:
        rows = slice(first, first := first + len(solution.status))
        for name in CLOUDS:
            part = getattr(solution, name)
            is_nominal = name == "scenarios" and name not in clouds and torch.equal(part, solution.nominal_scenarios)
            if part is None or is_nominal:
                continue
            if name not in clouds:
                clouds[name] = part.new_empty(count, *part.shape[1:])
                if name == "scenarios" and rows.start:
                    clouds[name][: rows.start] = clouds["nominal_scenarios"][: rows.start]
            clouds[name][rows] = part
        parts.append(without_scenarios(solution))
        # Thousands of small tensors, kept between the chunks' large ones, would stop the heap from being reused.
        while len(parts) > 1 and len(parts[-2].status) <= len(parts[-1].status):
            parts[-2:] = [joined(parts[-2:])]
    clouds.setdefault("scenarios", clouds["nominal_scenarios"])
    return replace(joined(parts), **clouds)  # type: ignore[arg-type]


def gathered(solutions: Iterable[Solution], request: Request) -> Solution:
    """Under the request's labels. Each status that went wrong gets a notice."""
    whole = with_parameters(_joined_in_place(solutions, request.count))
    for status, remedy in REMEDIES.items():
        is_usual = status is Status.BUDGET_EXHAUSTED and request.setup.method.spends_its_budget
        if (count := whole.status.count(status)) and not is_usual:
            notice(f"{count} of {len(whole.status)} contexts ended `{status}`. {remedy}")
    return replace(whole, labels=None if request.labels == Labels() else request.labels)
