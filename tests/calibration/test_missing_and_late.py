"""Outcomes that are missing in part, and the many ways in which a table says when a row was decided and known."""

import numpy as np
import pandas as pd
import pytest

import gdro_dist as gd

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
PROBLEM, RNG = gd.Newsvendor(9, 1), np.random.default_rng(0)
CLOUDS, OUTCOMES = 20 + RNG.normal(size=(30, 16, 2)), 22 + 3 * RNG.normal(size=(30, 2))
DAYS = pd.date_range("2024-03-01", periods=30)
LATER = DAYS + pd.Timedelta(days=3)


def test_a_context_with_a_missing_part_is_left_out_of_a_calibration():
    holed, kept = OUTCOMES.copy(), np.arange(30) % 3 > 0
    holed[~kept, 1] = np.nan
    settings = {"method": gd.W2(), "max_radius": 50.0}
    chosen = gd.calibrate(PROBLEM, CLOUDS, None, holed, **settings)
    without = gd.calibrate(PROBLEM, CLOUDS[kept], None, OUTCOMES[kept], **settings)
    pd.testing.assert_frame_equal(chosen.curve, without.curve)
    assert chosen.radius == without.radius > 0 and len(chosen.scores.values) == 20
    holed[2:, 0] = np.nan
    with pytest.raises(gd.InputError, match="at least 2 contexts"):
        gd.calibrate(PROBLEM, CLOUDS, None, holed, **settings)


@pytest.mark.parametrize("outcomes", [OUTCOMES[1:], OUTCOMES * np.nan, np.where(OUTCOMES > 25, np.inf, OUTCOMES), []])
def test_outcomes_that_cannot_be_used_are_refused(outcomes):
    with pytest.raises(gd.InputError, match="row for each"):
        gd.backtest(PROBLEM, CLOUDS, None, outcomes, method=gd.Nominal())


def played(contexts, outcomes=OUTCOMES, **times):
    past = gd.backtest(
        PROBLEM, lambda context, n: np.resize(CLOUDS[0], (n, 2)), contexts, outcomes, method=gd.Nominal(), **times
    )
    return past.cost.tolist()


def frame(index=None, **columns):
    return pd.DataFrame({"x": np.arange(30.0), **columns}, index)


@pytest.mark.parametrize(
    ("contexts", "times"),
    [
        (frame(cutoff=DAYS, date=LATER), {}),
        (frame(issued=DAYS, delivery=LATER), {}),
        (frame(pd.MultiIndex.from_arrays([LATER, DAYS])), {}),
        (frame(LATER), {"decided": DAYS}),
        (frame(DAYS), {"known": LATER}),
        (frame(asked=DAYS, told=LATER), {"decided": "asked", "known": "told"}),
        (frame(), {"decided": np.arange(30) * 2, "known": np.arange(30) * 2 + 5}),
    ],
)
def test_an_outcome_that_comes_three_days_after_its_decision_is_a_delay_of_two(contexts, times):
    assert played(contexts, **times) == played(frame(), delay=2) != played(frame())


def test_dates_and_numbers_are_not_compared():
    with pytest.raises(gd.InputError, match="both be dates, or both numbers"):
        played(frame(DAYS), known=np.arange(30))


def test_a_column_of_dates_gives_the_order_only_by_its_name():
    order = np.random.default_rng(1).permutation(30)
    assert played(frame(ds=DAYS[order]), OUTCOMES[order]) == played(frame())
    assert played(frame(born=DAYS[order])) == played(frame())


@pytest.mark.parametrize(("name", "labels"), [("context", np.arange(30) + 100), ("day", DAYS)])
def test_outcomes_may_name_their_context_in_a_column(name, labels):
    table = pd.DataFrame(OUTCOMES).assign(**{name: labels})
    assert played(frame(labels), table[::-1]) == played(frame())


def test_a_decision_that_is_made_again_is_the_one_that_is_costed_until_its_outcome_begins_to_come():
    policy = gd.Policy(PROBLEM, None, gd.Nominal())
    policy.decide(CLOUDS[:1], keys=["day"])
    orders = policy.decide(CLOUDS[1:2], keys=["day"], revise=True).decision
    policy.observe(CLOUDS[1:2], [[0.0, np.nan]], keys=["day"])
    policy.observe(CLOUDS[1:2], [[np.nan, 0.0]], keys=["day"])
    policy.decide(CLOUDS[1:2], keys=["day"])
    assert policy.health().cost == pytest.approx(orders.sum().item())
    assert repr(policy) == (
        "Policy: Nominal, which does not track the model's errors, with a 90% ceiling. "
        "It has observed 1 outcomes, and waits for 0."
    )


def test_a_context_without_a_key_is_known_by_its_own_values_and_may_come_again():
    policy = gd.Policy(PROBLEM, None, gd.W2(2.0), level=0.8)
    for _ in range(2):
        policy.decide(CLOUDS[:3])
        policy.observe(CLOUDS[1:2], OUTCOMES[1:2])
    assert "W2 at radius 2.0" in repr(policy) and repr(policy).endswith("observed 2 outcomes, and waits for 2.")


def test_health_is_over_the_last_sixty_outcomes():
    policy, outcomes = gd.Policy(PROBLEM, None, gd.Nominal()), np.arange(140.0).reshape(70, 2)
    policy.observe(np.zeros((70, 4, 2)), outcomes, keys=range(70))
    assert (policy.health().outcomes, policy.health().cost) == (60, pytest.approx(9 * outcomes[10:].sum(1).mean()))


def test_a_backtest_says_how_often_its_ceiling_held():
    past = gd.backtest(PROBLEM, CLOUDS, None, OUTCOMES, method=gd.Nominal(), ceiling=0.8, track=False)
    share = np.mean(past.cost.numpy() <= past.ceiling.numpy())
    assert share > 0.5 and repr(past) == (
        f"Backtest of 30 decisions, without tracking. The mean cost was {past.cost.mean():.4g}. "
        f"{share:.0%} of the costs stayed under their ceilings."
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_saved_policy_knows_its_model_in_any_unit(unit, tmp_path):
    def model(factor):
        return lambda context, n: factor * unit * np.resize(CLOUDS[0], (n, 2))

    policy = gd.Policy(PROBLEM, model(1), gd.Nominal())
    policy.observe(np.ones((1, 1), np.float32), unit * OUTCOMES[:1])
    policy.save(tmp_path / "policy")
    assert gd.Policy.load(tmp_path / "policy", PROBLEM, model(1 + 1e-5)).health().outcomes == 1
    with pytest.raises(gd.InputError, match="another model"):
        gd.Policy.load(tmp_path / "policy", PROBLEM, model(1.01))
    with pytest.raises(gd.InputError, match="another problem"):
        gd.Policy.load(tmp_path / "policy", gd.Newsvendor([9, 9, 9], 1), model(1))
