"""A few dozen of the benchmark's generated problems, against CVXPY."""

import dataclasses

import pytest

from benchmarks.random_problems import RandomProblem
from benchmarks.truth import EXPECTED, judge

# The later seeds once showed a fault each: ties in the price, an optimum at 0, equal losses, and a flat start.
SEEDS = [*range(40), 76, 77, 117, 147, 187, 350]
# These converge only with the nudge off a kink, the pooling of a searching oracle's values, and SLSQP's steps.
SEEDS += [343, 345, 919]
SEEDS += [1200, 1225, 1948]  # a loss and a slope of exactly 0, and the last steps on a ball's edge


@pytest.mark.parametrize("seed", SEEDS)
def test_status_and_bound_are_true(seed):
    verdict = judge(RandomProblem.of(seed))
    assert verdict.fault is None
    assert verdict.status == EXPECTED.get(verdict.truth, verdict.status)


@pytest.mark.parametrize(
    ("field", "change", "fault"), [("decision", 0.3, "converged at"), ("lower_bound", 0.1, "above")]
)
def test_the_judge_sees_a_wrong_answer(monkeypatch, field, change, fault):
    case = next(each for each in map(RandomProblem.of, range(999)) if "tracking on free under Nominal" in str(each))
    found = case.solved()
    owner = found if field == "decision" else found.certificate
    getattr(owner, field).add_(change * (case.units.max() if field == "decision" else case.loss_unit))
    monkeypatch.setattr(RandomProblem, "solved", lambda self: dataclasses.replace(found))
    assert fault in judge(case).fault
