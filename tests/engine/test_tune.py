import shutil

import pandas as pd
import pytest
import toy
import yaml
from sales_files import history

pytestmark = pytest.mark.usefixtures("local_ray")


def calibrated(folder):
    return yaml.safe_load((folder / "calibrated.yaml").read_text())["methods"]


def test_tuning_ignores_test_outcomes_and_its_rule_runs_again(gdro, tmp_path):
    config, more = toy.write_config(tmp_path), ["methods.margin.radius=0", "tune.caution=0.3"]
    assert gdro("tune", config, *more, "--out", tmp_path / "a")[0] == 0
    assert gdro("tune", config, *more, "data.options.test_shift=25", "--out", tmp_path / "b")[0] == 0
    assert calibrated(tmp_path / "a") == calibrated(tmp_path / "b")
    assert toy.decisions(tmp_path / "a") == toy.decisions(tmp_path / "b")
    costs = [pd.read_csv(tmp_path / name / "summary.csv").set_index("method")["mean_cost"] for name in "ab"]
    assert costs[0]["gdro"] < costs[0]["nominal"] < costs[1]["nominal"]
    trials = pd.read_parquet(tmp_path / "a/trials.parquet")
    assert trials["method"].value_counts().to_dict() == {"gdro": 16, "margin": 16}
    assert (trials.groupby("method")["radius_high"].min() == 0).all() and trials["chosen"].sum() == 2
    assert gdro("run", tmp_path / "a/calibrated.yaml", "--out", tmp_path / "again")[0] == 0
    assert toy.decisions(tmp_path / "again") == toy.decisions(tmp_path / "a")


def test_real_solves_search_budgets_prune_and_resume(gdro, tmp_path):
    settings = ["tune.budgets=[8,24]", "tune.trials=10", "tune.objective=cvar", "ray.chunk_size=16"]
    command = ["tune", toy.write_config(tmp_path), *settings, "--out", tmp_path / "run"]
    assert gdro(*command)[0] == 0
    trials, rule = pd.read_parquet(tmp_path / "run/trials.parquet"), calibrated(tmp_path / "run")
    assert trials["pruned"].any() and trials["budget_high"].between(8, 24).all()
    solves = {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/validation/trials/0/*")}
    (tmp_path / "run/calibrated.yaml").unlink()
    shutil.rmtree(tmp_path / "run/shards")
    status, output = gdro(*command)
    assert status == 0 and "Radius path: 0 of" in output and calibrated(tmp_path / "run") == rule
    assert solves and solves == {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/validation/trials/0/*")}


def test_sales_after_a_day_change_no_decision_up_to_it(gdro, tmp_path):
    sales, quick = history(200), ["generator.epochs=3", "tune.trials=4", "methods=[nominal,w2]"]
    for name in "ab":
        sales.to_csv(tmp_path / f"{name}.csv")
        assert gdro("tune", "demand", f"data.path={tmp_path / name}.csv", *quick, "--out", tmp_path / name)[0] == 0
        sales.iloc[190:] *= 3
    first, second = toy.decisions(tmp_path / "a"), toy.decisions(tmp_path / "b")
    assert calibrated(tmp_path / "a") == calibrated(tmp_path / "b")
    assert {day for day, method in first if first[day, method] != second[day, method]} == set(range(191, 200))
