import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.risk import Undercoverage
from gdro_dist.calibration.rules import Rule, riskiness
from gdro_dist.core.estimates import cvar
from gdro_dist.experiments.metrics import paired_difference
from gdro_dist.generators.draws import from_scenarios

RADII, RISK = np.array([0.0, 1.0, 4.0]), np.repeat([0.0, 1.0], 50)
CANDIDATES = [Candidate(0.0), Candidate(1.0), Candidate(4.0), Candidate(Rule(low=0, high=4, anchors=(0, 1)))]


def validation(costs):
    return ValidationCosts(RADII, costs, RISK, np.arange(100), Criterion())


@pytest.mark.parametrize(
    ("calm", "risky", "winner"),
    [([0, -0.01, 0], [0, -0.01, 0], 0), ([0, -2, -1], [0, -2, -2.01], 1), ([0, 1, 4], [0, -2, -4], 3)],
)
@pytest.mark.parametrize("shared", [0, 1000])
def test_the_simplest_rule_that_wins_by_more_than_noise(calm, risky, winner, shared):
    """Noise that all radii share in a context is no part of their differences."""
    noise, days = np.random.default_rng(0).normal(size=(100, 3)), np.random.default_rng(1).normal(size=(100, 1))
    surface = validation(np.repeat([calm, risky], 50, 0) + noise - noise.mean(0) + shared * days)
    chosen = surface.choose([(each, surface.read(each.radius)) for each in CANDIDATES])
    assert chosen.complexity == CANDIDATES[winner].complexity
    np.testing.assert_allclose(*(surface.radii_under(each.radius) for each in (chosen, CANDIDATES[winner])), atol=1e-3)


@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1e-6, -3.0), (1e5, 1e7)])
def test_rules_that_win_equally_often_are_averaged_into_one_that_no_trial_was(unit, offset):
    risk, noise = np.linspace(0, 1, 100), np.random.default_rng(0).normal(size=100)
    surface = ValidationCosts(unit * RADII, np.zeros((100, 3)), offset + risk, np.arange(100), Criterion())
    rules = [Rule(low=0, high=unit * high, anchors=(offset + 0.5, offset + 0.9)) for high in (1, 4)]
    costs = [sign * (noise - noise.mean()) - 5 for sign in (1, -1)]
    chosen = surface.choose(list(zip(map(Candidate, rules), costs))).radius
    assert chosen.high / unit == pytest.approx(1.5**2, rel=0.1) and chosen.low < 1e-3 * unit
    assert np.subtract(chosen.anchors, offset) == pytest.approx([0.5, 0.9], abs=0.01)


def test_a_single_block_does_not_make_noise_a_gain():
    noise = np.random.default_rng(0).normal(size=100)
    surface = ValidationCosts(RADII, np.zeros((100, 3)), RISK, np.zeros(100), Criterion())
    for gain, radius in ((0.01, 0.0), (1.0, 1.0)):
        assert surface.choose([(Candidate(1.0), noise - noise.mean() - gain)]).radius == radius


def test_the_path_is_read_in_the_root_of_the_radius():
    np.testing.assert_allclose(validation(np.tile(3 * np.sqrt(RADII), (100, 1))).read(2.25), 4.5)


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4))
def test_every_point_of_the_search_space_is_a_monotone_rule(point):
    rule = (
        validation(np.zeros((100, 3)))
        .candidate(dict(zip(("low", "rise", "anchor", "width"), point), rule="linear"))
        .radius
    )
    radii = rule.at(riskiness(np.linspace(-1, 2, 30), rule.anchors))
    assert (np.diff(radii) >= 0).all() and 0 <= radii[0] <= radii[-1] <= 4 + 1e-9


def test_undercoverage_finds_the_contexts_that_the_model_falls_short_on():
    torch.manual_seed(0)
    contexts = torch.randn(400, 3)
    outcomes = 0.8 * contexts[:, 1:2] + torch.randn(400, 2)
    draws = from_scenarios(torch.randn(400, 64, 2), range(400), 0, contexts)
    score = Undercoverage.fitted([Undercoverage.example(draws, outcomes)])
    np.testing.assert_allclose(score(None, torch.eye(3), None, None), [0, 0.8, 0], atol=0.15)


def test_cvar_is_the_mean_of_the_tail():
    assert cvar(np.arange(100.0), 0.95) == pytest.approx(97)
    assert cvar(np.array([0.0, 0, 4, 10]), 0.6) == pytest.approx((10 * 0.25 + 4 * 0.15) / 0.4)


def test_the_interval_counts_blocks_and_not_rows():
    effects = np.random.default_rng(0).normal(size=100)
    rows = pd.DataFrame({"context_id": np.arange(400), "block": np.arange(400) // 4})
    results = pd.concat([rows.assign(method="a", cost=np.repeat(effects, 4)), rows.assign(method="b", cost=0.0)])
    mean, low, high = paired_difference(results, "a", "b")
    assert mean == pytest.approx(effects.mean()) and high - low == pytest.approx(2 * 1.96 * effects.std() / 10, rel=0.1)
