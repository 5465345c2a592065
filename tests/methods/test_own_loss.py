"""A user's loss against exact answers, in other units and offsets."""

import functools

import known
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gdro_dist as gd

UNITS = [(1e-3, 0.0), (1.0, 0.0), (1e6, 0.0), (1.0, 1e5)]
RADII = {"Nominal": 0.0, "KL": 0.2, "ChiSquare": 0.5, "TotalVariation": 0.1, "CVaR": 0.6}
TOLERANCES = dict.fromkeys(RADII, 1e-3) | {"W2": 1e-2, "GDRO": 6e-2}


@pytest.fixture(params=known.PROBLEMS)
def case(request):
    if request.param != "mean_cvar":
        return known.PROBLEMS[request.param](np.random.default_rng(0))
    prices = pd.read_csv(request.getfixturevalue("shared_data") / "sp500/prices.csv", index_col=0)
    return known.mean_cvar(None, 100 * prices.pct_change().to_numpy()[-250:])


def solved(case, name, unit, offset, **options):
    """The solution, and its decision's excess and its bound's excess over the exact optimum, as shares of that."""
    value = functools.partial(case.reweighted, name, RADII[name]) if name in RADII else case.w2
    problem, scenarios, decision, loss = case.restated(unit, offset, **options)
    method = gd.Nominal() if name == "Nominal" else getattr(gd, name)(RADII.get(name) or case.radius * unit**2)
    found, best = gd.solve(problem, scenarios, method=method), value()
    # A family can do less than W2's ball, and GDRO's tolerance is a share of the adversary's gain.
    size = best - case.reweighted("Nominal", 0.0) if name == "GDRO" else abs(best)
    return found, (value(decision(found)) - best) / size, (loss(found.certificate.lower_bound) - best) / abs(best)


@pytest.mark.parametrize("name", TOLERANCES)
def test_the_optimum_in_any_unit(case, name):
    for unit, offset in UNITS[:: 3 if name in ("W2", "GDRO") else 1]:
        found, excess, bound = solved(case, name, unit, offset)
        assert excess <= TOLERANCES[name]
        assert name == "GDRO" or (found.status == ("converged",) and -TOLERANCES[name] <= bound)
        assert bound <= 1e-6


def test_sinkhorn_dro_gives_one_answer_in_any_unit(case):
    values = []
    for unit, offset in UNITS:
        problem, scenarios, _, loss = case.restated(unit, offset)
        found = gd.solve(problem, scenarios, method=gd.SinkhornDRO(case.radius * unit**2, draws=4))
        assert found.status == ("converged",)
        values.append(loss(found.worst_case_loss))
    np.testing.assert_allclose(values, values[1], rtol=1e-3)


@settings(max_examples=8)
@given(
    st.sampled_from(list(known.PROBLEMS)),
    st.sampled_from(list(TOLERANCES)),
    st.integers(1, 1000),
    st.floats(-4, 6),
    st.sampled_from([0.0, -40.0, 1e4]),
    st.sampled_from([1, 3, 10, 300]),
)
def test_no_bound_is_on_the_wrong_side_and_converged_is_earned(problem, name, seed, log_unit, offset, steps):
    case = known.PROBLEMS[problem](np.random.default_rng(seed))
    found, excess, bound = solved(case, name, 10**log_unit, offset, steps=steps)
    # A search that ran out of steps may have proved nothing; one that converged must have a bound.
    assert bound <= 1e-6 or (np.isnan(bound) and found.status != ("converged",))
    assert np.isfinite(excess)
    assert found.status != ("converged",) or excess <= TOLERANCES[name]
