"""The audit: a solution's figures, measured on draws that the solve never saw.

A solve fits the decision and the adversary to its own draws, so what it finds there is biased. A worst case that is a
generator is run on the fresh draws, and its move is shortened until the radius holds on them. One that only moves or
reweights its own scenarios is sought again on the first fresh set, against the same decision.

Standard errors come from the means of consecutive batches of draws, which also suits a Sobol sequence.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gdro_dist.adversaries.balls import PAIRING_SLACK, sinkhorn_ball
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.heads import is_head
from gdro_dist.adversaries.worst_generator import WorstGenerator
from gdro_dist.core.status import Status, flagged
from gdro_dist.core.tensors import choose
from gdro_dist.generators.draws import Draws
from gdro_dist.solver.batch import Batch
from gdro_dist.solver.solution import Audit, Solution, merge, reorder
from gdro_dist.transport.assignment import best_pairing

StressTest = Callable[[Batch], Solution]
_BATCHES = 16
_OVERRUN, _ERRORS = 1.1, 3.0  # the divergence plus so many standard errors may be this share of the radius
_TRIES = 16  # in the first half of them, a move that was cut far too much may grow back
_SPARE, _ON_THE_EDGE = 0.998, 0.98  # of the radius: what a new length aims at, and what is near enough
_FAR_INSIDE = 0.85
_FACTORS, _LONGEST = (0.05, 20.0), 1.1  # the range of a length's change in one try, and the most that it may become


def _mean_and_error(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each [B], of values [B, N]."""
    batches = min(_BATCHES, values.shape[1])
    means = values[:, : values.shape[1] // batches * batches].unflatten(1, (batches, -1)).mean(2)
    deviations = means - means.mean(1, keepdim=True)
    return values.mean(1), torch.linalg.vector_norm(deviations, dim=1) / max(batches * (batches - 1), 1) ** 0.5


def _losses(batch: Batch, decision: Tensor, clouds: list[Tensor]) -> Tensor:
    """[B, N]. A loss that mixes scenarios gets as many at a time as it did in the solve."""
    return torch.cat([batch.problem.loss(decision, cloud) for cloud in clouds], 1)


def _costs(family: BoundFamily, cloud: Tensor, is_paired: bool) -> Tensor:
    """[B, M]: each scenario's squared move. A generator with latents of its own is first paired with the nominal."""
    moved, nominal = family.draws.measured(cloud), family.draws.measured(family.draws.scenarios)
    if not is_paired:
        nominal = torch.stack([partners[best_pairing(points, partners)] for points, partners in zip(moved, nominal)])
    return (moved - nominal).square_().sum(2)


class _GeneratorAudit:
    """Of contexts whose worst cases are generators of one family."""

    def __init__(self, batch: Batch, solution: Solution, sets: list[Draws], laws: list[WorstGenerator]) -> None:
        self.batch, self.solution, self.laws = batch, solution, laws
        self.law = WorstGenerator.stacked(laws, solution.decision.device)
        self.theta, self.is_paired = self.law.tensors["theta"], "anchor" not in self.law.tensors
        self.families = [self.law.bound_to(draws) for draws in sets]
        self.rays = [family.ray(self.theta) for family in self.families]
        self.share = torch.ones_like(solution.divergence)
        self.clouds = [ray(self.share) for ray in self.rays]

    def _divergence_per_cost(self, epsilon: Tensor) -> Tensor:
        """[B]: 1, unless ε blurs the divergence. It is then the ratio that Sinkhorn's algorithm found in the solve."""
        solution, first = self.solution, self.families[0]
        own = replace(first, draws=replace(first.draws, scenarios=solution.nominal_scenarios))
        is_blurred = epsilon * torch.tensor(solution.scenarios.shape[1]).log() > PAIRING_SLACK * self.batch.radius
        if not is_blurred.any():
            return torch.ones_like(solution.divergence)
        cost = _costs(own, solution.scenarios, self.is_paired).mean(1)
        return torch.where(is_blurred & (cost > 0), solution.divergence / cost, 1.0)

    def _divergence(self, per_cost: Tensor) -> tuple[Tensor, Tensor]:
        costs = [_costs(family, cloud, self.is_paired) for family, cloud in zip(self.families, self.clouds)]
        return _mean_and_error(per_cost[:, None] * torch.cat(costs, 1))

    def set_length(self, epsilon: Tensor) -> tuple[Tensor, Tensor]:
        """Shorten the move until the radius holds. Returns the divergence and its standard error.

        A head that ended on the ball's edge is first lengthened a little, if the new draws leave room for that. The
        divergence goes as a power of the length. That is 2 unless the support or the model bends the move, so it is
        measured between one try and the next.
        """
        radius, per_cost = self.batch.radius, self._divergence_per_cost(epsilon)
        may_grow = (self.solution.divergence > _ON_THE_EDGE * radius) & is_head(self.families[0].family)
        power, last = torch.full_like(radius, 2.0), None
        for attempt in range(_TRIES):
            divergence, error = self._divergence(per_cost)
            used = torch.maximum(divergence, (divergence + _ERRORS * error) / _OVERRUN) / radius
            has_room = may_grow & (used < _ON_THE_EDGE) if attempt == 0 else (self.share < 1) & (used < _FAR_INSIDE)
            fits = (used <= 1) & ~(has_room & (attempt < _TRIES // 2))
            if attempt == _TRIES - 1 or fits.all():
                break
            if last is not None:
                power = ((used / last[0]).log() / (self.share / last[1]).log()).nan_to_num(2.0).clamp(0.25, 8)
            last = used, self.share
            factor = (_SPARE ** (attempt + 1) / used).pow(1 / power).nan_to_num(0.0).clamp(*_FACTORS)
            if attempt == _TRIES - 2:  # the last resort is the anchor
                factor = 0 * factor
            self.share = torch.where(fits, self.share, (self.share * factor).clamp(max=_LONGEST))
            self.clouds = [ray(self.share) for ray in self.rays]
        return divergence, error

    def adjusted_solution(self, epsilon: Tensor) -> Solution:
        """With the generators at their new lengths. The solve's own scenarios follow wherever that is shorter."""
        theta = self.families[0].towards(self.theta, self.share)
        thetas = map(torch.clone, theta.cpu().split(1))
        laws = tuple(replace(law, tensors=law.tensors | {"theta": row}) for law, row in zip(self.laws, thetas))
        solution, is_shorter = replace(self.solution, worst_generators=laws), self.share < 1
        if not is_shorter.any():
            return solution

        own = self.law.bound_to(self.batch.draws)
        scenarios = own.generate(theta)
        measured = sinkhorn_ball(own.draws, self.batch.radius, epsilon).certify(own, theta, scenarios)
        is_kept = is_shorter & (measured.upper <= self.batch.radius)
        lower, upper = solution.certificate.divergence_lower, solution.certificate.divergence_upper
        certificate = replace(
            solution.certificate,
            divergence_lower=choose(is_kept & lower.isfinite(), measured.lower, lower),
            divergence_upper=choose(is_kept, measured.upper, upper),
        )
        return replace(solution, scenarios=choose(is_kept, scenarios, solution.scenarios), certificate=certificate)


def within_radius(batch: Batch, law: WorstGenerator, fresh: Draws) -> WorstGenerator:
    """One context's worst generator, with its move as long as the radius allows on these draws."""
    scenarios = law.bound_to(batch.draws).generate(law.tensors["theta"].to(batch.radius))
    own = batch.solution(batch.first_decision, scenarios, batch.draws.distance(scenarios, batch.draws.scenarios))
    audit = _GeneratorAudit(batch, own, [fresh], [law])
    audit.set_length(torch.zeros_like(batch.radius))
    return replace(law, tensors=law.tensors | {"theta": audit.families[0].towards(audit.theta, audit.share).cpu()})


def _of_generators(batch: Batch, solution: Solution, sets: list[Draws], laws: list[WorstGenerator]) -> Solution:
    audit, divergence = _GeneratorAudit(batch, solution, sets, laws), None
    if (epsilon := audit.law.tensors.get("epsilon")) is not None:
        divergence = audit.set_length(epsilon)
        solution = audit.adjusted_solution(epsilon)
        solution = replace(solution, status=flagged(solution.status, divergence[0] > batch.radius, Status.INFEASIBLE))
    nominal = _losses(batch, solution.decision, [draws.scenarios for draws in sets])
    worst = _losses(batch, solution.decision, audit.clouds)
    return _reported(solution, nominal, _mean_and_error(worst), divergence)


def _of_scenarios(batch: Batch, solution: Solution, sets: list[Draws], stress_test: StressTest | None) -> Solution:
    """The worst case is the nominal loss on all the fresh sets, plus what the adversary adds to it on the first."""
    nominal = _losses(batch, solution.decision, [draws.scenarios for draws in sets])
    mean, error = _mean_and_error(nominal)
    is_nominal = (solution.divergence == 0) & (solution.worst_case_loss == solution.nominal_loss)
    if is_nominal.all():
        return _reported(solution, nominal, (mean, error), None)
    if stress_test is None:
        return _reported(solution, nominal, None, None)

    attacked = solution
    if batch.fixed is None:  # a decision that was given has seen no draws, so its own attack is unbiased
        attacked = stress_test(replace(batch, draws=replace(sets[0], fresh=None), fixed=solution.decision))
    clouds = attacked.scenarios, attacked.nominal_scenarios
    worst, usual = (batch.problem.loss(solution.decision, cloud) - mean[:, None] for cloud in clouds)
    error = error.hypot(_mean_and_error(worst * attacked.weights * worst.shape[1] - usual)[1])
    solution = replace(solution, status=tuple(map(_with_failures, solution.status, attacked.status)))
    return _reported(solution, nominal, (mean + attacked.worst_case_loss - attacked.nominal_loss, error), None)


def _with_failures(status: Status, of_attack: Status) -> Status:
    return of_attack if status is Status.CONVERGED and of_attack is Status.UNBOUNDED else status


def _reported(
    solution: Solution, nominal: Tensor, worst: tuple[Tensor, Tensor] | None, divergence: tuple[Tensor, Tensor] | None
) -> Solution:
    """With the nominal losses [B, N], and each other figure that was measured again with its standard error."""
    unknown = torch.full_like(solution.nominal_loss, torch.nan)
    measured = {"nominal_loss": _mean_and_error(nominal), "worst_case_loss": worst, "divergence": divergence}
    figures = {name: pair[0] for name, pair in measured.items() if pair is not None}
    audit = Audit(
        claimed=torch.stack([getattr(solution, name) for name in Audit.CLAIMS], 1),
        errors=torch.stack([(measured[name] or (unknown, unknown))[1] for name in Audit.CLAIMS], 1),
        draws=torch.full_like(solution.steps, nominal.shape[1]),
    )
    certificate, status = solution.certificate, solution.status
    if worst is not None:
        # The bounds were proved on the solve's own scenarios. They stay true when widened to hold the new figure.
        certificate = replace(
            certificate,
            lower_bound=torch.minimum(certificate.lower_bound, worst[0]),
            upper_bound=torch.maximum(certificate.upper_bound, worst[0]),
            lipschitz_bound=certificate.lipschitz_bound + (figures["nominal_loss"] - solution.nominal_loss),
            fresh_loss=torch.where(certificate.fresh_loss.isnan(), worst[0], certificate.fresh_loss),
        )
        status = flagged(status, ~worst[0].isfinite() & solution.worst_case_loss.isfinite(), Status.NON_FINITE)
    if divergence is not None:
        certificate = replace(certificate, fresh_divergence=divergence[0])
    return replace(solution, **figures, status=status, certificate=certificate, audited=audit)  # type: ignore[arg-type]


def audited(batch: Batch, solution: Solution, count: int, stress_test: StressTest | None) -> Solution:
    """The solution with its figures from the first `count` sets of fresh draws, if the batch has any.

    stress_test: the method, for a worst case that is no generator. Without one, that figure stays as it was claimed.
    """
    if not (sets := batch.draws.audit_sets(count)):
        return solution
    laws = [law for law in solution.worst_generators or () if law is not None and law.family is not None]
    if len(laws) == len(solution.status):
        return _of_generators(batch, solution, sets, laws)
    is_robust = batch.radius > 0
    if is_robust.all() or not is_robust.any():
        return _of_scenarios(batch, solution, sets, stress_test)
    parts = (
        audited(batch.take(rows), reorder(solution, rows.nonzero()[:, 0]), count, stress_test)
        for rows in (is_robust, ~is_robust)
    )
    return merge(is_robust, *parts)
