"""`pytest -m gpu`. With `-p second_device`, it runs on the simulated device."""

import models
import pytest
import torch

import gdro_dist as gd
from benchmarks import gpu

DEVICE = gpu.accelerator()
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("ignore:.*budget_exhausted"),
    pytest.mark.skipif(DEVICE is None, reason="torch finds no GPU"),
]
OWN = gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box([0, 0, 0], 99), convex=True)


@pytest.mark.parametrize("name", gpu.CASES)
def test_a_default_solve_gives_the_cpus_answer(name, capsys):
    row = gpu.compare(name, DEVICE, 512 if DEVICE == "cuda" else 3)
    with capsys.disabled():
        print("\n", {key: value if isinstance(value, str) else round(float(value), 3) for key, value in row.items()})
    assert row["converged"] == 1 and row["difference"] <= gpu.AGREEMENT


def test_the_solve_stays_in_single_precision_on_the_device():
    found = gd.solve(OWN, models.generator().to(DEVICE), models.contexts(), method=gd.GDRO(2.0))
    for figure in (found.decision, found.scenarios, found.worst_case_loss, found.divergence):
        assert (figure.device.type, figure.dtype) == (DEVICE, torch.float32)


@pytest.mark.skipif(DEVICE != "second", reason="only the simulated device counts its waits")
@pytest.mark.parametrize("problem", [gd.Newsvendor(9, 1), OWN], ids=["built in", "own"])
def test_the_hosts_waits_grow_neither_with_the_contexts_nor_with_each_step(problem):
    import second_device

    generator = models.generator().to(DEVICE)

    def waits(count, budget):
        before, method = second_device.waits[0], gd.GDRO(2.0, tolerance=1e-9, budget=budget, prove=False)
        found = gd.solve(problem, generator, models.contexts(1).expand(count, -1), method=method)
        return second_device.waits[0] - before, int(found.steps.max())

    waits(2, 4)  # some constants are sent once
    (few, short), (many, _), (longer, long) = waits(4, 8), waits(64, 8), waits(4, 40)
    assert many <= few + 10
    assert long >= short + 8 and longer - few <= (long - short) / 2 + 10
