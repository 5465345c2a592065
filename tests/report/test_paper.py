"""The verdicts and intervals of `gdro reproduce`, on results whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gdro_dist.experiments.metrics import Design
from gdro_dist.report.paper import _claims, _estimate


def results(count, **shifts):
    rng = np.random.default_rng(0)
    shared, noise = rng.normal(100, 30, count), rng.normal(0, 1, (len(shifts), count))
    noise -= noise.mean(1, keepdims=True)
    keys = {"seed": 0, "context_id": range(count), "block": range(count), "slice": "all"}
    costs = {method: shared + shift + wobble for (method, shift), wobble in zip(shifts.items(), noise)}
    return pd.concat([pd.DataFrame(keys | {"method": method, "cost": cost}) for method, cost in costs.items()])


def paper(**claim):
    figures = {"gdro": [10.0], "nominal": [13.0], "kl": [11.0], "w2": [12.0]}
    claim |= {"slice": "all", "column": "cost", "rivals": ["nominal", "kl", "w2"]}
    return {"title": "Study", "columns": ["cost"], "figures": {"all": figures}, "claims": [claim]}


@pytest.mark.parametrize(
    ("count", "higher", "verdicts"),
    [
        (200, False, ["reproduced", "within noise", "not reproduced"]),
        (200, True, ["not reproduced", "within noise", "reproduced"]),
        (3, False, ["too few to tell"] * 3),
    ],
)
def test_a_verdict_follows_the_paired_interval_and_the_claims_direction(count, higher, verdicts):
    claims = _claims(results(count, gdro=0, nominal=2, kl=0.05, w2=-1), paper(higher=higher), Design())
    assert claims["verdict"].tolist() == verdicts and claims["paper's difference"].tolist() == [-3, -1, -2]
    np.testing.assert_allclose(claims["ours"], [-2, -0.05, 1])


def test_the_interval_of_a_quantile_has_its_asymptotic_width():
    middle, low, high = _estimate(results(4000, gdro=0), "q90", Design())
    truth = stats.norm(100, 30)
    half = 1.96 * (0.9 * 0.1 / 4000) ** 0.5 / truth.pdf(truth.ppf(0.9))
    assert low < middle < high and middle == pytest.approx(truth.ppf(0.9), abs=2 * half)
    assert high - low == pytest.approx(2 * half, rel=0.3)


def test_the_interval_of_a_share_stays_between_0_and_1():
    rows = results(20, gdro=0).assign(collided=[1] + [0] * 19)
    assert _estimate(rows, "collided", Design())[:2] == (0.05, 0)
