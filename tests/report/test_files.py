"""What goes into a paper: intervals against simulations, and tables and figures against LaTeX itself."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import toy

import gdro_dist as gd
from benchmarks.intervals import sweep_coverage
from gdro_dist.calibration.choice import Candidate
from gdro_dist.calibration.criterion import Range
from gdro_dist.calibration.importance import importance_of
from gdro_dist.calibration.trials import Trial
from gdro_dist.experiments.metrics import Design, with_intervals
from gdro_dist.report.figure_files import data_of
from gdro_dist.report.search_plots import cost_against_radius

ODD = "*żółć | α--β 日本 $x_1$ & 5% [a] \\ ~^"


def test_a_sweeps_interval_covers_the_mean_of_shared_days():
    assert 0.92 <= sweep_coverage(300) <= 0.98


def test_a_shares_interval_stays_between_0_and_1_and_a_sum_is_per_seed():
    results = pd.DataFrame(
        {"seed": np.repeat([0, 1], 20), "block": np.tile(range(20), 2), "slice": "all", "method": "a"}
    )
    results["hit"] = results["hits"] = (results.index == 3).astype(float)
    summary = pd.DataFrame([{"slice": "all", "method": "a", "hit": 0.025, "hits": 0.5}])
    row = with_intervals(summary, results, [], {"hit": gd.Metric(), "hits": gd.Metric("sum")}, Design()).iloc[0]
    assert row["hit_low"] == 0 < 0.025 < row["hit_high"] <= 1 and row["hits_high"] == pytest.approx(
        20 * row["hit_high"]
    )


def searched(effect, count, seed=0):
    rng, trials = np.random.default_rng(seed), []
    for _ in range(count):
        point = {"family": rng.choice(["good", "bad"]), "radius": rng.random()}
        is_stopped = point["family"] == "bad" and effect > 0
        objective = rng.normal() + effect * (point["family"] == "bad")
        trials.append(Trial(Candidate(0.0), objective, None, share=0.125 if is_stopped else 1.0, point=point))
    return importance_of(trials, {"family": ["good", "bad"], "radius": Range(low=0, high=1)})


def test_importance_is_shown_only_where_the_trials_support_it():
    assert list(found := searched(9.0, 20)) == ["family"] and found["family"] > 0.6
    assert searched(9.0, 4) == {}
    assert sum(bool(searched(0.0, 20, seed)) for seed in range(100)) <= 10


def test_the_radius_plot_has_every_trial_and_the_choice_at_its_own_objective():
    ladder = pd.DataFrame({"radius": [0, 0.013, 0.4, 13.0], "objective": [9.0, 8.5, 8.0, 12.0]})
    columns = ["radius_low", "radius_high", "objective", "settings", "chosen"]
    rows = [(0.1, 0.1, 8.2, "family=a, epsilon=0.1", False), (0.05, 2.0, 7.9, "family=a", False)]
    trials = pd.DataFrame([*rows, (0.2, 0.2, 7.0, "family=b", True)], columns=columns).assign(pruned=False)
    figure = cost_against_radius("gdro", ladder, trials)
    drawn = data_of(figure).groupby("series").first()
    assert drawn.loc["chosen, family=b", ["x", "y"]].tolist() == [0.2, 7.0]
    assert drawn.loc["rules, family=a", ["x", "x_end", "y"]].tolist() == [0.05, 2.0, 7.9]
    assert drawn.loc["trials, family=a", "x"] == 0.1
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "0.01", "0.1", "1", "10", "100"]


def test_a_tuned_sweep_with_odd_names_compiles(local_ray, gdro, tmp_path):
    if shutil.which("pdflatex") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no pdflatex on PATH")
    methods = f"methods={{nominal: {{samples: 32}}, '{ODD}': {{method: w2, radius: 1, samples: 32}}}}"
    small = ["data.options.validation=12", "data.options.count=8", "tune.trials=6", "tune.variants=[]"]
    grid = ["sweep.command=tune", "sweep.grid.seed=[0,1]", "tune.objective=[mean,cvar]"]
    assert gdro("sweep", toy.write_config(tmp_path), methods, *small, *grid, "--out", out := tmp_path / "out")[0] == 0
    assert gdro("report", out)[0] == 0
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}"
    (out / "paper.tex").write_text(preamble + r"\begin{document}\input{tables}\input{figures}\end{document}")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=out, capture_output=True)
    assert done.returncode == 0 and b"Overfull \\hbox" not in done.stdout, done.stdout.decode(errors="replace")

    tables = (out / "tables.tex").read_text("ascii")
    labels = re.findall(r"\\label\{(.*)\}", tables)
    assert len(set(labels)) == tables.count(r"\begin{table}") and r"\textbf" in tables
    assert all("confidence interval" in table for table in tables.split(r"\begin{table}") if r"95\% from" in table)
    assert any("front" in file.name for file in out.glob("figures/*.pdf"))
    drawn, summary = pd.read_csv(next(out.glob("figures/01-*.csv"))), pd.read_csv(out / "summary.csv")
    assert drawn.query("series == 'mean'")["x"].tolist() == pytest.approx(summary["mean_cost"].tolist())


def test_a_slices_mean_counts_every_context_once_however_the_seeds_share_them():
    results = pd.DataFrame({"seed": [0, 1, 1, 1], "cost": [8.0, 1, 2, 1], "block": range(4)})
    results = results.assign(method="kl", slice="rare")
    summary = pd.DataFrame({"method": ["kl"], "slice": ["rare"], "mean_cost": [(8 + 4 / 3) / 2]})
    row = with_intervals(summary, results, [], {"cost": gd.Metric()}, Design(is_crossed=False)).iloc[0]
    assert row["mean_cost_low"] < row["mean_cost"] == 3 < row["mean_cost_high"]
