"""A method and a problem from one file outside the package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy

from gdro_dist.apps.inventory.models import vae
from gdro_dist.config.loading import load_config
from gdro_dist.core.code import code_digests
from gdro_dist.experiments.experiment import Experiment

PLUGIN = """
import dataclasses
import torch
import gdro_dist as gd

@dataclasses.dataclass(frozen=True)
class Padded(gd.RobustMethod):
    times: float = 1.0

    def solve(self, batch):
        return batch.solution(batch.nominal + self.times * batch.radius[:, None])

class Tank(gd.DecisionProblem):
    metrics = {"spills": gd.Metric("sum", headline=True), "deepest": gd.Metric("max")}

    def __init__(self, price):
        self.price = price

    def loss(self, decision, outcomes):
        return self.price * (outcomes - decision[:, None]).square().sum(2)

    def evaluate(self, decision, outcomes):
        excess = (outcomes - decision[:, None]).amax(2)
        own = {"spills": excess > 0, "deepest": excess, "level": decision.mean(1)}
        return super().evaluate(decision, outcomes) | own

    @classmethod
    def pictures(cls, examples):
        from matplotlib.figure import Figure
        figure = Figure()
        figure.subplots().set_title("Water line")
        return {"Tanks": [figure]}
"""


def test_a_method_and_a_problem_by_import_path(local_ray, gdro, tmp_path):
    (tmp_path / "tank_plugin.py").write_text(PLUGIN)
    padded = "{method: 'tank_plugin:Padded', radius: 1.5, times: 2}"
    command = ["run", toy.write_config(tmp_path), "problem={kind: 'tank_plugin:Tank', price: 2}"]
    command += [f"methods={{nominal: {{}}, padded: {padded}}}", "--out", tmp_path / "run"]
    status, output = gdro(*command)
    assert status == 0, output
    decisions, summary = toy.decisions(tmp_path / "run"), pd.read_csv(tmp_path / "run/summary.csv", index_col="method")
    nominal, levels = (np.array([decisions[row, label] for row in range(24)]) for label in ("nominal", "padded"))
    np.testing.assert_allclose(levels, nominal + 3, atol=0.05)
    excess = (toy.data()["test"][1] - levels).max(1)
    expected = [(excess > 0).sum(), excess.max(), levels.mean()]
    assert summary.loc["padded", ["spills", "deepest", "level"]].tolist() == pytest.approx(expected)
    assert gdro("report", tmp_path / "run")[0] == 0
    assert all(word in (tmp_path / "run/report.html").read_text() for word in (">Spills<", "Tanks: Water line"))

    (tmp_path / "tank_plugin.py").write_text("# A remark changes no result.\n" + PLUGIN)
    assert "0 of 6 chunks" in gdro(*command)[1]
    (tmp_path / "tank_plugin.py").write_text(PLUGIN.replace("square()", "abs()"))
    status, output = gdro(*command)
    assert status == 2 and "code.tank_plugin" in output
    manifest = json.loads((tmp_path / "run/manifest.json").read_text())
    older = {key: value for key, value in manifest.items() if key not in ("code", "notes")}
    (tmp_path / "run/manifest.json").write_text(json.dumps(older))
    assert gdro(*command)[0] == 0


def test_the_fingerprint_follows_imports_inside_functions(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "outer_model.py").write_text("import numpy\ndef make():\n    from inner_model import RATE\n")
    found = []
    for rate in (1, 2):
        (tmp_path / "inner_model.py").write_text(f"RATE = {rate}")
        found.append(code_digests(["outer_model"]))
    assert list(found[0]) == ["inner_model", "outer_model"] and found[0]["inner_model"] != found[1]["inner_model"]


def test_a_cached_generator_is_keyed_by_the_code_that_trained_it(tmp_path, monkeypatch):
    recipe = Experiment.load(load_config("demo")).recipe
    keys = recipe.key(), recipe.code_key()
    (tmp_path / "vae.py").write_text(Path(vae.__file__).read_text().replace("nn.ReLU", "nn.Tanh"))
    monkeypatch.setattr(vae, "__file__", str(tmp_path / "vae.py"))
    assert recipe.key() == keys[0] and recipe.code_key() != keys[1]
