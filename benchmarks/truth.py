"""Every status and bound of the solver against CVXPY, on generated problems."""

import collections
import time
import warnings
from argparse import Namespace
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

import gdro_dist as gd
from benchmarks.common import show
from benchmarks.integer_problems import judged
from benchmarks.random_problems import RandomProblem

PROBLEMS = 2000
EXCESS, TRANSPORT_EXCESS = 1e-3, 1e-2  # of the loss's size at the optimum, that `converged` may be off
EXPECTED = {"optimal": "converged", "unbounded": "unbounded", "infeasible": "refused"}
SOLVED = ("converged", "unchecked")  # the second is optimal on a table that is too small to show its level
ROUNDING = 2e-6  # of CVXPY's own answers, in losses of order 1


@dataclass(frozen=True)
class Verdict:
    truth: str  # CVXPY's status
    status: str
    fault: str | None  # what the solver claimed that is untrue
    seconds: float = 0.0


def _fault(case: RandomProblem, found: gd.Solution, truth: str, best: float, optimum: np.ndarray | None) -> str | None:
    status, decision = found.status[0], case.plain_decision(found)
    lower, claimed = case.plain_loss(found.certificate.lower_bound), case.plain_loss(found.worst_case_loss)
    if truth == "infeasible":
        return "an empty set was not refused"
    if not np.isfinite(decision).all():
        return "the decision is not finite"
    violation = max((np.max(rule.violation()) for rule in case.rules(cp.Constant(decision))), default=0.0)
    if violation > 1e-6 * (1 + np.abs(decision).max()) + 1e-9 * np.abs(case.origin).max():
        return f"the decision breaks a constraint by {violation:.2g}"
    if truth == "unbounded":
        return f"{status}, with the bound {lower:.4g}" if status == "converged" or np.isfinite(lower) else None
    if truth != "optimal" or optimum is None:
        return None
    if status == "unbounded" and case.ball != "GDRO":  # a family can do less than W2's ball
        return f"unbounded, but the optimum is {best:.6g}"
    spread, slack = float(np.std(case.losses_at(optimum))), ROUNDING * (1 + abs(best))
    # Where all scenarios have one loss, the solver cannot tell the loss's offset from its size.
    size = max(abs(best), spread if spread > 1e-6 else 1e-3 * abs(case.offset))
    if lower > best + slack + 1e-4 * size * (case.ball == "GDRO"):
        return f"the lower bound {lower:.8g} is above the optimum {best:.8g}"
    if status != "converged":
        return None
    value = case.exact(decision)[1]
    allowed = slack + size * (TRANSPORT_EXCESS if case.ball in ("W2", "GDRO") else EXCESS)
    if case.ball == "GDRO":
        return f"a worst case of {claimed:.6g}, above W2's {value:.6g}" if claimed > value + allowed else None
    if value > best + allowed:
        return f"converged at {value:.6g}, but the optimum is {best:.6g}"
    return f"a worst case of {claimed:.6g}, but it is {value:.6g}" if abs(claimed - value) > allowed else None


def _reference(case: RandomProblem) -> tuple[str, float, np.ndarray | None]:
    """Where CVXPY is unsure, it is asked again inside two boxes. A loss that falls with the box has no optimum."""
    if (found := case.exact())[0] != "optimal_inaccurate":
        return found
    near, far = (case.exact(box=box) for box in (1e2, 1e3))
    if far[1] < 9 * near[1] < -9:
        return "unbounded", -np.inf, None
    return ("optimal", *near[1:]) if abs(far[1] - near[1]) <= ROUNDING else found


def judge(case: RandomProblem) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (truth, best, optimum), started = _reference(case), time.process_time()
        try:
            found = case.solved()
        except gd.InputError as error:
            return Verdict(truth, "refused", None if truth == "infeasible" else f"refused: {error}")
        seconds = time.process_time() - started
        return Verdict(truth, str(found.status[0]), _fault(case, found, truth, best, optimum), seconds)


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    verdicts = []
    for case in map(RandomProblem.of, range(arguments.first, arguments.first + (arguments.count or PROBLEMS))):
        verdicts.append(found := judge(case))
        if found.fault or found.status != EXPECTED.get(found.truth, found.status):
            fault = f" UNTRUE: {found.fault}" if found.fault else ""
            print(f"{case}: {found.truth}, {found.status}, {found.seconds:.1f} s.{fault}", flush=True)
    counts = collections.Counter((each.truth, each.status) for each in verdicts)
    show(
        [{"CVXPY": truth, "our status": status, "problems": count} for (truth, status), count in sorted(counts.items())]
    )
    solvable = [each.status == "converged" for each in verdicts if each.truth == "optimal"]
    print(f"Untrue: {sum(bool(each.fault) for each in verdicts)} of {len(verdicts)}.", end=" ")
    print(f"Converged: {np.mean(solvable):.1%} of {len(solvable)} with an optimum.", end=" ")
    seconds = [each.seconds for each in verdicts]
    print(f"Seconds each: median {np.median(seconds):.2f}, mean {np.mean(seconds):.2f}, most {max(seconds):.1f}.")
    whole = [judged(seed, level) for seed in range(len(verdicts) // 20) for level in (0.0, 0.8)]
    untrue = sum(bound > ROUNDING or (status in SOLVED and excess > EXCESS) for status, excess, bound in whole)
    statuses = collections.Counter(str(status) for status, *_ in whole)
    print(f"With whole numbers: {untrue} untrue of {len(whole)}, with the statuses {dict(statuses)}.")
