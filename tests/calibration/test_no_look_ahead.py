"""Changing a later outcome changes no decision that was made before it was known."""

import pytest
import torch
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
