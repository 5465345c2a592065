import numpy as np
import pandas as pd
import pytest


def test_missing_data_says_where_to_get_it(gdro):
    status, output = gdro("run", "navigation", "data.path=nowhere")
    assert status == 2 and "github.com/agrimgupta92/sgan" in output


def test_navigation_runs_every_method_and_draws_its_scenes(local_ray, gdro, shared_data, tmp_path):
    files = [
        f"data.path={shared_data / 'eth_ucy/datasets'}",
        f"generator.checkpoint={shared_data / 'sgan/models/sgan-p-models/zara1_12_model.pt'}",
    ]
    quick = ["data.test_contexts=4", "problem.steps=40"]
    assert gdro("run", "navigation", *files, *quick, "methods.gdro.budget=24", "--out", tmp_path / "best")[0] == 0
    summary = pd.read_csv(tmp_path / "best/summary.csv")
    gaps = {}
    for row in pd.read_parquet(tmp_path / "best/scenarios.parquet").itertuples():
        path, people = row.context[:2] + row.decision.reshape(12, 2).cumsum(0), row.outcome.reshape(2, -1, 12)
        arrival = np.argmax(np.linalg.norm(path - row.context[2:4], axis=1) <= 0.25)
        gaps.setdefault(row.method, []).append(np.linalg.norm(people - path.T[:, None], axis=0)[:, : arrival + 1].min())
    assert len(summary) == 6
    for row in summary.itertuples():
        assert row.min_distance == pytest.approx(np.mean(gaps[row.method]), rel=1e-4)
        assert row.near_misses == (np.array(gaps[row.method]) < 0.8).sum()
    assert "Scenes: Task 0" in (tmp_path / "best/report.html").read_text()
    again = ["problem.replan=true", "problem.nearest=2", "methods=[margin,gdro]", "methods.gdro.budget=16"]
    assert gdro("run", "navigation", *files, *quick, *again, "--out", tmp_path / "again")[0] == 0
    once, replanned = (pd.read_parquet(tmp_path / name / "results.parquet") for name in ("best", "again"))
    once, replanned = (np.stack(rows["decision"][rows["method"] == "margin"]) for rows in (once, replanned))
    assert np.array_equal(once[:, :2], replanned[:, :2]) and not np.allclose(once, replanned, atol=0.01)
    assert pd.read_csv(tmp_path / "again/summary.csv")["arrivals"].min() >= 3
    short = [f"methods.gdro.{key}.outer_steps=1" for key in ("schedule", "high_risk_schedule")]
    assert (
        gdro(
            "run",
            "navigation-paper",
            *files,
            *quick,
            *short,
            "methods=[gdro]",
            "risk.anchors=[-1,0.01]",
            "--out",
            tmp_path / "paper",
        )[0]
        == 0
    )
    assert set(pd.read_parquet(tmp_path / "paper/results.parquet")["steps"]) == {40}
