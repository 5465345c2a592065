"""`gdro decide`, day after day, on one tuned directory."""

import shutil

import numpy as np
import pandas as pd
import pytest

import gdro_dist as gd

pytestmark = pytest.mark.usefixtures("local_ray")
MODEL = """
import numpy as np
class Model:
    def __call__(self, context, n):
        return 30 + float(context[0]) + 3 * np.random.standard_normal((n, 2))
"""
CONFIG = """
data: {kind: table, path: past.csv, date_column: date, context_columns: [heat], outcome_columns: [ice, tea]}
generator: {kind: custom, factory: "daily_model:Model"}
problem: {kind: newsvendor, underage: 9, overage: 1}
methods: {nominal: {samples: 32}, w2: {radius: 1, samples: 32}}
tune: {trials: 4, path_points: 2}
"""


def test_a_directory_keeps_its_ledger_through_odd_files_and_a_new_tuning(gdro, tmp_path, monkeypatch):
    def decide(contexts, outcomes=None, *flags):
        (tmp_path / "next.csv").write_text(f"date,store,heat\n{contexts}\n")
        (tmp_path / "seen.csv").write_text(outcomes or "")
        return gdro(
            "decide", "run", "next.csv", "--out", "out.csv", *(["--outcomes", "seen.csv"] if outcomes else []), *flags
        )

    def decided():
        return pd.read_csv("out.csv")["context"].tolist()

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    rng, dates = np.random.default_rng(0), pd.date_range("2025-01-01", periods=40).strftime("%d/%m/%Y").repeat(2)
    past = {"date": dates, "store": ["north", "south"] * 40, "heat": rng.uniform(0, 3, 80)}
    pd.DataFrame(past | {"ice": rng.normal(33, 5, 80), "tea": rng.normal(33, 5, 80)}).to_csv("past.csv", index=False)
    (tmp_path / "daily_model.py").write_text(MODEL)
    (tmp_path / "study.yaml").write_text(CONFIG)
    assert gdro("tune", "study.yaml", "--out", "run")[0] == 0
    shutil.move("past.csv", "moved.csv")

    for row, label in [
        ("01/02/2026,north,1", "2026-02-01/north"),
        ("01/02/2026,south,2", "2026-02-01/south"),
        ("2026-02-01 11:00,south,3", "2026-02-01 11:00:00/south"),
    ]:
        assert decide(row)[0] == 0 and decided() == [label]
    status, output = decide("01/02/2026,south,0.5")
    assert status == 2 and "--revise" in output and decide("01/02/2026,south,0.5", None, "--revise")[0] == 0

    seen = "date,store,ice,tea\n2026-02-01,north,33,{}\n"
    for outcomes, counts in [
        ("date,store,ice\n01/02/2026,north,33\n", "1 new, 0 repeated and 0"),
        (seen.format(310), "1 new, 0 repeated and 0"),
        (seen.format(31), "0 new, 0 repeated and 1"),
        (seen.format(31), "0 new, 1 repeated and 0"),
    ]:
        assert counts in decide("01/02/2026,north,1", outcomes)[1]
    assert decided() == []

    status, output = decide("02/02/2026,north,60")
    assert status == 3 and "most of all in heat" in output and pd.read_csv("out.csv")["ceiling"].tolist() == [np.inf]

    shutil.move("moved.csv", "past.csv")
    cost = gd.Run("run").policy().health().cost
    assert gdro("tune", "study.yaml", "methods.kl={radius: 0.1, samples: 32}", "--out", "run")[0] == 0
    assert gd.Run("run").policy().health().cost == cost
    assert "1 new" in decide("03/02/2026,north,1", "date,store,ice,tea\n2026-02-01,south,30,30\n")[1]
