import textwrap

import numpy as np
import optuna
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


FUSSY = """
import dataclasses, gdro_dist as gd
@dataclasses.dataclass(frozen=True)
class Fussy(gd.RobustMethod):
    side: str = "up"
    def solve(self, batch):
        return batch.solution(batch.nominal + {"up": 1, "down": -1}[self.side] * batch.radius[:, None])
"""


@pytest.mark.ci
def test_a_search_stops_poor_trials_outlives_bad_ones_and_goes_on(gdro, tmp_path):
    config, run = toy.write_config(tmp_path), tmp_path / "run"
    (tmp_path / "fussy.py").write_text(FUSSY)
    command = [
        "tune",
        config,
        "methods={nominal: {}, own: {method: 'fussy:Fussy', radius: 0, max_radius: 9}}",
        "--out",
        run,
    ]
    command += ["tune.space={methods.own.side: [up, down, sideways], methods.own.radius: {low: 1, high: 12}}"]
    status, output = gdro(*command, "tune.trials=8")
    assert status == 0, output
    first, rule = pd.read_parquet(run / "trials.parquet"), calibrated(run)["own"]
    assert rule["side"] == "up" and first["pruned"].any() and first["share_solved"].sum() < 5
    assert first["error"].notna().tolist() == first["settings"].str.contains("sideways").tolist() != [False] * 8
    assert first.loc[first["chosen"], "objective"].item() == first.loc[~first["pruned"], "objective"].min()
    solves = {path: path.stat().st_mtime_ns for path in run.glob("validation/search/**/*.parquet")}
    assert gdro(*command, "tune.trials=10")[0] == 0
    assert solves and solves == {path: path.stat().st_mtime_ns for path in solves}
    assert pd.read_parquet(run / "trials.parquet")["settings"][:8].equals(first["settings"])
    study = optuna.load_study(study_name="own", storage=f"sqlite:///{run}/study.db")
    assert len(study.trials) == 10 == len(list(run.glob("tune/search-*/*/params.json")))
    assert study.best_params["methods.own.radius"] == calibrated(run)["own"]["radius"]


@pytest.mark.slow
def test_real_solves_search_budgets(gdro, tmp_path):
    settings = ["tune.budgets=[8,24]", "tune.trials=8", "tune.objective=cvar", "tune.recommend=false"]
    assert gdro("tune", toy.write_config(tmp_path), *settings, "--out", tmp_path / "run")[0] == 0
    trials = pd.read_parquet(tmp_path / "run/trials.parquet")
    assert trials["pruned"].any() and trials["budget_high"].between(8, 24).all()


@pytest.mark.parametrize(
    ("space", "said"),
    [
        ("methods.gdro.epsilom={low: 1, high: 2}", "Did you mean 'epsilon'"),
        ("methods.gdro.epsilon={low: 2, high: 1}", "is empty"),
        ("methods.gdro.family=[]", "at least 1"),
        ("methods.gdr.epsilon=[1]", "method with a radius"),
    ],
)
def test_a_bad_space_is_refused_before_any_work(gdro, tmp_path, space, said):
    status, output = gdro("tune", toy.write_config(tmp_path), f"tune.space.{space}", "--out", tmp_path / "run")
    assert status == 2 and said in output and not (tmp_path / "run").exists()


def test_a_metric_can_be_the_objective_with_a_front(gdro, tmp_path):
    settings = ["methods={w2: {radius: 0}}", "tune.objective=[stockout, mean]", "tune.recommend=false"]
    assert gdro("tune", toy.write_config(tmp_path), *settings, "--out", tmp_path / "run")[0] == 0
    trials = pd.read_parquet(tmp_path / "run/trials.parquet").query("rule == 'fixed'").sort_values("radius_low")
    assert 1 > trials["objective"].iloc[0] > trials["objective"].iloc[-1] and trials["second_objective"].min() > 10
    assert "The front" in (tmp_path / "run/report.html").read_text()


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
@pytest.mark.ci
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


@pytest.mark.slow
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
