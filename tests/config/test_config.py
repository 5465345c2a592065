import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gdro_dist.config.loading import bundled_configs, load_config, load_text, read_config, to_yaml
from gdro_dist.engine.session import Session
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.kinds import registry

INSTALLED = [name for name in bundled_configs() if read_config(name)["problem"]["kind"] in registry.names("problem")]


@pytest.mark.parametrize("name", INSTALLED)
def test_bundled_configs_build_and_survive_being_saved(name):
    config = load_config(name)
    assert load_text(to_yaml(config).decode()) == config
    assert all(entry.build(label).kind == (entry.method or label) for label, entry in config.methods.items())


def test_overrides():
    config = load_config("synthetic", ["methods=[w2_matched,kl]", "methods.kl=null", "generator.learning_rate=1e-4"])
    assert list(config.methods) == ["w2_matched"] and config.radius_of("w2_matched") == 5
    assert config.generator.learning_rate == 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "data.test_context=5"], "data: unknown key 'test_context'. Did you mean 'test_contexts'?"),
        (["demo", "data.kind=sales"], "There is no kind of data 'sales'"),
        (["demo", "generator.kind=cvea"], "Did you mean 'cvae'?"),
        (["demo", "methods.gdro.method=base"], "There is no method 'base'"),
        (["demo", "generator={kind: demand}"], "needs data.kind=demand"),
        (["demo", "sead=1"], "Did you mean 'seed'?"),
        (["demo", "methods.gdro.radius=-1"], "methods.gdro.radius: Input should be greater than or equal to 0"),
        (["demo", "methods.gdro.radius={low: 3, high: 1}"], "low must not exceed high"),
        (["demo", "methods.gdro.family=afine"], "Did you mean 'affine'?"),
        (["demo", "methods.kl.family=affine"], "KL has no setting 'family'"),
        (["demo", "methods.gdor.radius=1"], "Did you mean 'gdro'?"),
        (["demo", "problem.underage=-2"], "problem.underage: Input should be greater than 0"),
        (["demo", "seed"], "KEY=VALUE"),
        (["demo", "risk.score=missing:score"], "cannot be imported"),
        (["synthetik"], "Did you mean 'synthetic'?"),
        (["m5"], "Kaggle"),
        (["m5", "data.path=nowhere.csv"], "nowhere.csv does not exist"),
    ],
)
def test_bad_input_is_one_message_before_ray_starts(gdro, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(Session, "connect", lambda self: pytest.fail("Ray was started"))
    status, output = gdro("run", *arguments, "--out", tmp_path / "run")
    assert status == 2 and message in output and len(output.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_m5_series_are_chosen_on_training_days_alone(gdro, tmp_path):
    values = np.tile(np.array([[5], [9], [7], [50], [6]]), 70)
    values[0, 50:], values[3, 10:20] = 1000, 0  # large only after training; large but often zero
    frame = pd.DataFrame(values, pd.Index(list("abcde"), name="id"), [f"d_{day}" for day in range(5, 75)])
    frame.to_csv(tmp_path / "m5.csv")
    path = f"data.path={tmp_path / 'm5.csv'}"
    sizes = ["data.products=2", "data.train_contexts=40", "data.validation_contexts=10", "data.test_contexts=10"]
    dataset = Experiment.load(load_config("m5", [path, *sizes])).dataset
    assert dataset.columns == ["b", "c"] and dataset.train.ids[-1] + 11 == dataset.test.ids[0] == 60
    assert "70 days, too few" in gdro("run", "m5", path)[1]


def test_help_imports_nothing_heavy():
    script = "import sys, gdro_dist.cli; assert not {'torch', 'ray', 'pandas', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
