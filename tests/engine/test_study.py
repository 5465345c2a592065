"""A researcher's own data, from a table or a factory, through to a sweep's verdict and a daily decision."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import gdro_dist as gd
from gdro_dist.config.loading import load_config
from gdro_dist.experiments.deployment import Outline
from gdro_dist.experiments.experiment import Experiment
from gdro_dist.tables.labelled import DailyFormat

OWN = """
import numpy as np, pandas as pd
def same_days():  # the whole gain comes from two high days
    return {"test": (np.zeros((12, 1)), np.array([[50.0]] * 10 + [[70.0], [70.0]]))}
def frames(seed):
    days = pd.date_range("2025-01-01", periods=8)
    x = pd.DataFrame({"heat": np.arange(8.0), "seed": seed}, days)
    y = pd.DataFrame({"big": 100 + x["heat"], "small": np.random.rand(8)})
    return {"train": (x, y), "test": (x.iloc[::-1, ::-1], y[["small", "big"]], list("aabbccdd"))}
def known_law():
    return same_days() | {"truth": lambda context, n: np.random.normal(60, 5, (n, 1))}
def model():
    def sample(context, n):
        from helper import MEAN
        return np.random.normal(MEAN + float(context[0]), 5, (n, 1))
    return sample
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "own_study.py").write_text(OWN)
    (tmp_path / "helper.py").write_text("MEAN = 50")

    def config(data, **more):
        values = {
            "data": data,
            "generator": {"kind": "own_study:model"},
            "problem": {"kind": "newsvendor", "underage": 9, "overage": 1},
        }
        values |= {"methods": {"nominal": {"samples": 512}, "kl": {"radius": 0.1, "samples": 512}}} | more
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(values, sort_keys=False))
        return str(tmp_path / "study.yaml")

    return config


def test_a_factorys_frames_keep_their_names_dates_and_seed(study):
    first, again, other = (
        Experiment.load(load_config(study({"kind": "own_study:frames"}, seed=seed))) for seed in (3, 3, 4)
    )
    data = first.dataset
    assert torch.equal(data.train.outcomes, data.test.outcomes) and torch.equal(data.train.contexts, data.test.contexts)
    assert data.columns == ["big", "small"] and first.is_dated and data.test.slices == list("ddccbbaa")
    assert again.inputs == first.inputs != other.inputs and data.test.contexts[0, 1] == 3


@pytest.mark.ci
def test_seeds_on_the_same_days_are_not_more_days(local_ray, gdro, study, tmp_path):
    assert (
        gdro("sweep", study({"kind": "own_study:same_days"}), "sweep.grid.seed=[0,1,2]", "--out", tmp_path / "s")[0]
        == 0
    )
    mean, low, high = gd.Run(tmp_path / "s").compare("kl", "nominal")
    tables = (tmp_path / "s/tables.tex").read_text()
    assert low < mean < 0 < high and "& better" not in tables and "(12)" in tables and r"Ms a\\context" in tables


def test_a_true_law_gives_regret(local_ray, gdro, study, tmp_path):
    assert gdro("run", study({"kind": "own_study:known_law"}), "--out", tmp_path / "run")[0] == 0
    regret = pd.read_csv(tmp_path / "run/summary.csv").set_index("method")["regret"]
    assert 0 < regret["kl"] < regret["nominal"] == pytest.approx(30.5, rel=0.1)  # by the normal loss function
    assert json.loads((tmp_path / "run/manifest.json").read_text())["devices"]["generator"] == ["actors"]


def test_from_a_table_to_a_daily_decision(local_ray, gdro, study, tmp_path):
    days, rng = pd.date_range("2025-01-01", periods=106).strftime("%d.%m.%Y"), np.random.default_rng(0)
    table = pd.DataFrame({"Date": days, "heat": rng.uniform(0, 9, 106).round(1)})
    table["ice"] = (62 + table["heat"] + 5 * rng.normal(size=106)).round()
    for name, rows in {
        "past": table[:100].sample(frac=1),
        "new": table[100:].iloc[:, :2],
        "sold": table[100:103].drop(columns="heat"),
    }.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False, sep=";", decimal=",", date_format="%F")
        text = (tmp_path / f"{name}.csv").read_text()
        (tmp_path / f"{name}.csv").write_text(text.replace(".04.2025", " Apr 2025") if name != "past" else text)
    data = {
        "kind": "table",
        "path": str(tmp_path / "past.csv"),
        "context_columns": ["heat"],
        "outcome_columns": ["ice"],
    }
    config = study(
        data | {"date_column": "Date", "validation": 0.6, "test": "2025-04-01"},
        methods={"nominal": {}, "w2": {"radius": 0}},
    )
    status, output = gdro("tune", config, "tune.trials=8", "--out", run := tmp_path / "run")
    assert status == 0 and "over 10 test contexts" in output and "tracked" in output, output
    assert gdro("decide", run, tmp_path / "new.csv", "--out", tmp_path / "a.csv")[0] == 0
    first = pd.read_csv(tmp_path / "a.csv")
    assert (first["decision_ice"] - table["heat"][100:].to_numpy()).mean() == pytest.approx(68.4, abs=4)
    for _ in range(2):
        status, output = gdro(
            "decide", run, tmp_path / "new.csv", "--outcomes", tmp_path / "sold.csv", "--out", tmp_path / "b.csv"
        )
        assert status == 0 and "observed 3 outcomes" in output, output
    later = pd.read_csv(tmp_path / "b.csv")
    assert later["context"].tolist() == first["context"][3:].tolist()
    assert gd.Run(run).policy().health().outcomes == 3
    kept = (opened := gd.Run(run)).solution("nominal")
    assert kept.sample(opened.model, n=400).mean() == pytest.approx(float(kept.nominal_scenarios.mean()), abs=1)


def test_a_rules_anchors_are_solved_once_for_all_cells(local_ray, gdro, study, tmp_path):
    pd.DataFrame({"heat": np.arange(50.0), "ice": 60.0}).to_csv(tmp_path / "past.csv", index=False)
    data = {
        "kind": "table",
        "path": str(tmp_path / "past.csv"),
        "context_columns": ["heat"],
        "outcome_columns": ["ice"],
    }
    config = study(data, methods={"w2": {"radius": {"low": 0, "high": 4}}})
    assert gdro("sweep", config, "sweep.grid.methods.w2.radius.high=[4,8]", "--out", tmp_path / "s")[0] == 0
    (folder,) = (tmp_path / "s/anchors").iterdir()
    low, high = np.quantile(pd.read_parquet(folder)["risk"], [0.1, 0.9])
    rows = pd.read_parquet(tmp_path / "s/cells/0001/results.parquet")
    np.testing.assert_allclose(rows["radius"], 8 * ((rows["risk"] - low) / (high - low)).clip(0, 1))


def test_a_closing_total_is_no_context_and_new_dates_are_read_as_the_old(study, tmp_path):
    rows = "".join(f"0{day}/02/2025,{day},{10 * day}\n" for day in range(1, 6))
    (path := tmp_path / "past.csv").write_text(f"Sold on,heat,ice\n{rows}Total,15,150\n")
    columns = {"context_columns": ["heat"], "outcome_columns": ["ice"], "date_column": "Sold on", "day_first": True}
    experiment = Experiment.load(load_config(study({"kind": "table", "path": str(path), **columns})))
    contexts, labels, _ = Outline.of(experiment.dataset).read_contexts(str(path), True, DailyFormat())
    assert experiment.dataset.test.outcomes.tolist() == [[50]] and contexts[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert labels == [f"2025-02-0{day}" for day in range(1, 6)]
