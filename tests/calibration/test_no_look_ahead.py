"""Changing a later outcome changes no decision that was made before it was known."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import gdro_dist as gd

CASES = {
    "newsvendor": (lambda: gd.Newsvendor(9, 1), (2,), 0),
    "simplex": (lambda: gd.Problem(lambda w, y: -y @ w + 9 * w @ w, gd.Simplex(), convex=True), (3,), 0),
    "own": (lambda: gd.Problem(lambda w, y: (y - w).square().sum(1), convex=True, delay=2), (2,), 2),
    "lead time": (lambda: gd.Replenishment(9, 1, lead_time=3), (4, 1), 3),
}


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4)
@given(changed=st.integers(0, 10))
def test_from_python(name, changed):
    make, shape, delay = CASES[name]
    torch.manual_seed(0)
    scenarios, outcomes = 20 + 3 * torch.randn(16, 16, *shape), 24 + 3 * torch.randn(16, *shape)
    other = outcomes.clone()
    other[changed] -= 15
    before, after = (gd.backtest(make(), scenarios, None, each, method=gd.Nominal()) for each in (outcomes, other))
    known = changed + delay + 1
    assert torch.equal(before.decision[:known], after.decision[:known])
    assert not torch.equal(before.shift[known:], after.shift[known:])


WORLD = """
import numpy as np, gdro_dist as gd
def data(size, changed=None):
    outcomes = 24 + 3 * np.random.default_rng(0).normal(size=(28, size))
    outcomes[12 + (changed or 0)] -= 15 * (changed is not None)
    return {"validation": (np.zeros((12, 1)), outcomes[:12]), "test": (np.zeros((16, 1)), outcomes[12:])}
def sampler(shape):
    return lambda context, n: 20 + 3 * np.random.standard_normal((n, *shape))
def own():
    return gd.Problem(lambda w, y: (y - w).square().sum(1), convex=True, delay=2)
"""
COSTS = {"underage": 9, "overage": 1}
KINDS = {
    "newsvendor": {"kind": "newsvendor", **COSTS},
    "own": {"kind": "world:own"},
    "lead time": {"kind": "replenishment", "lead_time": 3, **COSTS},
}


@pytest.mark.parametrize("name", KINDS)
def test_from_a_config(name, local_ray, gdro, tmp_path):
    (_, shape, delay), changed = CASES[name], len(name) % 7
    (tmp_path / "world.py").write_text(WORLD)
    config = {
        "data": {"kind": "custom", "factory": "world:data", "options": {"size": torch.Size(shape).numel()}},
        "generator": {"kind": "custom", "factory": "world:sampler", "options": {"shape": list(shape)}},
        "problem": KINDS[name],
        "methods": {"nominal": {"samples": 16, "track": True}},
    }
    (tmp_path / "world.yaml").write_text(yaml.safe_dump(config))

    def decisions(value):
        out = tmp_path / str(value)
        status, output = gdro("run", tmp_path / "world.yaml", f"data.options.changed={value}", "--out", out)
        assert status == 0, output
        return [list(each) for each in pd.read_parquet(out / "results.parquet").sort_values("context_id")["decision"]]

    before, after, known = decisions("null"), decisions(changed), changed + delay + 1
    assert before[:known] == after[:known] and before[known] != after[known]


DAYS = pd.date_range("2024-01-01", periods=30)
CUTOFFS = DAYS[::5].repeat(5) - pd.Timedelta(days=1)


@pytest.mark.parametrize(
    "contexts",
    [
        *(pd.DataFrame({"level": 50.0, name: CUTOFFS}) for name in ("Date", "week_start")),
        *(pd.DataFrame({"level": 50.0, name: CUTOFFS}, DAYS) for name in ("Cutoff", "origin", "forecast_date")),
        pd.DataFrame({"level": 50.0}, pd.MultiIndex.from_arrays([DAYS, CUTOFFS])),
        [{"level": 50.0, "day": day} for day in CUTOFFS],
    ],
)
def test_rows_that_were_decided_together_do_not_see_each_other(contexts):
    def decisions(outcomes):
        def model(context, n):
            return context["level"] + np.random.normal(size=(n, 1))

        return gd.backtest(gd.Newsvendor(9, 1), model, contexts, outcomes, method=gd.Nominal()).decision

    seen = 53 + np.random.default_rng(0).normal(size=(30, 1))
    first, later = decisions(seen), decisions(seen + 30 * (np.arange(30) >= 20)[:, None])
    assert (first[:25] == later[:25]).all() and (first[25:] != later[25:]).all()
