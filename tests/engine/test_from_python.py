"""`gd.cluster` returns what the same call returns alone."""

import os
import signal

import pytest
import torch

import gdro_dist as gd

CONTEXTS = torch.linspace(10, 50, 20)[:, None]
pytestmark = pytest.mark.usefixtures("local_ray")


def same(first, second):
    names = ("decision", "worst_case_loss", "scenarios")
    return first.status == second.status and all(
        torch.equal(getattr(first, name), getattr(second, name)) for name in names
    )


@pytest.mark.ci
def test_lambdas_and_local_classes_give_the_same_results():
    class Model:
        def sample(self, n, context=None):
            return context[0] + torch.randn(n, 2)

    problem = gd.Problem(lambda w, y: (4 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True)
    outcomes = CONTEXTS + 2 * torch.randn(20, 2)

    def calls():
        found = gd.solve(problem, Model(), CONTEXTS, method=gd.GDRO(1.0, samples=32))
        stressed = gd.stress_test(problem, Model(), CONTEXTS, decision=found.decision, method=gd.KL(0.1))
        past = gd.backtest(problem, Model(), CONTEXTS, outcomes, method=gd.W2(1.0, samples=32))
        return (
            found,
            stressed,
            past.solution,
            gd.calibrate(gd.Newsvendor(4, 1), Model(), CONTEXTS, outcomes, method=gd.W2()).radius,
        )

    with gd.cluster():
        *there, radius = calls()
    *here, own = calls()
    import ray

    assert ray.is_initialized() and radius == own and all(map(same, here, there))


def test_a_killed_worker_changes_nothing(tmp_path):
    mark, driver = tmp_path / "killed", os.getpid()

    def loss(w, y):
        if os.getpid() != driver and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return (y - w).square().sum(1)

    call = (gd.Problem(loss, convex=True), lambda context, n: context + torch.randn(n, 1), CONTEXTS)
    with gd.cluster():
        there = gd.solve(*call, method=gd.KL(0.1))
    assert mark.exists() and same(there, gd.solve(*call, method=gd.KL(0.1)))


def test_bad_input_on_a_worker_is_an_input_error():
    with gd.cluster(), pytest.raises(gd.InputError, match="NaN"):
        gd.solve(
            gd.Newsvendor(4, 1), lambda context, n: (30 - context).sqrt().expand(n, 1), CONTEXTS, method=gd.Nominal()
        )
