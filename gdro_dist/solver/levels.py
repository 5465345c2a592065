"""Chance constraints on a sampler: how many draws a level needs, the few of those that matter, and its check.

A decision with K entries can be fitted to about K of its scenarios, so it breaks a limit on new draws about K / M more
often than on its own M (Campi and Garatti, 2008). M is therefore a multiple of K / (1 − level). Nearly all of those
draws lie far from the limit. The solve gets the tail whole, and a weighted sample of the rest.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.status import Status, flagged
from gdro_dist.generators.draws import Draws
from gdro_dist.problems.support import support_of
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Solution

MOST_NUMBERS = 40_000_000  # in the draws of one context
_PER_ENTRY, _AT_LEAST = 2, 40  # draws in the tail, for each entry of the decision and besides
_KEPT = 2.5  # times the tail: the draws that are kept whole, since another decision has another tail
_CHECKED, _ERRORS, _OVERRUN = 400, 3.0, 1.1  # breaches that the check allows on average; and how sure it is of what
_MOST_CHECKED = 5_000_000
_AUDIT = 0  # the purpose of the check's draws


def allowances(batch: Batch) -> list[float]:
    return [1 - chance.level for chance in batch.problem.constraints]


def draws_needed(batch: Batch) -> int:
    size, least = batch.draws.scenarios.shape[2], min(allowances(batch))
    count = max(math.ceil((_PER_ENTRY * batch.nominal[0].numel() + _AT_LEAST) / least), batch.draws.scenarios.shape[1])
    if count * size > MOST_NUMBERS or _CHECKED / least > _MOST_CHECKED:
        raise InputError(
            f"A level of {1 - least:g} needs {count:,} draws of {size} numbers for this decision. The limits are "
            f"{MOST_NUMBERS:,} numbers and a level of {1 - _CHECKED / _MOST_CHECKED:g}. Lower the level."
        )
    return count


def tracked_like(batch: Batch, scenarios: Tensor) -> Tensor:
    """New draws [1, M, D] of the model, with the correction that the batch's own have had."""
    draws, scenarios = batch.draws, scenarios.to(batch.draws.scenarios)
    if draws.correction is None:
        return scenarios
    plain = replace(draws, scenarios=scenarios, fresh=None)
    return plain.corrected(draws.correction, support_of(batch.problem, scenarios)).scenarios


def new_draws(batch: Batch, count: int, purpose: int) -> Iterable[Tensor]:
    """Of one context, in blocks."""
    return (tracked_like(batch, block) for block in batch.draws.source.blocks(count, purpose))


def excesses(batch: Batch, decision: Tensor, scenarios: Tensor) -> Tensor:
    """[B, J, M]."""
    problem = batch.problem
    return torch.stack([chance.excess_of(problem).loss(decision, scenarios) for chance in problem.constraints], 1)


def tails(batch: Batch, decision: Tensor, pool: Tensor, share: float = _KEPT) -> Tensor:
    """[M]: the draws of one context's `pool` that come nearest to breaking a limit, for this share of each tail."""
    is_near = torch.zeros(pool.shape[1], dtype=torch.bool, device=pool.device)
    for excess, allowance in zip(excesses(batch, decision, pool)[0], allowances(batch)):
        is_near[excess.topk(min(math.ceil(share * allowance * len(excess)), len(excess))).indices] = True
    return is_near


def thinned(weights: Tensor, is_kept: Tensor, others: int) -> tuple[Tensor, Tensor]:
    """The places and probabilities [N] of the draws that are kept, after so many others that stand for the rest."""
    kept, rest = is_kept.nonzero()[:, 0], (~is_kept).nonzero()[:, 0]
    some = rest[:others]
    stand_ins = weights[some] * weights[rest].sum() / weights[some].sum().clamp(min=1e-30)
    return torch.cat([some, kept]), torch.cat([stand_ins, weights[kept]])


def table_of(batch: Batch, pool: Tensor, is_kept: Tensor) -> Draws:
    """One context's thinned `pool` in place of its draws."""
    equal = torch.full_like(pool[0, :, 0], 1 / pool.shape[1])
    places, weights = thinned(equal, is_kept, batch.draws.scenarios.shape[1])
    scenarios = pool[:, places]
    is_point = (scenarios == scenarios[:, :1]).all(1, keepdim=True)
    weighted = {"scenarios": scenarios, "weights": weights[None], "is_point": is_point}
    return replace(batch.draws, **weighted, fresh=None, source=None, latents=None)  # type: ignore[arg-type]


def reported_clouds(batch: Batch, solution: Solution) -> Solution:
    """With each constraint's worst case thinned to one size for all contexts: its highest excesses, and a sample."""
    assert solution.constraint_scenarios is not None and solution.constraint_weights is not None
    others = batch.draws.scenarios.shape[1]
    size, clouds, laws = others + math.ceil(_KEPT * (_PER_ENTRY * solution.decision.numel() + _AT_LEAST)), [], []
    for number, (cloud, weights) in enumerate(zip(solution.constraint_scenarios[0], solution.constraint_weights[0])):
        excess = excesses(batch, solution.decision, cloud[None])[0, number]
        is_kept = torch.zeros_like(excess, dtype=torch.bool)
        is_kept[excess.topk(min(size - others, len(excess))).indices] = True
        places, weights = thinned(weights, is_kept, others)
        clouds.append(cloud[torch.nn.functional.pad(places, (0, size - len(places)))])
        laws.append(torch.nn.functional.pad(weights, (0, size - len(places))))
    return replace(solution, constraint_scenarios=torch.stack(clouds)[None], constraint_weights=torch.stack(laws)[None])


def with_violations(batch: Batch, solution: Solution, attempt: int = 0) -> tuple[Solution, bool]:
    """With how often one context's decision breaks each limit on new draws; and whether that shows the levels to hold.

    They hold if each share, with three standard errors added, is within 1.1 times its allowance.
    """
    allowed = batch.radius.new_tensor([allowances(batch)])
    count = math.ceil(_CHECKED / min(allowances(batch)))
    blocks = new_draws(batch, min(count, _MOST_CHECKED), 2 * attempt + _AUDIT)
    broken = torch.cat([~(excesses(batch, solution.decision, block) <= 0) for block in blocks], 2)
    shares = broken.to(allowed).mean(2)
    holds = shares + _ERRORS * (allowed * (1 - allowed) / broken.shape[2]).sqrt() <= _OVERRUN * allowed
    draws = torch.full_like(solution.steps, broken.shape[2])
    return replace(solution, violation=shares, allowance=allowed, violation_draws=draws), bool(holds.all())


def flagged_if_too_small(batch: Batch, solution: Solution) -> Solution:
    """On a table of equally likely scenarios. Each that breaks a limit or binds stands for a breach."""
    draws = batch.draws
    if draws.weights is not None or batch.fixed is not None:
        return solution
    excess, count = excesses(batch, solution.decision, draws.scenarios), draws.scenarios.shape[1]
    rounding, allowed = 1e-3 * excess.std(2, correction=0, keepdim=True), batch.radius.new_tensor(allowances(batch))
    holding = (excess.abs() <= rounding).sum(2).clamp(max=solution.decision[0].numel())
    breaches = ((excess > rounding).sum(2) + holding).clamp(min=1) / (count + 1)
    is_small = ((breaches > _OVERRUN * allowed) & (rounding[..., 0] > 0)).any(1)
    if (is_small & torch.tensor([status is Status.CONVERGED for status in solution.status]).to(is_small)).any():
        notice(
            f"A table of {count} scenarios is too small to show a level of {1 - float(allowed.min()):g} for this "
            "decision, so the status is `unchecked`. Give more scenarios, or the model that drew them."
        )
    return replace(solution, status=flagged(solution.status, is_small, Status.UNCHECKED))
