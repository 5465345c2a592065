"""The hedging study: its closed forms, and whether validation finds where the world has moved."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import gdro_dist as gd
from gdro_dist.apps.portfolio.hedge import FactorReturns, Hedge, fitted
from gdro_dist.config.loading import load_config
from gdro_dist.experiments.experiment import Experiment


def test_the_hedge_is_least_squares():
    returns = np.random.default_rng(0).normal(size=(200, 4)) @ np.random.default_rng(1).normal(size=(4, 4))
    found = gd.solve(Hedge(), returns[None], method=gd.Nominal())
    np.testing.assert_allclose(found.decision[0], np.linalg.lstsq(returns[:, 1:], returns[:, 0])[0], rtol=1e-4)


def test_a_fit_gives_back_the_covariance():
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.normal(size=(10, 2)))[0].T
    returns = rng.normal(size=(20_000, 2)) * [3, 1.5] @ loadings + 0.5 * rng.normal(size=(20_000, 10))
    fit = torch.from_numpy(fitted(returns, 2))[None]
    drawn = FactorReturns()(torch.from_numpy(rng.normal(size=(20_000, 2))), fit)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(returns.T), atol=0.15)


def test_a_fit_reads_no_day_of_its_own_period(tmp_path):
    prices = pd.DataFrame(np.exp(np.random.default_rng(0).normal(0, 0.01, (300, 6)).cumsum(0)), columns=list("ABCDEF"))
    prices.index = pd.date_range("2020-01-01", periods=300, name="date")
    changes, contexts = [f"data.path={tmp_path / 'p.csv'}", "data.window=20", "data.holding=10", "data.book=C"], []
    for last_days in (1.0, 2.0):
        pd.concat([prices[:-10], prices[-10:] * last_days]).to_csv(tmp_path / "p.csv")
        data = Experiment.load(load_config("hedging", changes)).dataset
        contexts.append(data.test.contexts)
    assert torch.equal(*contexts) and data.columns[0] == "C" and data.test.outcomes[-1, 0].min() > 50


@pytest.mark.parametrize("shift", ["inside", "outside"])
def test_calibrate_takes_the_family_only_where_the_shift_is_in_the_model(shift):
    experiment = Experiment.load(load_config("hedging", [f"data.shift={shift}", "data.validation_contexts=6"]))
    past = experiment.dataset.validation
    contexts, outcomes = past.contexts.repeat_interleave(4, 0), past.outcomes[:, :4].flatten(0, 1)
    methods = [gd.GDRO(samples=64, family=gd.ContextShift([0, 1, 2, 3]), budget=24), gd.KL(samples=64)]
    chosen = gd.calibrate(Hedge(), experiment.model.models[-1], contexts, outcomes, method=methods, max_radius=2.0)
    assert len(chosen.comparison) == 2 and chosen.why in repr(chosen)
    assert isinstance(getattr(chosen.method, "family", None), gd.ContextShift) == (shift == "inside")


def test_tune_tries_the_families_by_itself_and_a_member_decides_alone(local_ray, gdro, tmp_path):
    rows = "methods={nominal: {samples: 64, member: -1}, gdro: {radius: 1, max_radius: 1, samples: 64, member: -1}}"
    small = ["data.validation_contexts=8", "data.test_contexts=4", "tune.path_points=2", "tune.variants=[families]"]
    assert gdro("tune", "hedging", rows, *small, "--out", tmp_path)[0] == 0
    choice = json.loads((tmp_path / "recommendation.json").read_text())
    assert choice["label"] in ("gdro_latent", "gdro_context")

    run, experiment = gd.Run(tmp_path), Experiment.load(load_config("hedging", small))
    alone = gd.TorchGenerator(FactorReturns(), 4)
    drawn = gd.solve(Hedge(), alone, experiment.dataset.test.contexts, method=gd.Nominal(samples=64, sampling="random"))
    torch.testing.assert_close(run.solution("nominal").decision, drawn.decision)
