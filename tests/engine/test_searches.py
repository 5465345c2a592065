"""Searches through Ray Tune: other parts of Tune, other keys and objectives, and trials that die."""

import json

import numpy as np
import optuna
import pandas as pd
import pytest
import toy
import yaml

pytestmark = [pytest.mark.usefixtures("local_ray"), pytest.mark.filterwarnings("ignore::gdro_dist.Notice")]
W2 = ["methods={w2: {radius: 0, samples: 32}}", "tune.recommend=false"]
PARTS = """
import os, pathlib
from ray import tune

class Noting(tune.Callback):
    def __init__(self, file, password):
        self.file, self.password = file, password
    def on_trial_complete(self, iteration, trials, trial, **info):
        with open(self.file, "a") as file:
            print(trial.last_result["worst_day"], file=file)

def worst_day(rows):
    return rows["cost"].quantile(0.9)

def dying_once(rows):
    import ray
    marker = pathlib.Path("died")
    if ray.get_runtime_context().get_actor_id() and len(rows) > 12 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), 9)
    return rows["cost"]
"""


def tuned(folder):
    return yaml.safe_load((folder / "calibrated.yaml").read_text())


@pytest.mark.ci
def test_a_config_names_its_own_searcher_scheduler_callback_and_objective(gdro, tmp_path):
    config, run, notes = toy.write_config(tmp_path), tmp_path / "run", tmp_path / "notes"
    (tmp_path / "parts.py").write_text(PARTS)
    callback = {"factory": "parts:Noting", "options": {"file": str(notes), "password": "hunter2hunter2"}}
    settings = [
        "tune.space={methods.w2.radius: [0, 30, 3000]}",
        "tune.searcher=ray.tune.search.optuna:OptunaSearch",
        "tune.scheduler=ray.tune.schedulers:FIFOScheduler",
        f"tune.callbacks=[{json.dumps(callback)}]",
        "tune.objective=parts:worst_day",
    ]
    status, output = gdro("tune", config, *W2, *settings, "tune.trials=4", "--out", run)
    assert status == 0, output
    trials = pd.read_parquet(run / "trials.parquet")[:4]
    assert np.loadtxt(notes)[:4] == pytest.approx(trials["objective"].to_numpy()) and not trials["pruned"].any()
    assert optuna.load_study(study_name="w2", storage=f"sqlite:///{run}/study.db").metric_names == ["worst_day"]
    assert len(list(run.glob("tune/search-*/*/events.out.tfevents*"))) == 4
    assert not [path for path in run.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]


@pytest.mark.ci
def test_the_generators_keys_are_searched_for_all_methods(gdro, tmp_path):
    config = toy.write_config(tmp_path)
    (tmp_path / "wide.py").write_text(
        "import numpy as np\ndef sampler(spread=1):\n    return lambda _, n: np.random.normal(30, spread, (n, 3))\n"
    )
    settings = ["generator.factory=wide:sampler", "tune.space={generator.options.spread: [0.1, 6, 60]}"]
    status, output = gdro("tune", config, *W2, *settings, "tune.trials=3", "--out", tmp_path / "run")
    assert status == 0 and tuned(tmp_path / "run")["generator"]["options"] == {"spread": 6}, output
    assert gdro("run", tmp_path / "run/calibrated.yaml", "--out", tmp_path / "again")[0] == 0
    assert toy.decisions(tmp_path / "again") == toy.decisions(tmp_path / "run")


@pytest.mark.slow
def test_a_trial_whose_process_is_killed_ends_as_if_it_had_not_been(gdro, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = toy.write_config(tmp_path)
    (tmp_path / "parts.py").write_text(PARTS)
    settings = [*W2, "tune.space={methods.w2.radius: {low: 1, high: 99}}", "tune.objective=parts:dying_once"]
    for name in ("killed", "calm"):
        assert gdro("tune", config, *settings, "tune.trials=6", "--out", name)[0] == 0
        assert (tmp_path / "died").exists()
    pd.testing.assert_frame_equal(*(pd.read_parquet(f"{name}/trials.parquet") for name in ("killed", "calm")))
    assert toy.decisions("killed") == toy.decisions("calm")


@pytest.mark.parametrize(
    ("setting", "said"),
    [("tune.objective=stockouts", "Did you mean 'stockout'"), ("tune.searcher=toy:Nothing", "Nothing")],
)
def test_a_wrong_name_is_refused_before_any_solve(gdro, tmp_path, setting, said):
    status, output = gdro("tune", toy.write_config(tmp_path), setting, "--out", tmp_path / "run")
    assert status == 2 and said in output and not (tmp_path / "run").exists()
