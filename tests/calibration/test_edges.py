"""Inputs that come in another form or order give the same result, and the rarer outcomes say what happened."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray

import gdro_dist as gd
from gdro_dist.calibration.ceilings import Scores
from gdro_dist.calibration.criterion import Criterion
from gdro_dist.calibration.recommendation import Contender, recommend

PROBLEM, RNG = gd.Newsvendor(9, 1), np.random.default_rng(0)
CLOUDS, OUTCOMES = 20 + RNG.normal(size=(30, 16, 1)), 22 + 3 * RNG.normal(size=(30, 1))
DAYS = pd.date_range("2024-03-01", periods=30)


def costs(outcomes, clouds=CLOUDS, **settings):
    return gd.backtest(PROBLEM, clouds, None, outcomes, method=gd.Nominal(), **settings).cost.numpy()


@pytest.mark.parametrize("form", [lambda rows: pd.Series(rows[:, 0]), xarray.DataArray, pd.DataFrame, torch.tensor])
def test_outcomes_may_come_in_any_container(form):
    assert costs(form(OUTCOMES)) == pytest.approx(costs(OUTCOMES))


def test_shuffled_days_are_played_in_order():
    order = np.random.default_rng(1).permutation(30)
    with pytest.warns(gd.Notice, match="sorted by date"):
        shuffled = costs(pd.DataFrame(OUTCOMES, DAYS).iloc[order], CLOUDS[order])
    assert shuffled == pytest.approx(costs(OUTCOMES))


def test_a_time_at_which_each_outcome_is_known_is_a_delay():
    assert costs(OUTCOMES, known=np.arange(30) + 3) == pytest.approx(costs(OUTCOMES, delay=2))
    assert costs(OUTCOMES, delay=2) != pytest.approx(costs(OUTCOMES))


def test_a_requirement_that_no_radius_meets_is_refused():
    with pytest.raises(gd.InputError, match="No radius of W2 up to 0.01 covers the realized cost"):
        gd.calibrate(PROBLEM, CLOUDS, None, OUTCOMES, method=gd.W2(), objective="coverage", max_radius=0.01)


def test_a_tracked_calibration_is_for_the_policy_alone():
    chosen = gd.calibrate(PROBLEM, CLOUDS, None, OUTCOMES, method=gd.W2(), track=True)
    solution = gd.solve(PROBLEM, CLOUDS[:2], method=gd.W2(1.0))
    with pytest.raises(gd.InputError, match="solve does not track"):
        chosen.ceiling(solution)
    with pytest.raises(gd.InputError, match="solve does not track"):
        gd.solve(PROBLEM, CLOUDS[:2], method=chosen.method)


@pytest.mark.parametrize("risk", ["nominal_cost", "spread"])
def test_a_saved_rule_gives_the_radii_that_it_gave(risk, tmp_path):
    rng, widths = np.random.default_rng(0), np.tile([1.0, 3.0], 60)[:, None]
    clouds = 40 + widths[:, None] * rng.normal(size=(120, 32, 1))
    outcomes = 40 + widths**2 * rng.normal(size=(120, 1))
    policy = gd.calibrate(PROBLEM, clouds, None, outcomes, method=gd.W2(), adaptive=True, risk=risk).policy()
    policy.save(tmp_path / "policy")
    radii = gd.Policy.load(tmp_path / "policy", PROBLEM).decide(clouds[:2]).radius
    assert radii[0] < radii[1] and torch.equal(radii, policy.decide(clouds[:2]).radius)
    with pytest.raises(gd.InputError, match="another problem"):
        gd.Policy.load(tmp_path / "policy", gd.Newsvendor(8, 1))


def test_a_saved_method_keeps_its_settings(tmp_path):
    method = gd.W2(np.float32(0.5), scale=[1.0, 2.0], support=gd.Box(0, {"a": 50, "b": 60}))
    gd.Policy(PROBLEM, None, method).save(tmp_path / "policy")
    loaded = gd.Policy.load(tmp_path / "policy", PROBLEM).method
    assert (loaded.radius, loaded.scale, loaded.support.names) == (0.5, [1.0, 2.0], ["a", "b"])
    assert list(loaded.support.upper) == [50, 60]


def test_health_names_the_change_that_it_saw():
    policy = gd.calibrate(PROBLEM, CLOUDS, None, OUTCOMES, method=gd.W2()).policy()
    policy.observe(CLOUDS, OUTCOMES + 30)
    assert policy.health().alarm and f"outcomes now {policy.health().cause}" in str(policy.health())


def test_a_tracked_worst_case_is_sampled_with_its_correction():
    layer = torch.nn.Linear(1, 1)
    layer.load_state_dict({"weight": torch.ones(1, 1), "bias": torch.full((1,), 20.0)})
    model = gd.TorchGenerator(torch.nn.Sequential(layer), 1)
    played = gd.backtest(PROBLEM, model, None, OUTCOMES / 3 + 18, method=gd.Nominal(samples=512)).solution
    drawn, cloud = played.sample(model, n=2000)[-1], played.nominal_scenarios[-1]
    assert cloud.mean() > 22 and abs(drawn.mean() - cloud.mean()) < 0.2 and abs(drawn.std() - cloud.std()) < 0.15


@pytest.mark.parametrize(("objective", "label"), [("mean", "risky"), ("cvar", "steady")])
def test_the_recommendation_follows_the_objective(objective, label):
    index = pd.MultiIndex.from_arrays([range(400), range(400), [0] * 400])
    tables = {"risky": np.tile([0.0] * 9 + [30.0], 40), "steady": np.full(400, 6.0)}
    contenders = [Contender(name, (1,), pd.Series(own, index)) for name, own in tables.items()]
    assert recommend(contenders, Criterion(objective=objective, cvar_level=0.8)).label == label


@pytest.mark.parametrize(
    ("means", "tracks", "is_ordered", "words"),
    [
        ([10, 8, 6], "", False, "25.0% below that of b, the best simpler method, which is more than noise, even"),
        ([10, 8, 7.8], "", False, "2.5% below that of b, the best simpler method, which is enough to choose"),
        ([10, 8, 7.96], "", False, "too near the lowest to choose between, at 0.5% above c's."),
        ([6, 8, 10], "c", True, "a: it is the simplest method, and none had a lower mean cost on validation."),
        ([8, 10, 8], "c", True, "c: it tied with a on validation, and tracking wins a tie"),
        ([8, 10, 8], "c", False, "If the world may change, take c, which did as well"),
    ],
)
def test_the_recommendation_gives_its_reason(means, tracks, is_ordered, words):
    index, noise = pd.MultiIndex.from_arrays([range(100)] * 3), np.random.default_rng(0).normal(size=(3, 100))
    rows = zip("abc", means, noise - noise.mean(1, keepdims=True))
    contenders = [
        Contender(name, (ord(name),), pd.Series(mean + own, index), name in tracks) for name, mean, own in rows
    ]
    assert words in recommend(contenders, Criterion(), is_ordered).why


def test_a_score_counts_no_spread_below_a_twentieth_of_the_usual_one():
    cost, mean = np.array([3.0, np.nan, 2.0, 9.0]), np.ones(4)
    scores = Scores.of(cost, mean, np.array([2.0, 1.0, 0.0, 4.0]), np.arange(4.0))
    assert (scores.least_spread, list(scores.values), list(scores.radii)) == (0.1, [1, 10, 2], [0, 2, 3])
    assert Scores.of(cost, mean, np.zeros(4)).least_spread == pytest.approx(11 / 3)  # the mean error
    assert Scores.of(mean, mean, np.zeros(4)).least_spread == Scores.of(np.nan * mean, mean, mean).least_spread == 1


def test_a_policy_refuses_a_negative_delay():
    with pytest.raises(gd.InputError, match="delay"):
        gd.Policy(PROBLEM, None, gd.Nominal(), delay=-1)


def test_the_table_of_contenders_says_which_were_beaten():
    index, noise = pd.MultiIndex.from_arrays([range(50)] * 3), np.random.default_rng(0).normal(size=(2, 50))
    contenders = [Contender(name, (1,), pd.Series(mean + own, index)) for name, mean, own in zip("ab", (9, 5), noise)]
    assert list(recommend(contenders, Criterion()).table["beaten"]) == ["yes", "no"]
