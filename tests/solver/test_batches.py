"""A context gets the same answer in a batch as alone. One context calls the loss directly, and several under vmap."""

import numpy as np
import pytest
import torch

import gdro_dist as gd

ENOUGH = gd.Chance(lambda w, y: y.sum(1) - w[0], 0.9)
ONE = {"initial": [0.0], "convex": True}
# The gradient of a sum, a mean or a broadcast is a view whose entries share memory.
PROBLEMS = {
    "total": gd.Problem(lambda w, y: 4 * (y.sum(1) - w[0]).relu() + w[0], gd.Box(0), **ONE),
    "mean": gd.Problem(lambda w, y: y.mean(1) * w[0] + (w[0] - 90).square(), gd.Box(0), **ONE),
    "summed decision": gd.Problem(lambda w, y: (y[:, 0] - w.sum()).abs(), gd.Box(0), convex=True),
    "near zero": gd.Problem(lambda w, y: 4 * (y.sum(1) - w[0]).relu() + w[0] - 765, gd.Box(0), **ONE),
    "chance": gd.Problem(lambda w, y: w[0], gd.Box(0), constraints=[ENOUGH], **ONE),
}
METHODS = [gd.Nominal(), gd.KL(0.05), gd.W2(4.0), gd.GDRO(4.0, family=gd.Affine())]


@pytest.mark.filterwarnings("error::gdro_dist.core.errors.Notice")
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.kind)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_batch_answers_as_its_contexts_do_alone(name, method):
    scenarios = np.random.default_rng(0).normal(150, 5, (3, 40, 5)).astype(np.float32)
    together = gd.solve(PROBLEMS[name], scenarios, method=method)
    alone = gd.solve(PROBLEMS[name], scenarios[2:], method=method)
    assert set(together.status) == set(alone.status) == {"converged"}
    torch.testing.assert_close(together.worst_case_loss[2:], alone.worst_case_loss, rtol=1e-3, atol=0.1)
    assert not (together.certificate.lower_bound > together.worst_case_loss).any()


def soft(w, y):
    return (5 * torch.nn.functional.softplus(y - w) + w - y).sum(1)


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
@pytest.mark.parametrize("method", [*METHODS, gd.W1(0.5, tolerance=0.01), gd.CVaR(0.5)], ids=lambda method: method.kind)
@pytest.mark.parametrize("is_attacked", [False, True])
def test_contexts_that_are_unlike_do_not_disturb_each_other(method, is_attacked):
    """An ordinary cloud, a point, a wide cloud far away, and one in which the loss is undefined."""
    noise = np.random.default_rng(0).normal(size=(16, 2))
    clouds = np.stack([10 + noise, 10 + 0 * noise, 3000 + 100 * noise, noise - 1e7])
    problem = gd.Problem(lambda w, y: soft(w, y) + 0 * (y[:, 0] + 1e6).log(), gd.Box(0, 1e4), convex=True)

    def run(rows):
        if is_attacked:
            return gd.stress_test(problem, clouds[rows], decision=[11.0, 12.0], method=method)
        return gd.solve(problem, clouds[rows], method=method)

    together, alone = run(slice(None)), [run([row]) for row in range(4)]
    at_the_point = "stalled" if isinstance(getattr(method, "family", None), gd.Affine) else "converged"
    assert together.status == tuple(one.status[0] for one in alone)
    assert together.status == ("converged", at_the_point, "converged", "non_finite")
    torch.testing.assert_close(
        together.worst_case_loss[:3], torch.cat([one.worst_case_loss for one in alone[:3]]), rtol=2e-3, atol=0
    )
