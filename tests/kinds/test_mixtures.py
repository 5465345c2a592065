"""`generator.kind: mixture` over seeds, checkpoints and windows of a trained generator."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import gdro_dist as gd
from gdro_dist.config.loading import load_config
from gdro_dist.experiments.experiment import Experiment

CVAE = {"kind": "cvae", "epochs": 30, "hidden": 8, "learning_rate": 0.02}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Demand is 10 in the first half of the training rows, and 50 afterwards."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    pd.DataFrame({"x": rng.normal(size=100), "y": rng.normal(np.repeat([10, 50], [30, 70]))}).to_csv("t.csv")

    def write(generator, **more):
        data = {"kind": "table", "path": "t.csv", "context_columns": ["x"], "outcome_columns": ["y"]}
        methods = {"nominal": {"samples": 32}, "kl": {"radius": 0.1, "samples": 32}}
        config = {
            "data": data,
            "generator": generator,
            "problem": {"kind": "newsvendor", "underage": 3, "overage": 1},
            "methods": methods,
        }
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(config | more))
        return "study.yaml"

    return write


def fitted(config):
    recipe = Experiment.load(load_config(config, [])).recipe
    return recipe.restore(recipe.fit(), "the test")


def draws(model):
    return gd.solve(gd.Newsvendor(1, 1), model, torch.zeros(1, 1), method=gd.Nominal()).scenarios


def test_a_member_is_the_model_of_its_seed(study):
    mixture = fitted(study({"kind": "mixture", "of": CVAE, "seeds": [3, 4]}))
    torch.testing.assert_close(draws(mixture.models[1]), draws(fitted(study(CVAE, seed=4))))


def test_a_member_has_learnt_its_own_window(study):
    mixture = fitted(study({"kind": "mixture", "of": CVAE, "windows": 2, "weights": [0.25, 0.75]}))
    assert [float(draws(model).mean()) for model in mixture.models] == pytest.approx([10, 50], abs=2)
    assert float((draws(mixture) < 30).float().mean()) == pytest.approx(0.25, abs=0.1)


def test_checkpoints_are_mixed_kept_with_the_run_and_never_scored_on_their_own_rows(study, local_ray, gdro, tmp_path):
    for seed in (0, 1):
        (tmp_path / f"{seed}.fit").write_bytes(Experiment.load(load_config(study(CVAE, seed=seed), [])).recipe.fit())
    config = study({"kind": "mixture", "of": CVAE, "checkpoints": ["0.fit", "1.fit"]})
    assert "was trained on rows" in gdro("run", config, "data.test=0.6", "--out", "leaky")[1]
    assert gdro("tune", config, "ray.sample_in_tasks=false", "--out", "out")[0] == 0
    (tmp_path / "1.fit").unlink()
    (tmp_path / "new.csv").write_text("x\n0.5\n")
    assert gdro("decide", "out", "new.csv", "--out", "decisions.csv")[0] == 0
    torch.testing.assert_close(draws(gd.Run("out").model.models[1]), draws(fitted(study(CVAE, seed=1))))


@pytest.mark.parametrize(
    ("generator", "row", "words"),
    [
        ({"kind": "mixture", "of": CVAE}, {}, "one of checkpoints, seeds and windows"),
        ({"kind": "mixture", "of": CVAE, "seeds": [0, 1], "weights": [1, 1]}, {}, "add up to 1"),
        ({"kind": "mixture", "of": CVAE, "seeds": [0, 1]}, {"member": 2}, "with a member 2"),
        ({"kind": "mixture", "of": CVAE, "seeds": [0, 1]}, {"member": 0, "track": True}, "whole mixture"),
        (CVAE, {"member": 0}, "needs generator.kind=mixture"),
    ],
)
def test_bad_settings_are_refused(study, generator, row, words):
    with pytest.raises(gd.InputError, match=words):
        load_config(study(generator, methods={"nominal": row}), [])
