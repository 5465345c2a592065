"""Adding to finished work, recommending a method, and exporting."""

import json

import pandas as pd
import pytest
import toy
import yaml

pytestmark = [pytest.mark.usefixtures("local_ray"), pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")]
TWO = "nominal: {samples: 32}, w2: {radius: 1, samples: 32}"
THREE = TWO + ", margin: {radius: {low: 0.1, high: 0.5}, samples: 32}"
QUICK = ["data.options.count=8", "data.options.validation=24", "tune.trials=6", "tune.path_points=2"]


def results(folder):
    return pd.read_parquet(folder / "results.parquet")


def test_a_method_added_to_a_run_is_all_that_is_solved(gdro, tmp_path):
    command = ["run", toy.write_config(tmp_path), *QUICK]
    assert gdro(*command, f"methods={{{TWO}}}", "--out", tmp_path / "grown")[0] == 0
    before = set((tmp_path / "grown/shards").iterdir())
    for name in ("grown", "fresh"):
        assert gdro(*command, f"methods={{{THREE}}}", "--out", tmp_path / name)[0] == 0
    added = set((tmp_path / "grown/shards").iterdir()) - before
    assert {method for path in added for method in pd.read_parquet(path)["method"]} == {"margin"}
    pd.testing.assert_frame_equal(results(tmp_path / "grown"), results(tmp_path / "fresh"))
    assert "0 of 2 chunks" in gdro(*command, "methods={nominal: {samples: 32}}", "--out", tmp_path / "grown")[1]
    assert set(results(tmp_path / "grown")["method"]) == {"nominal"} and before < set(
        (tmp_path / "grown/shards").iterdir()
    )
    status, output = gdro(*command, "methods={w2: {radius: 2, samples: 32}}", "--out", tmp_path / "grown")
    assert status == 2 and "config.methods.w2.radius" in output


@pytest.mark.parametrize("command", ["run", pytest.param("tune", marks=pytest.mark.slow)])
def test_a_sweep_grows_by_a_seed_and_then_a_method(gdro, tmp_path, command):
    def sweep(name, seeds, methods, *more):
        grid = [f"sweep.grid.seed={seeds}", "sweep.grid.problem.underage=[4,9]", f"sweep.command={command}"]
        settings = [*QUICK, "problem={kind: newsvendor, overage: 1}", f"methods={{{methods}}}", *grid, *more]
        before = set(tmp_path.glob(f"{name}/cells/*/**/0*.parquet"))
        status, output = gdro("sweep", toy.write_config(tmp_path), *settings, "--out", tmp_path / name)
        assert status == 0, output
        after = set(tmp_path.glob(f"{name}/cells/*/**/0*.parquet"))
        assert before <= after
        return after - before, output

    sweep("grown", [1], TWO)
    added, _ = sweep("grown", [0, 1], TWO)
    assert {path.relative_to(tmp_path).parts[2] for path in added} == {"0002", "0003"}
    added, output = sweep("grown", [0, 1], THREE)
    assert {method for path in added for method in pd.read_parquet(path)["method"]} == {"margin"}
    assert all(f"At problem.underage={underage}, " in output for underage in (4, 9)) and "failed" not in output
    sweep("fresh", [0, 1], THREE)
    pd.testing.assert_frame_equal(results(tmp_path / "grown"), results(tmp_path / "fresh"))
    if command == "run":
        assert len(sweep("grown", [0, 1], THREE, "problem.overage=2")[0]) == 8
        assert results(tmp_path / "grown")["cost"].sum() > results(tmp_path / "fresh")["cost"].sum()


@pytest.mark.slow
def test_the_recommendation_reads_no_test_data_and_its_config_runs(gdro, tmp_path):
    command = [
        "tune",
        toy.write_config(tmp_path),
        "methods.margin={radius: 0, samples: 32}",
        "data.options.validation=96",
    ]
    for name, shift in (("a", 0), ("b", -25)):
        status, output = gdro(*command, f"data.options.test_shift={shift}", "--out", tmp_path / name)
        assert status == 0 and "We recommend margin: " in output, output
    first, second = (json.loads((tmp_path / name / "recommendation.json").read_text()) for name in "ab")
    tried = {row["method"] for row in first["validation"]}
    assert first == second and tried >= {"nominal", "margin", "gdro", "gdro_spread", "w2_round", "w2_spread"}
    assert "above that of nominal, the best method in hindsight" in (tmp_path / "b/report.html").read_text()
    assert gdro("run", tmp_path / "a/recommended.yaml", "--out", tmp_path / "again")[0] == 0
    assert toy.decisions(tmp_path / "again") == {
        k: v for k, v in toy.decisions(tmp_path / "a").items() if k[1] == "margin"
    }


def test_tracking_is_recommended_when_the_world_has_moved(gdro, tmp_path):
    from sales_files import history

    sales = history(260).astype(float)
    sales.iloc[150:] *= 0.3  # which no radius can follow, since a radius only adds stock
    sales.to_csv(tmp_path / "sales.csv")
    settings = [
        "data.kind=m5",
        "data={kind: m5, products: 2, train_contexts: 130, validation_contexts: 80, test_contexts: 32}",
    ]
    settings += [f"data.path={tmp_path / 'sales.csv'}", "generator={kind: cvae_lstm, epochs: 5, state: 8, hidden: 8}"]
    status, output = gdro(
        "tune", "demand", *settings, "methods=[nominal,w2]", "tune.trials=4", "--out", tmp_path / "run"
    )
    ((label, chosen),) = yaml.safe_load((tmp_path / "run/recommended.yaml").read_text())["methods"].items()
    assert status == 0 and chosen.get("track") and "_tracked" in label, output
    assert set(results(tmp_path / "run")["method"]) == {"nominal", "w2"}
    assert "no method did better in hindsight" in (tmp_path / "run/report.html").read_text()


def test_a_sweep_is_exported_to_mlflow_once(gdro, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = [
        *QUICK,
        "methods={nominal: {}, 'w2 (wide)': {method: w2, radius: 1}}",
        "sweep.command=tune",
        "sweep.grid.seed=[0,1]",
    ]
    assert gdro("sweep", toy.write_config(tmp_path), *settings, "--out", "sweep")[0] == 0
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    assert "Added 3 run(s)" in gdro("export", "sweep", "--mlflow", uri)[1]
    assert "already" in gdro("export", "sweep", "--mlflow", uri)[1]
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    runs = {run.info.run_name: run for run in client.search_runs([client.get_experiment_by_name("toy").experiment_id])}
    cell, summary = runs["cell 1"], pd.read_csv("sweep/cells/0001/summary.csv", index_col="method")
    assert len(runs) == 3 and cell.data.tags["mlflow.parentRunId"] == runs["gdro sweep"].info.run_id
    assert cell.data.params["seed"] == "1" and cell.data.metrics["nominal/mean_cost"] == pytest.approx(
        summary["mean_cost"]["nominal"]
    )
    trials = next(name for name in cell.data.metrics if "trials/objective" in name)
    assert len(client.get_metric_history(cell.info.run_id, trials)) >= 6
    assert "report.html" in {each.path for each in client.list_artifacts(cell.info.run_id)}
