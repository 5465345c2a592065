"""Files that each release wrote must open in every later one. Add to tests/formats, and never edit it."""

import shutil
from pathlib import Path

import models
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from sales_files import history

import gdro_dist as gd
from gdro_dist.calibration.rules import Rule
from gdro_dist.config.loading import load_config
from gdro_dist.engine.session import Session

STOCK = pd.DataFrame({"product": history(120).columns, "on_hand": 5})
VERSIONS = sorted((Path(__file__).parent / "formats").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_a_tuning_directory_resumes_and_reports(gdro, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Session, "connect", lambda self: pytest.fail("finished work was done again"))
    run = shutil.copytree(folder / "tune", tmp_path / "tune")
    assert gdro("report", run)[0] == 0 and gdro("tune", folder / "tune/config.yaml", "--out", run)[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(run / "summary.csv"), pd.read_csv(folder / "tune/summary.csv"))
    assert isinstance(load_config(str(run / "calibrated.yaml")).radius_of("w2"), Rule if folder.name == "v1" else float)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_an_interrupted_tuning_directory_is_finished(local_ray, gdro, folder, tmp_path):
    run = shutil.copytree(folder / "tune", tmp_path / "tune")
    for path in [run / "calibrated.yaml", *run.glob("shards/*"), max(run.glob("validation/path/*.*"))]:
        path.unlink()
    assert gdro("tune", folder / "tune/config.yaml", "--out", run)[0] == 0
    now, then = (
        pd.read_parquet(each / "curve.parquet").set_index(["method", "radius"]) for each in (run, folder / "tune")
    )
    pd.testing.assert_frame_equal(now.loc[then.index], then, rtol=1e-3)  # the ladders may have grown since
    now, then = (pd.read_parquet(each / "results.parquet")["context_id"] for each in (run, folder / "tune"))
    pd.testing.assert_series_equal(now, then)


@pytest.mark.parametrize(
    ("version", "options"),
    [("v1", {"track": False}), ("v2", {"lead_time": 1}), ("v3", {"lead_time": 1, "stock": STOCK})],
)
def test_an_order_model_gives_the_orders_that_it_gave(version, options):
    folder = VERSIONS[0].with_name(version)
    orders = gd.order(history(120), 9, 1, model=folder / "order.safetensors", **options).table
    for column in ["nominal_order"] + ["order", "cost_ceiling"] * (version == "v3"):
        assert orders[column].tolist() == pytest.approx(
            pd.read_csv(folder / "orders.csv")[column].tolist(), abs=1, rel=0.02
        )


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_saved_solution_opens(version):
    solution = gd.Solution.load(VERSIONS[0].with_name(version) / "solution.safetensors")
    assert solution.decision.tolist() == [[pytest.approx(24)]] and solution.status == ("converged",)
    assert float(solution.certificate.upper_bound) == pytest.approx(9)


def gaussian(n):
    return 20 + 2 * np.random.standard_normal((n, 2))


def test_a_saved_flow_still_moves_samples():
    solution = gd.Solution.load(VERSIONS[0].with_name("v3") / "flow.safetensors")
    moved = gd.FlowDRO(1.0, hidden=4).transport(gd.Newsvendor(9, 1), solution, solution.nominal_scenarios)
    torch.testing.assert_close(moved, solution.scenarios, atol=1e-3, rtol=0)


def test_a_saved_worst_case_still_draws():
    solution = gd.Solution.load(VERSIONS[0].with_name("v4") / "gdro.safetensors")
    drawn = solution.sample(gaussian, n=4000)
    torch.testing.assert_close(drawn.mean(1), solution.scenarios.mean(1), atol=1.0, rtol=0)
    assert drawn.std() > 2.3  # the model's own is 2


def test_a_saved_policy_goes_on_where_it_was():
    policy = gd.Policy.load(VERSIONS[0].with_name("v4") / "policy.safetensors", gd.Newsvendor(9, 1), gaussian)
    today = policy.decide([[0.0]], keys=["today"])
    assert policy.tracks and policy.health().outcomes == 3
    assert [*today.decision[0].tolist(), float(today.ceiling)] == pytest.approx([28.858, 27.737, 18.544], rel=1e-3)


def test_a_saved_policy_takes_the_outcome_that_it_was_waiting_for(tmp_path):
    path = shutil.copy(VERSIONS[0].with_name("v4") / "waiting_policy.safetensors", tmp_path)
    policy = gd.Policy.load(path, gd.Newsvendor(9, 1), gaussian)
    assert policy.observe([[0.0]] * 2, [[21.0, 19.0], [0.0, 0.0]], keys=["closed", "open"]) == (1, 1, 0)
    policy.save(path)
    policy = gd.Policy.load(path, gd.Newsvendor(9, 1), gaussian)
    assert policy.has_observed("closed") and policy.has_observed("open") and policy.health().outcomes == 2
    assert policy.health().cost == pytest.approx(26.857, rel=1e-3) and policy.health().drift < -4


def test_a_directory_goes_on_deciding(gdro, tmp_path):
    folder = VERSIONS[0].with_name("v4")
    run = shutil.copytree(folder / "tune", tmp_path / "tune")
    shutil.copytree(folder / "decided", run, dirs_exist_ok=True)
    files = [run / "next.csv", "--outcomes", run / "seen.csv", "--out", tmp_path / "decisions.csv"]
    for counts in ("1 new, 0 repeated", "0 new, 1 repeated"):
        status, output = gdro("decide", run, *files)
        assert status == 0 and counts in output and "observed 1 outcomes, and waits for 1" in output


@pytest.mark.parametrize("family", ["last_layer", "affine", "residual"])
def test_a_saved_worst_case_draws_what_it_drew(family, tmp_path):
    folder, model = VERSIONS[0].with_name("v4"), models.generator()
    drawn = safetensors.torch.load_file(folder / "answers.safetensors")[family]
    gd.Solution.load(folder / f"{family}.safetensors").save(tmp_path / "again")
    for path in (folder / f"{family}.safetensors", tmp_path / "again"):
        torch.testing.assert_close(gd.Solution.load(path).sample(model, models.contexts(2), 16, seed=1), drawn)


def test_a_saved_policy_decides_with_the_family_that_it_was_made_with():
    folder = VERSIONS[0].with_name("v4")
    policy = gd.Policy.load(folder / "gdro_policy.safetensors", gd.Newsvendor(9, 1), models.generator())
    today = policy.decide(models.contexts(2)[1:], keys=["today"])
    decided = safetensors.torch.load_file(folder / "answers.safetensors")["gdro_policy"]
    torch.testing.assert_close(today.decision, decided, atol=0.4, rtol=0)  # the nominal order lies 1.5 below
