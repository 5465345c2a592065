"""The exchange method for min_w max_θ F(w, θ), which ends every game against a family of generators.

A `Separator` attacks a decision afresh, and keeps each worst case that it finds. A minimiser then solves the master
problem, which is the best decision against all those kept (Blankenship and Falk, 1976). The master's value bounds the
robust value from below, and the best attacked decision bounds it from above. The loop stops when the two are within the
separator's allowed gap. A chance constraint's worst cases are exchanged in the same way, as constraints of the master.

Against few worst cases the master's decision overshoots. So the next decision to attack lies a share of the way to it,
and that share, the trust, halves whenever the attack undoes the gain.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gdro_dist.core.status import Status, rank, ranks, verdict
from gdro_dist.core.tensors import PerContext, choose, per_row
from gdro_dist.problems.response import BestResponse
from gdro_dist.solver.loop import IterativeSolver, iterate


@dataclass(frozen=True)
class Attacked:
    """Of the better of a candidate and the incumbent. Each is [B]."""

    is_candidate: Tensor
    value: Tensor  # its loss under the worst case known; infinite where that breaks a constraint
    allowed_gap: Tensor
    status: Tensor  # of the attack on the candidate, as `rank` numbers it
    is_spent: Tensor  # no further attack can be paid for


class Separator(PerContext, ABC):
    @abstractmethod
    def attack(self, candidate: Tensor, incumbent: Tensor) -> Attacked:
        """Search for the candidate's worst case, and keep it."""

    @abstractmethod
    def master(self, start: Tensor) -> BestResponse:
        """The best decision against the worst cases kept."""

    @abstractmethod
    def report(self, decision: Tensor, status: Tensor, lower: Tensor) -> Any:
        """The result for an attacked decision: a dataclass with a row per context."""


@dataclass
class _Exchange(IterativeSolver[Any]):
    separator: Separator
    decision: Tensor  # the incumbent
    target: Tensor  # the master's decision
    trust: Tensor  # [B]
    least: Tensor  # [B], the master's value
    lower: Tensor  # [B], the best bound that a master has proved
    master_status: Tensor  # [B]
    attack_status: Tensor  # [B]
    status: Tensor  # [B]
    can_blend: bool  # decisions between two feasible ones are feasible
    rounds: int = 0

    def _solve_master(self, rows: Tensor) -> None:
        reply = self.separator.take(rows).master(self.decision[rows])
        self.target = self.target.index_copy(0, rows, reply.decision)
        self.least[rows] = reply.value.to(self.least)
        self.lower[rows] = torch.fmax(self.lower[rows], reply.lower.to(self.lower))
        self.master_status[rows] = ranks(reply.status).to(self.status)

    def _is_closed(self, attacked: Attacked) -> Tensor:
        return self.trust * (attacked.value - self.least) <= attacked.allowed_gap

    def round(self) -> Tensor:
        candidate = self.target
        if self.can_blend:
            candidate = torch.lerp(self.decision, self.target, per_row(self.trust, self.target))
        attacked = self.separator.attack(candidate, self.decision)
        is_taken = attacked.is_candidate | (self.rounds == 0)
        self.decision = choose(is_taken, candidate, self.decision)
        self.attack_status = torch.where(is_taken, attacked.status, self.attack_status)
        self.trust = torch.where(is_taken, 2 * self.trust, self.trust / 2).clamp(max=1)

        had_failed = self.master_status > rank(Status.UNCHECKED)
        if len(rows := (had_failed | ~self._is_closed(attacked)).nonzero()[:, 0]):
            self._solve_master(rows)
        has_failed = self.master_status > rank(Status.UNCHECKED)
        self.rounds += 1

        is_closed = self._is_closed(attacked) & ~has_failed
        self.status = verdict(is_closed, is_spent=~has_failed).maximum(self.attack_status).maximum(self.master_status)
        is_broken = self.attack_status > rank(Status.UNCHECKED)
        return is_closed | is_broken | (had_failed & has_failed) | attacked.is_spent

    def outcome(self) -> Any:
        return self.separator.report(self.decision, self.status, self.lower)


def exchange(separator: Separator, start: Tensor, can_blend: bool) -> Any:
    """The separator's report on the best decisions, from the feasible `start` [B, ...]."""
    unknown = torch.full((len(start),), torch.nan, dtype=torch.float64, device=start.device)
    converged = torch.full((len(start),), rank(Status.CONVERGED), device=start.device)
    loop = _Exchange(
        separator,
        decision=start,
        target=start,
        trust=start.new_ones(len(start)),
        least=unknown.clone(),
        lower=unknown.clone(),
        master_status=converged.clone(),
        attack_status=converged,
        status=converged,
        can_blend=can_blend,
    )
    return iterate(loop)
