import subprocess
import sys

import models
import pytest
import torch

import gdro_dist as gd
from gdro_dist.core import memory

PROBLEM = gd.Newsvendor(9, 1)


def test_a_chunk_that_runs_out_of_memory_is_halved():
    class Cramped(gd.Newsvendor):
        def loss(self, decision, outcomes):
            if len(decision) > 2 and outcomes.requires_grad:
                raise torch.OutOfMemoryError
            return super().loss(decision, outcomes)

        best_response, least_loss = gd.Newsvendor.best_response, gd.Newsvendor.least_loss
        region, convex = gd.Newsvendor.region, True

    halved, whole = (
        gd.solve(problem, models.generator(), models.contexts(7), method=gd.GDRO(2.0))
        for problem in (Cramped(9, 1), PROBLEM)
    )
    torch.testing.assert_close(halved.worst_case_loss, whole.worst_case_loss, rtol=0.01, atol=0)


def test_a_context_that_no_memory_holds_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda device: 2**20)
    with pytest.raises(gd.InputError, match="memory.*Use fewer scenarios"):
        gd.solve(PROBLEM, models.scenarios(1, 256, 20), method=gd.W1(1.0))


def test_a_solution_without_its_scenarios_has_the_same_answers_and_can_be_sampled(tmp_path):
    model, contexts = models.generator(), models.contexts(5)
    lean, whole = (
        gd.solve(PROBLEM, model, contexts, method=gd.GDRO([0, 0, 0, 1, 2]), chunk_size=2, keep_scenarios=flag)
        for flag in (False, True)
    )
    assert lean.to_frame().equals(whole.to_frame()) and lean.scenarios.shape == (5, 0, 3)
    assert [torch.equal(*pair) for pair in zip(whole.scenarios, whole.nominal_scenarios)] == [True] * 3 + [False] * 2
    lean.save(tmp_path / "lean")
    assert torch.equal(gd.Solution.load(tmp_path / "lean").sample(model, contexts, 9), whole.sample(model, contexts, 9))
    with pytest.raises(gd.InputError, match="keep_scenarios"):
        lean.plot()


PEAKS = {
    "many contexts": ("lambda c, n: 30 + np.random.standard_normal((n, 100))", "np.zeros((800, 1))", "gd.KL(0.0)", 80),
    "wide outcomes": ("np.random.normal(30, 3, (8, 64, 2000)).astype('f')", "None", "gd.GDRO(1.0, budget=8)", 700),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read in Linux's units")
@pytest.mark.parametrize("name", PEAKS)
def test_a_solve_needs_little_more_memory_than_its_result(name):
    model, contexts, method, megabytes = PEAKS[name]
    script = f"""
import resource, numpy as np, gdro_dist as gd
model, contexts = {model}, {contexts}
gd.solve(gd.Newsvendor(9, 1), np.ones((1, 40, 2)), method={method})
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
found = gd.solve(gd.Newsvendor(9, 1), model, contexts, method={method})
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024 - found.scenarios.nbytes / 2**20)
"""
    assert float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", script])) < megabytes
