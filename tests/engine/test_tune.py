import shutil
import textwrap

import numpy as np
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
    searched = trials["trial"] < 16  # a rule that is fitted to the winners follows them, in a row of its own
    assert trials["method"][searched].value_counts().to_dict() == {"gdro": 16, "margin": 16}
    assert trials["chosen"][~searched].all()
    assert (trials.groupby("method")["radius_high"].min() == 0).all() and trials["chosen"].sum() == 2
    assert gdro("run", tmp_path / "a/calibrated.yaml", "--out", tmp_path / "again")[0] == 0
    assert toy.decisions(tmp_path / "again") == toy.decisions(tmp_path / "a")


@pytest.mark.ci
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


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_tracking_and_interpolation_read_nothing_from_the_future(gdro, tmp_path):
    sales = history(200).astype(float)
    sales.iloc[130:] *= 1.5 + np.arange(70)[:, None] % 2
    sales.iloc[188:190, 1] = np.nan  # a gap that ends at the first changed day
    quick = ["generator.epochs=3", "tune.trials=4", "methods=[nominal,w2]", "data.read.missing=interpolate"]
    for name in "ab":
        sales.to_csv(tmp_path / f"{name}.csv")
        command = ["tune", "demand", f"data.path={tmp_path / name}.csv", *quick, "tune.track=true"]
        assert gdro(*command, "--out", tmp_path / name)[0] == 0
        sales.iloc[190:] *= 3
    first, second = toy.decisions(tmp_path / "a"), toy.decisions(tmp_path / "b")
    assert {day for day, method in first if first[day, method] != second[day, method]} == set(range(191, 200))
    assert first[180, "nominal"] != first[180, "nominal_tracked"]
    assert all(title in (tmp_path / "a/report.html").read_text() for title in ("Drift", "Coverage"))


def test_a_sweep_tunes_each_cell_as_tune_would(gdro, tmp_path):
    settings = [toy.write_config(tmp_path), "methods={nominal: {}, w2: {radius: 0}}"]
    grid = ["sweep.command=tune", "sweep.grid.seed=[3,4]"]
    assert gdro("sweep", *settings, *grid, "--out", tmp_path / "all")[0] == 0
    assert gdro("tune", *settings, "seed=4", "--out", tmp_path / "one")[0] == 0
    assert toy.decisions(tmp_path / "all/cells/0001") == toy.decisions(tmp_path / "one")
    assert calibrated(tmp_path / "all/cells/0000") != calibrated(tmp_path / "one")


def test_borrowed_moves_give_the_curve_that_solving_gives(gdro, tmp_path):
    settings = [toy.write_config(tmp_path), "methods={w2: {radius: 0}}"]
    for name, more in (("solved", []), ("borrowed", ["tune.path_contexts=8"])):
        assert gdro("tune", *settings, *more, "--out", tmp_path / name)[0] == 0
    curves = [pd.read_parquet(tmp_path / name / "curve.parquet") for name in ("solved", "borrowed")]
    pd.testing.assert_frame_equal(*curves, rtol=1e-4)


def test_a_service_level_is_calibrated_from_a_config(gdro, tmp_path):
    source = """
        import numpy as np, gdro_dist as gd
        def problem():
            enough = gd.Chance(lambda stock, demand: demand[:, 0] - stock[0], 0.8)
            return gd.Problem(lambda stock, demand: stock[0], gd.Box(0), convex=True, constraints=[enough])
        def sampler():
            return lambda context, n: np.linspace(18, 22, n)[:, None]
        def data():
            pairs = np.zeros((10, 1)), np.linspace(14, 25, 10)[:, None]
            return {"validation": pairs, "test": pairs}
    """
    (tmp_path / "depot.py").write_text(textwrap.dedent(source))
    config = {
        part: {"kind": f"depot:{name}"}
        for part, name in (("data", "data"), ("generator", "sampler"), ("problem", "problem"))
    }
    config |= {"methods": {"nominal": {"samples": 10}, "w2": {"radius": 0, "samples": 10, "max_radius": 4}}}
    (tmp_path / "depot.yaml").write_text(yaml.safe_dump(config | {"tune": {"path_points": 2, "recommend": False}}))
    status, output = gdro("tune", tmp_path / "depot.yaml", "--out", tmp_path / "run")
    assert status == 0, output
    broken = pd.read_parquet(tmp_path / "run/results.parquet").groupby("method")["violation"].mean()
    assert broken["w2"] <= 0.2 + 1e-6 < broken["nominal"] and "iolation" in (tmp_path / "run/report.html").read_text()
