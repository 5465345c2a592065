import pandas as pd
import pytest

from gdro_dist.report.paper import write_reproduction
from gdro_dist.runs.store import Store

SMALL = ["generator.epochs=2", "data.train_contexts=100", "data.validation_contexts=4", "data.test_contexts=24"]
SMALL += ["tune.trials=2", "tune.path_points=2", "methods.gas_dro.budget=4", "methods.oracle.samples=512"]


@pytest.mark.ci
def test_without_data_the_synthetic_study_is_set_beside_the_paper(local_ray, gdro, tmp_path, monkeypatch):
    monkeypatch.delenv("GDRO_DATA", raising=False)
    status, output = gdro("reproduce", *SMALL, "--quick", "--out", tmp_path)
    assert status == 0 and "only the synthetic study runs" in output and "It tests no claim." in output
    figures = pd.read_csv(tmp_path / "synthetic.csv", index_col=["slice", "method", "column"])
    results = pd.read_parquet(tmp_path / "synthetic/results.parquet").query("slice == 'frequent'")
    regrets = results.groupby("method")["regret"].mean()
    assert figures.loc["frequent", "gdro", "regret"][["ours", "paper"]].tolist() == pytest.approx([regrets.gdro, 6.63])
    page = (tmp_path / "report.html").read_text()
    assert not any(word in output + page for word in ("reproduced", "within noise", "too few to tell"))
    assert not (tmp_path / "claims.csv").exists()

    write_reproduction(Store.at(str(tmp_path)), ["synthetic"], is_quick=False)
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert len(claims) == 8 and claims["ours"][0] == pytest.approx(regrets.gdro - regrets.nominal)
    assert "Where the paper is silent" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("study", "words"), [("m5", "Kaggle"), ("navigation", "sgan"), ("synthetc", "'synthetic'")])
def test_a_study_that_cannot_run_says_what_to_do_and_writes_nothing(gdro, tmp_path, study, words):
    status, output = gdro("reproduce", study, "--data", tmp_path, "--out", tmp_path / "out")
    assert status == 2 and words in output and not (tmp_path / "out").exists()
