import errno
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import toy
from scipy import stats

import gdro_dist as gd
from gdro_dist.runs import store
from gdro_dist.runs.lock import exclusive

pytestmark = pytest.mark.usefixtures("local_ray")
SMALL = ["data.train_contexts=100", "data.validation_contexts=16", "data.test_contexts=24", "generator.epochs=3"]


@pytest.fixture
def config(tmp_path):
    return toy.write_config(tmp_path / "project")


def test_a_run_writes_its_files_and_equals_solve(gdro, config, tmp_path):
    status, output = gdro("run", config, "save_scenarios=true", "--out", tmp_path / "run")
    assert status == 0 and "gdro had the lowest mean cost" in output
    assert {"config.yaml", "manifest.json", "results.parquet", "summary.csv", "report.html"} <= set(
        os.listdir(tmp_path / "run")
    )
    contexts, demand = toy.data()["test"]
    method = gd.GDRO(2, samples=32, family=gd.Affine(), budget=16, prove=False, sampling="random")
    direct = gd.solve(gd.Newsvendor(9, 1), toy.sampler(), contexts, method=method, chunk_size=4)
    assert [toy.decisions(tmp_path / "run")[row, "gdro"] for row in range(24)] == direct.decision.tolist()
    shortage = demand - direct.decision.numpy()
    summary = pd.read_csv(tmp_path / "run/summary.csv").set_index("method")
    assert summary.loc["gdro", "mean_cost"] == pytest.approx(np.maximum(9 * shortage, -shortage).sum(1).mean())
    saved = pd.read_parquet(tmp_path / "run/scenarios.parquet").query("method == 'gdro'")
    np.testing.assert_allclose(np.stack(saved["scenarios"]), direct.scenarios.flatten(1), rtol=1e-6)


def test_synthetic_slices_regret_and_checkpoint_reuse(gdro, tmp_path):
    named = f"generator.checkpoint={tmp_path / 'model.safetensors'}"
    first = gdro("run", "synthetic", *SMALL, named, "seed=0", "--out", tmp_path / "a")
    second = gdro("run", "synthetic", *SMALL, named, "seed=0", "methods=[nominal]", "--out", tmp_path / "b")
    assert first[0] == second[0] == 0 and "Training" in first[1] and "Training" not in second[1]
    assert toy.decisions(tmp_path / "b").items() <= toy.decisions(tmp_path / "a").items()
    summary = pd.read_csv(tmp_path / "a/summary.csv").set_index(["slice", "method"])
    assert set(summary.index.levels[0]) == {"all", "frequent", "rare"}
    gap = summary.loc[("rare", "gdro"), "mean_cost"] - summary.loc[("rare", "oracle"), "mean_cost"]
    assert summary.loc[("rare", "gdro"), "regret"] == pytest.approx(gap, rel=1e-4) and gap > 0


def test_m5_runs_with_risk_dependent_radii(gdro, shared_data, tmp_path):
    path = f"data.path={shared_data / 'm5/sales_top100_d28_d1941.csv'}"
    assert gdro("run", "m5", path, "data.test_contexts=8", "generator.epochs=4", "--out", tmp_path)[0] == 0
    rows = pd.read_parquet(tmp_path / "results.parquet").query("method == 'gdro'").sort_values("risk")
    assert rows["radius"].between(76, 150).all() and rows["radius"].is_monotonic_increasing
    assert rows["radius"].nunique() > 1 and (rows["divergence_upper"] <= rows["radius"]).all()


def test_a_generators_exception_keeps_the_good_rows_and_the_rerun_completes(gdro, config, tmp_path):
    (tmp_path / "broken").touch()
    command = ["run", config, f"generator.options.fail_while={tmp_path / 'broken'}", "--out", tmp_path / "run"]
    status, output = gdro(*command)
    assert status == 1 and "Context 13 failed with ZeroDivisionError: no data for this store" in output
    assert {context for context, _ in toy.decisions(tmp_path / "run")} == set(range(24)) - {13}
    (tmp_path / "broken").unlink()
    status, output = gdro(*command)
    assert status == 0 and "1 of 6 chunks" in output and len(toy.decisions(tmp_path / "run")) == 48


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("problem.options.fail=true", 1, "Context 13 failed with KeyError"),
        ("generator.options.nan_at=5", 2, "NaN or infinity for context 5"),
    ],
)
def test_other_faults_name_their_context(gdro, config, tmp_path, fault, status, message):
    found, output = gdro("run", config, fault, "--out", tmp_path / "run")
    assert found == status and message in output and len(toy.decisions(tmp_path / "run")) == 46


def test_a_full_disk_loses_no_finished_chunk(gdro, config, tmp_path, monkeypatch):
    write, command = store.write_atomically, ["run", config, "--out", tmp_path / "run"]

    def until_full(path, content):
        if toy.chunks_kept(tmp_path / "run"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(store, "write_atomically", until_full)
        status, output = gdro(*command)
    assert status == 1 and "No space left" in output and "make room" in output
    status, output = gdro(*command)
    assert status == 0 and "5 of 6 chunks" in output


def test_a_directory_is_never_mixed_or_shared(gdro, config, tmp_path):
    out = ["methods=[nominal]", "--out", tmp_path / "run"]
    assert gdro("run", config, *out)[0] == 0
    before = (tmp_path / "run/config.yaml").read_text()
    for change, named in (("seed=1", "config.seed"), ("data.options.test_shift=1", "inputs.test")):
        status, output = gdro("run", config, change, *out)
        assert status == 2 and named in output
    assert (tmp_path / "run/config.yaml").read_text() == before
    with exclusive(store.Store.at(str(tmp_path / "run"))):
        status, output = gdro("run", config, *out)
    assert status == 2 and "Another driver" in output
    assert "0 of 6 chunks" in gdro("run", config, "ray.num_cpus=1", *out)[1]
    assert "not a run directory" in gdro("run", config, "--out", config.parent)[1]
    manifest = json.loads((tmp_path / "run/manifest.json").read_text())
    (tmp_path / "run/manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    assert "later release" in gdro("report", tmp_path / "run")[1]


def test_a_table_of_scenarios(gdro, tmp_path):
    rows = [f"{context},{sample},{10 * context + sample}" for context in (1, 2) for sample in range(10)]
    (tmp_path / "s.csv").write_text("\n".join(["context,sample,y", *rows]))
    (tmp_path / "y.csv").write_text("context,y\n1,20\n2,20")
    (tmp_path / "c.yaml").write_text(
        "{data: {kind: scenarios}, generator: {kind: scenarios}, methods: {nominal: , gdro: {radius: 1}},"
        " problem: {kind: newsvendor, underage: 3, overage: 1}}"
    )
    files = [f"data.path={tmp_path / 's.csv'}", f"data.outcomes={tmp_path / 'y.csv'}"]
    assert gdro("run", tmp_path / "c.yaml", *files, "--out", tmp_path / "run")[0] == 0
    assert pd.read_parquet(tmp_path / "run/results.parquet").query("method == 'nominal'")["cost"].tolist() == [9, 7]


def test_the_portfolio_example_runs_by_import_path(gdro, tmp_path):
    example = Path(__file__).parents[2] / "docs/examples/portfolio.yaml"
    assert gdro("run", example, "data.test_contexts=4", "--out", tmp_path)[0] == 0
    np.testing.assert_allclose([sum(weights[:3]) for weights in toy.decisions(tmp_path).values()], 1)


@pytest.mark.ci
def test_out_may_be_s3_and_a_damaged_shard_there_is_done_again(gdro, config, s3):
    uri = s3("toy")
    assert gdro("run", config, "--out", uri)[0] == 0
    results = store.Store.at(uri).read_table("results.parquet").to_pandas()
    assert len(results) == 48 and "0 of 6 chunks" in gdro("run", config, "--out", uri)[1]
    with exclusive(store.Store.at(uri)):
        assert "Another driver" in gdro("run", config, "--out", uri)[1]
    folder = store.Store.at(uri).child("shards")
    folder.write(min(folder.names()), b"")
    with pytest.warns(gd.Notice, match="damaged"):
        assert gdro("run", config, "--out", uri)[0] == 0
    pd.testing.assert_frame_equal(store.Store.at(uri).read_table("results.parquet").to_pandas(), results)
    assert gdro("report", uri)[0] == 0


def test_a_damaged_checkpoint_is_made_again(gdro, tmp_path):
    command = ["run", "demo", *SMALL, "methods=[nominal]", "--out", tmp_path]
    assert gdro(*command)[0] == 0
    sound = (tmp_path / "generator.safetensors").read_bytes()
    for damaged in (b"", sound[:-4] + bytes(4)):
        (tmp_path / "generator.safetensors").write_bytes(damaged)
        with pytest.warns(gd.Notice, match="damaged"):
            assert gdro(*command)[0] == 0
        assert (tmp_path / "generator.safetensors").read_bytes() == sound


def test_only_the_actor_loads_a_plain_sampler(gdro, config, tmp_path):
    (tmp_path / "loads").mkdir()
    heavy = ["generator.factory=toy:Heavy", f"generator.options.log={tmp_path / 'loads'}"]
    assert gdro("run", config, *heavy, "--out", tmp_path / "run")[0] == 0
    assert len(os.listdir(tmp_path / "loads")) == 1


def test_doctor(gdro, tmp_path):
    status, output = gdro("doctor", "--out", tmp_path)
    assert status == 0 and "2 CPU(s)" in output and f"gdro-dist {gd.__version__}" in output
    (tmp_path / "file").touch()
    status, output = gdro("doctor", "--out", tmp_path / "file/runs")
    assert status == 1 and "FAIL  Cannot write" in output


def test_a_sweep_trains_once_per_seed_and_survives_a_failed_cell(gdro, tmp_path):
    grid = [
        "sweep.grid.seed=[11,12]",
        "sweep.grid.methods.w2.radius=[1,9]",
        "sweep.cells=[{}, {problem.underage: [1, 2]}]",
    ]
    command = ["sweep", "demo", *SMALL, "methods=[nominal,w2]", *grid, "--out", tmp_path / "sweep"]
    status, output = gdro(*command, "--dry-run")
    assert status == 0 and "8 cells, 2 generator(s)" in output and not (tmp_path / "sweep").exists()
    status, output = gdro(*command)
    assert status == 1 and "Training 2 generator(s)" in output and "4 cell(s) failed" in output
    results = pd.read_parquet(tmp_path / "sweep/results.parquet")
    assert len(results) == 4 * 24 * 2
    per_seed = results[(results["method"] == "w2") & (results["methods.w2.radius"] == 9)].groupby("seed")["cost"].mean()
    summary = pd.read_csv(tmp_path / "sweep/summary.csv")
    row = summary[(summary["slice"] == "all") & (summary["method"] == "w2") & (summary["methods.w2.radius"] == 9)].iloc[
        0
    ]
    assert row["mean_cost_high"] == pytest.approx(per_seed.mean() + 12.7062 * per_seed.sem(), rel=1e-4)
    assert "against methods.w2.radius, at problem.underage=" in (tmp_path / "sweep/report.html").read_text()


def test_replenishment(gdro, tmp_path):
    problem = "problem={kind: replenishment, underage: 9, overage: 1, lead_time: 2, on_hand: 75}"
    assert gdro("run", toy.write_config(tmp_path), problem, "--out", tmp_path / "run")[0] == 0
    # Three periods of N(30, 2²), less the 75 on hand.
    found = [order for (_, method), (order,) in toy.decisions(tmp_path / "run").items() if method == "nominal"]
    assert np.mean(found) == pytest.approx(stats.norm.ppf(0.9, 15, 12**0.5), abs=0.6)
