"""Files that each release wrote must open in every later one. Add to tests/formats, and never edit it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from sales_files import history

import gdro_dist as gd
from gdro_dist.calibration.rules import Rule
from gdro_dist.config.loading import load_config
from gdro_dist.engine.session import Session

VERSIONS = sorted((Path(__file__).parent / "formats").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_a_tuning_directory_resumes_and_reports(gdro, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(Session, "connect", lambda self: pytest.fail("finished work was done again"))
    run = shutil.copytree(folder / "tune", tmp_path / "tune")
    assert gdro("report", run)[0] == 0 and gdro("tune", folder / "tune/config.yaml", "--out", run)[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(run / "summary.csv"), pd.read_csv(folder / "tune/summary.csv"))
    assert isinstance(load_config(str(run / "calibrated.yaml")).radius_of("w2"), Rule)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_an_order_model_gives_the_orders_that_it_gave(folder):
    orders = gd.order(history(120), 9, 1, model=folder / "order.safetensors", track=False).table
    assert orders["nominal_order"].tolist() == pytest.approx(
        pd.read_csv(folder / "orders.csv")["nominal_order"].tolist(), abs=1
    )
