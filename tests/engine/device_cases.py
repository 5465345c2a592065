"""Everything that may meet a GPU: on CUDA where there is one, and otherwise on tests/second_device.py."""

import json
import runpy
import textwrap
from pathlib import Path

import models
import numpy as np
import pandas as pd
import pytest
import torch
import toy
from on_device import DEVICE, same_on_both
from sales_files import history

import gdro_dist as gd
from gdro_dist.calibration.risk import SCORES

FEW = {"samples": 12}
COUNTS = {"outer_steps": 1, "dual_steps": 2, "ascent_steps": 2}
ROBUST = FEW | {"budget": 24}
METHODS = {
    "nominal": gd.Nominal(**FEW),
    "kl": gd.KL(0.3, **FEW),
    "chi_square": gd.ChiSquare(0.3, **FEW),
    "total_variation": gd.TotalVariation(0.2, **FEW),
    "cvar": gd.CVaR(0.5, **FEW),
    "w2": gd.W2(0.5, **ROBUST),
    "shaped": gd.GDRO(0.5, scale="spread", family=gd.Affine(), **ROBUST),
    "default": gd.GDRO(0.5, **ROBUST),
    "weights": gd.GDRO(0.5, family=gd.Weights(), **ROBUST),
    "latent": gd.GDRO(0.5, family=gd.LatentShift(), **ROBUST),
    "context": gd.GDRO(0.5, family=gd.ContextShift([1]), **ROBUST),
    "residual": gd.GDRO(0.5, family=gd.Residual(), enforce_fresh=True, **ROBUST),
    "blurred": gd.GDRO(0.5, family=gd.Affine(), epsilon=20.0, **ROBUST),
    "gas_dro": gd.GASDRO(0.2, pairs=16, **ROBUST),
    "sinkhorn_dro": gd.SinkhornDRO(0.5, draws=2, **FEW),
    "margin": gd.Margin(0.2, **FEW),
    "algorithm1": gd.GDRO(
        0.5, schedule=gd.Algorithm1(**COUNTS, ascent_rate=1e-3, dual_rate=0.1, decision_rate=0.1), **FEW
    ),
}
PROBLEMS = {
    "capacity": (gd.Newsvendor(9, 1, capacity=90), METHODS),
    "replenishment": (gd.Replenishment(9, 1, lead_time=2, on_hand=[40.0]), ["w2", "weights", "margin"]),
    "own loss": (gd.Problem(models.squared_error, gd.Box(0, 60), convex=True), ["nominal", "kl", "w2", "shaped"]),
}


PROBLEMS["capacity"][0].descent_steps = 30  # each operation on the second device is slow


@pytest.mark.parametrize(("problem", "method"), [(name, m) for name, (_, own) in PROBLEMS.items() for m in own])
def test_a_method_gives_the_cpus_answer(problem, method):
    same_on_both(PROBLEMS[problem][0], models.generator().to, models.contexts(2), METHODS[method], method == "gas_dro")


@pytest.mark.parametrize("method", ["default", "latent"])
def test_a_mixture_gives_the_cpus_answer(method):
    mixture = gd.Mixture([models.generator(), gd.TorchGenerator(models.Decoder(width=8), 4)])
    same_on_both(gd.Newsvendor(9, 1), mixture.to, models.contexts(2), METHODS[method])


def test_an_independent_family_is_moved_to_the_draws(monkeypatch):
    monkeypatch.setattr("gdro_dist.adversaries.gradient_ascent._FIT_ROUNDS", 2)
    method = gd.GDRO(30.0, family=gd.Independent(models.generator()), **ROBUST)
    same_on_both(gd.Newsvendor(9, 1), models.generator().to, models.contexts(2), method)


class Plain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.spread = torch.tensor([1.0, 2.0])  # neither a parameter nor a buffer

    def forward(self, latent, context):
        return 30 + self.spread * latent + torch.arange(2)


def test_a_module_with_plain_tensors_and_no_parameters():
    same_on_both(gd.Newsvendor(9, 1), gd.TorchGenerator(Plain(), 2).to, models.contexts(2), METHODS["default"])


@pytest.mark.parametrize("name", ["nominal_cost", "spread"])
def test_a_risk_score(name):
    def score(device):
        scenarios = models.scenarios().to(device)
        return SCORES[name](gd.Newsvendor(9, 1), None, scenarios, scenarios.mean(1)).cpu()

    torch.testing.assert_close(score(DEVICE), score("cpu"))


@pytest.mark.parametrize("script", sorted(Path(__file__).parents[2].glob("docs/examples/*.py")), ids=lambda p: p.name)
def test_the_docs_examples(script, monkeypatch, tmp_path):
    solve, seen = gd.solve, []

    def there(problem, nominal, *arguments, **options):
        def sampler(context, n):
            return torch.as_tensor(nominal(context, n)).to(DEVICE)

        if isinstance(nominal, gd.TorchGenerator | np.ndarray):
            moved = (torch.tensor(nominal) if isinstance(nominal, np.ndarray) else nominal).to(DEVICE)
        else:
            moved = sampler
        solution = solve(problem, moved, *arguments, **options)
        seen.append(solution.decision.device.type)
        solution.save(file := tmp_path / "solution.safetensors")
        return gd.Solution.load(file)

    monkeypatch.setattr(gd, "solve", there)
    runpy.run_path(str(script), run_name="__main__")
    assert set(seen) == {DEVICE}


@pytest.fixture(scope="module")
def one_gpu(guarded_ray):
    import ray

    ray.init("local", num_cpus=2, num_gpus=1, include_dashboard=False)
    yield
    ray.shutdown()


def devices(folder):
    return json.loads((folder / "manifest.json").read_text())["devices"]


NAME = torch.cuda.get_device_name() if DEVICE == "cuda" else DEVICE
SHARED = ["ray.generator_gpus=1", "ray.solver_gpus=0.25", "ray.generator_actors=2"]
QUICK = ["generator.epochs=1", "generator.hidden=8", "data.test_contexts=4", "risk.samples=16"]
RULE = "methods={gdro: {radius: {low: 1, high: 2}, samples: 8, budget: 8}}"


@pytest.mark.parametrize(
    ("config", "score", "more"),
    [
        ("demo", "undercoverage", ["data.train_contexts=32"]),
        ("demand", "spread", ["methods.gdro.track=true"]),
        ("m5", "window_cost", ["data.products=3", "data.train_contexts=40", "data.validation_contexts=8"]),
    ],
)
def test_actors_tasks_and_training_share_one_gpu(one_gpu, gdro, tmp_path, config, score, more):
    history(120).to_csv(tmp_path / "sales.csv")
    more = [*more, *[f"data.path={tmp_path / 'sales.csv'}"] * (config != "demo"), f"risk.score={score}"]
    status, output = gdro("run", config, RULE, *SHARED, *QUICK, *more, "--out", tmp_path / "run")
    assert status == 0, output
    found = devices(tmp_path / "run")
    assert found["sampling"] == found["solving"] == found["training"] == [NAME]
    assert pd.read_parquet(tmp_path / "run/results.parquet")["cost"].notna().all()


def test_actors_fall_back_to_the_cpu_and_say_why(one_gpu, gdro, tmp_path):
    source = """
        import torch, gdro_dist as gd
        class ThroughNumpy(torch.nn.Module):
            def forward(self, latent, context):
                return 30 + torch.from_numpy(latent.detach().numpy())
        def make():
            return gd.TorchGenerator(ThroughNumpy(), 3)
    """
    (tmp_path / "host_only.py").write_text(textwrap.dedent(source))
    with pytest.warns(gd.Notice, match="Sampling failed on the GPU .*numpy.*runs on the CPU"):
        status, output = gdro(
            "run", toy.write_config(tmp_path), "generator.factory=host_only:make", "--out", tmp_path / "run"
        )
    assert status == 0 and devices(tmp_path / "run")["sampling"] == ["cpu"], output
