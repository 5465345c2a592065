"""The parts of a calibration, each against a plain calculation."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gdro_dist as gd
from gdro_dist.calibration import keys, ladder, routine
from gdro_dist.calibration.ceilings import AdaptiveCeiling, Scores
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.clock import Clock, given_times, overlap_of
from gdro_dist.calibration.criterion import Criterion, Range
from gdro_dist.calibration.fingerprint import changed_part
from gdro_dist.calibration.health import DriftAlarm
from gdro_dist.calibration.risk import SCORES, Undercoverage, risk_of
from gdro_dist.calibration.rules import Budget, OwnRule, Rule
from gdro_dist.calibration.tracking import Tracker, standardised
from gdro_dist.calibration.trials import Trial
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.solver.batch import make_batch


@pytest.mark.parametrize("delay", [0, 2])
def test_each_decision_sees_just_the_outcomes_that_were_known(delay):
    rng, seen = np.random.default_rng(delay), []
    decided = np.sort(rng.integers(12, size=30))
    known, times = decided + rng.integers(5, size=30), np.unique(decided)
    views = Clock.of(decided, known, delay).replay(lambda _: set(seen), lambda row, _: seen.append(row))
    periods = np.searchsorted(times, decided)
    assert views == [set(np.flatnonzero((known <= now) & (periods + delay < p))) for now, p in zip(decided, periods)]
    assert sorted(seen) == list(range(30)) and Clock.in_turn(20, delay).lag == delay
    assert Clock.of(np.repeat(np.arange(20), 3), None, delay).lag == 3 * delay + 2


@pytest.mark.parametrize(("width", "step", "overlap"), [(6, 1, 5), (6, 2, 2), (6, 3, 1), (6, 6, 0), (1, 1, 0)])
def test_rolling_windows_are_recognised(width, step, overlap):
    series = np.random.default_rng(0).normal(size=200)
    windows = np.lib.stride_tricks.sliding_window_view(series, width)[::step]
    assert overlap_of(windows) == overlap and overlap_of(0 * windows) == overlap_of(windows[:4]) == 0


@pytest.mark.parametrize("times", [[1, 2], [1, np.nan, 3], ["a", "b", "c"], 3])
def test_times_that_are_not_one_for_each_context_are_refused(times):
    with pytest.raises(gd.InputError, match="for each of 3 contexts"):
        given_times(times, "known", 3)


def test_a_conformal_ceiling_is_the_right_order_statistic_of_its_own_group():
    cost, radii = np.append(np.arange(19.0), 100 + np.arange(19.0)), np.repeat([0.0, 4.0], 19)
    scores = Scores.of(np.append(2 * cost + 5, np.nan), np.full(39, 5.0), np.full(39, 2.0), np.append(radii, 0))
    assert scores.values.tolist() == cost.tolist() and scores.least_spread == 0.1
    ceilings = scores.ceiling(np.ones(3), np.array([3.0, 3.0, 0.0]), 0.9, np.array([1.9, 2.1, 0]))
    assert ceilings == pytest.approx([1 + 3 * 17, 1 + 3 * 117, 1 + 0.1 * 17])
    assert scores.groups(0.95)[0] == []  # each group would be too small for this level
    with pytest.warns(gd.Notice, match="needs 99 validation outcomes"):
        assert scores.ceiling(np.ones(1), np.ones(1), 0.99) == np.inf
    assert Scores.of(np.array([1.0, 7.0]), np.full(2, 3.0), np.zeros(2)).least_spread == 3
    assert len(Scores(np.zeros(400), 1.0, np.arange(400.0)).groups(0.9)[1]) == 4


@pytest.mark.parametrize("lag", [0, 3])
def test_an_adaptive_ceiling_rises_with_a_miss_and_falls_with_a_hit(lag):
    past = np.linspace(0, 10, 200)
    ceiling = AdaptiveCeiling.after(Scores(past, 0.5), 0.8, lag)
    window, correction = list(past[-120:]), 0.0
    for cost in (100.0, 0.0, np.nan, 3.0, *[0.0] * 25, *[100.0] * 6):
        promise = ceiling.promise(2.0, 0.1, 0.0)
        assert promise.ceiling == pytest.approx(2 + 0.5 * (sorted(window)[96] + max(correction, 0)), rel=0.01)
        ceiling.learn(promise, cost)
        if cost == cost:
            window = [*window[1:], (cost - 2) / 0.5]
            step = 0.15 * stats.iqr(window, rng=(10, 90)) / (1 + lag)
            correction = max(correction + step * ((cost > promise.ceiling) - 0.2), -3 * step)


def test_a_ceiling_keeps_its_long_run_rate_while_the_costs_keep_rising():
    costs, ones = np.random.default_rng(0).normal(size=3000) + np.arange(3000) / 30, np.ones(3000)
    ceilings = AdaptiveCeiling(0.9).replay(costs, ones, ones, ones, Clock.in_turn(3000))
    assert (costs <= ceilings).mean() == pytest.approx(0.9, abs=0.01)


def test_a_model_that_is_suddenly_sure_keeps_a_twentieth_of_its_first_spread():
    ceiling = AdaptiveCeiling(0.9)
    ceiling.learn(ceiling.promise(5.0, 2.0, 0.0), 6.0)
    assert ceiling.promise(0.0, 0.0, 0.0).unit == pytest.approx(0.1)


@pytest.mark.parametrize(("error", "cause"), [([4, 4], "above"), ([-4, -4], "below"), ([4, -4], "further from")])
def test_the_alarm_names_its_cause_and_ends_after_sixty_outcomes(error, cause):
    rng, alarm = np.random.default_rng(0), DriftAlarm()
    alarm.remember(rng.normal(size=(99, 2)))
    alarm.watch(np.array(error, float))
    assert alarm.sums[:, 0] == pytest.approx([0.2 * 0.01**-0.8, 0.5 * 0.01**-0.5]) and not alarm.is_raised
    while not alarm.is_raised and alarm.since < 10:
        alarm.watch((1 + alarm.since) * np.array(error, float))
    assert cause in alarm.cause and not alarm.sums.any()
    raised = [alarm.watch(rng.normal(size=2)) or alarm.is_raised for _ in range(61)]
    assert raised == [True] * 59 + [False] * 2


def test_the_tracker_keeps_exponential_averages_and_scores_them_by_pinball_loss():
    tracker, quantiles = Tracker(), torch.linspace(-2, 2, 32).double()[:, None].expand(-1, 3)
    levels, halves = (np.arange(32)[:, None] + 0.5) / 32, np.array([3, 10, 40] * 2)[:, None]
    mean, variance, scores = np.zeros((6, 3)), np.ones((6, 3)), np.zeros(7)
    for error in ([1.0, 2.0, np.nan], [3.0, -1.0, 0.5], [2.0, 2.0, 2.0], [np.nan] * 3):
        tracker.learn(quantiles, torch.tensor(error).double(), candidates := tracker.forecast(3)[1])
        assert candidates[1:].numpy() == pytest.approx(np.stack([mean, variance**0.5], 1))
        if (seen := np.isfinite(error)).any():
            misses = (np.array(error) - (candidates[:, :1] + candidates[:, 1:] * quantiles).numpy())[..., seen]
            scores = 0.5 ** (1 / 20) * scores + np.maximum(levels * misses, (levels - 1) * misses).mean((1, 2))
            changes = np.stack([error - mean, (error - mean) ** 2 - variance])
            changes[:, 3:] = np.nanmean(changes[:, 3:], 2, keepdims=True)
            mean = mean + (1 - 0.5 ** (1 / halves)) * np.nan_to_num(changes[0])
            variance = variance + (1 - 0.5 ** (0.5 / halves)) * np.nan_to_num(changes[1])
        assert tracker.scores.numpy() == pytest.approx(scores)


def test_an_outlier_counts_as_six_spreads_and_a_correction_must_lead_by_a_fiftieth():
    wild, tame = Tracker(), Tracker()
    for tracker, error in ((wild, [1e6, -1e6]), (tame, [6.0, -6.0])):
        tracker.learn(torch.zeros(32, 2), torch.tensor(error).double(), tracker.forecast(2)[1])
    assert all(map(torch.equal, vars(wild).values(), vars(tame).values()))
    for score, is_corrected in ((0.985, False), (0.975, True)):
        tame.scores = torch.tensor([1, score, 2, 2, 2, 2, 2])
        assert bool(tame.forecast(2)[0][0].any()) == is_corrected


def test_a_weighted_cloud_is_standardised_like_its_repeated_points():
    points, counts = torch.tensor([[[3.0], [1.0], [8.0]]]).double(), torch.tensor([1, 5, 2])
    weighted = from_scenarios(points, [0], 0, weights=counts[None] / 8)
    repeated = from_scenarios(cloud := points.repeat_interleave(counts, 1), [0], 0)
    for draws in (weighted, repeated):
        quantiles, error = standardised(draws, torch.tensor([[8.0]]))
        assert quantiles.flatten().numpy() == pytest.approx(
            np.repeat(np.sort(stats.zscore(cloud.flatten().numpy())), 4)
        )
        assert float(error) == pytest.approx(float(quantiles.max()))


def test_the_risk_scores():
    rng = np.random.default_rng(0)
    contexts, clouds, outcomes = (torch.tensor(rng.normal(size=shape)) for shape in ((50, 3), (50, 8, 2), (50, 2)))
    outcomes[0] = torch.nan
    score = Undercoverage.fitted([Undercoverage.example(from_scenarios(clouds, range(50), 0, contexts), outcomes)])
    shortfall = ((outcomes - clouds.mean(1)).mean(1) / clouds.std(1, correction=0).mean(1)).numpy()[1:]
    standard = stats.zscore(contexts[1:].numpy())
    ridge = np.vstack([standard, (0.05 * 49 + 3) ** 0.5 * np.eye(3)]), np.append(shortfall, np.zeros(3))
    assert score(None, contexts, clouds, None)[1:].numpy() == pytest.approx(
        standard @ np.linalg.lstsq(*ridge)[0], abs=1e-6
    )
    assert SCORES["spread"](None, None, clouds, None).numpy() == pytest.approx(clouds.numpy().var(1).sum(1) ** 0.5)
    summaries = np.stack([clouds.mean((1, 2)), clouds.numpy().std(1).mean(1)], 1)
    assert Undercoverage._features(torch.zeros(50, 65), clouds).numpy() == pytest.approx(summaries)


def test_rules_rise_between_their_anchors_and_keep_to_their_range():
    scores = np.array([0.0, 2.0, 3.0, 9.0])
    assert Rule(low=1, high=5, anchors=(2, 6)).radii(scores, (0, 1)).tolist() == [1, 1, 2, 5]
    assert Rule(low=1, high=5).radii(scores, (2, 2)).tolist() == [1, 1, 5, 5]
    assert Rule(low=1, high=5).radii(scores / 4).tolist() == [1, 3, 4, 5]
    own = OwnRule(function=lambda risk, a, b: a * risk + b, ranges={"a": (1, 3)}, parameters={"b": -1}, largest=9)
    assert own.radii(scores).tolist() == [0, 3, 5, 9]
    for kind, values in ((Rule, {"low": 2, "high": 1}), (Rule, {"low": 1, "high": 2, "anchors": (2, 1)})):
        pytest.raises(gd.InputError, kind.parse, values)
    for kind, values in ((Range, {"low": 0, "high": 1, "log": True}), (OwnRule, {"function": 3})):
        pytest.raises(gd.InputError, kind.parse, values)


def table_of(costs, criterion=None, **more):
    count = len(costs)
    return ValidationCosts(
        np.array([0, 1, 9.0]), costs, np.arange(count), np.arange(count), criterion or Criterion(), **more
    )


def test_trials_are_places_on_the_ladder_and_are_read_off_it_by_the_radius_root():
    table = table_of(np.array([[0, 10, 30.0]] * 5), Criterion(budgets=(100, 20), trials=4), search_budget=True)
    assert table.read(Rule(low=0, high=16, anchors=(0, 4))) == pytest.approx([0, 20, 10 + 10 * (8**0.5 - 1), 30, 30])
    point = {
        "rule": "linear",
        "low": 0.5,
        "rise": 0.5,
        "anchor": 0.25,
        "width": 1,
        "budget_low": 0.5,
        "budget_rise": 0.5,
    }
    assert table.candidate(point) == Candidate(Rule(low=1, high=4, anchors=(1, 4)), Budget(low=60, high=80))
    assert list(map(table.candidate, table.first_trials())) == [Candidate(r, Budget(low=100, high=100)) for r in (0, 9)]
    assert table_of(table.costs, Criterion(objective="cvar", cvar_level=0.6)).objective(np.arange(5.0)) == 3.5
    assert table.objective(np.array([1, np.nan])) == np.inf


def test_the_rule_that_is_fitted_to_a_rules_radii_is_that_rule():
    table, rule = table_of(np.zeros((101, 3))), Rule(low=0.5, high=6, anchors=(20, 70))
    fitted = table._fitted(np.sqrt(table.radii_under(rule)))
    assert (fitted.low, fitted.high, *fitted.anchors) == pytest.approx((0.5, 6, 20, 70))


@pytest.mark.parametrize(
    ("gain", "caution", "radius"), [(0.2, 1, 0), (1.5, 1, 1), (1.5, 4, 0), (0.4, 0, 1), (-1, 0, 0)]
)
def test_a_radius_must_beat_zero_by_its_share_of_the_noise(gain, caution, radius):
    noise = stats.zscore(np.random.default_rng(0).normal(size=100), ddof=1)
    table = table_of(np.stack([0 * noise, 10 * noise - gain, 9 + 0 * noise], 1), Criterion(caution=caution))
    assert table.choose([(Candidate(r), table.read(r)) for r in (1.0, 9.0)]).radius == radius


def test_coverage_takes_the_smallest_radius_whose_margin_passes_students_test():
    noise = stats.zscore(np.random.default_rng(0).normal(size=(9, 1)), ddof=1)
    table = table_of(3 * noise + np.ones(3), Criterion(objective="coverage"), promised=np.tile([0, 1, 3.0], (9, 1)))
    assert 0 <= table.covering().radius ** 0.5 - (1 + stats.t(8).ppf(0.9)) < 1 / 8
    excess = (0.24 * np.arange(10.0)[:, None] - [0, 1, 3])[None]
    assert (
        table_of(np.ones((10, 3)), promised=np.ones((10, 3)), excess=excess, levels=(0.8,)).covering().radius == 3.062
    )


def test_a_winner_that_cold_solves_do_not_bear_out_gives_way_to_zero():
    table = table_of(np.tile([5, 3, 9.0], (20, 1)))
    trials = [Trial(Candidate(1.0), 3, table.read(1.0))]
    calibrator = routine.Calibrator("KL", gd.KL(), [], 0, trials=trials)
    calibrator.table = table
    kept = calibrator.choice(np.repeat([4.0, np.nan], 10))
    assert (kept.candidate.radius, kept.costs.mean(), kept.is_met) == (1, 3.5, True)
    with pytest.warns(gd.Notice, match="no better than radius 0"):
        lost = calibrator.choice(np.full(20, 5.0))
    assert (lost.candidate.radius, lost.costs.mean()) == (0, 5) and routine.cross_validated_gain(table, trials) == 2
    assert np.isnan(routine.cross_validated_gain(table.take(np.arange(5)), trials))


def test_the_ladder_is_scaled_by_the_models_error_in_the_balls_units():
    draws, outcomes = from_scenarios(torch.tensor([[[0.0, 5], [4, 5]]]), [0], 0), torch.tensor([[8.0, 8]])
    measured = [routine.error_and_variance([(draws, outcomes)], scale) for scale in (None, "spread", [4, 1], [[4, 0]])]
    assert measured == [(45, 4), (9, 1), (11.25, 0.25), (2.25, 0.25)]
    assert ladder.first_rungs(gd.W2(), None, (45, 4), 4, None) == [0, 0.0225, 0.225, 2.25, 22.5]
    assert ladder.first_rungs(gd.W1(), None, (4, 100), 2, None) == [0, 0.631, 10]


def test_a_key_is_the_same_however_it_is_written():
    assert keys.label_keys([7.0, 7.5]) == keys.label_keys(["7", "7.5"]) == ["=7", "=7.5"]
    assert keys.label_keys([("a", "2024-03-01")]) == keys.label_keys([("a", pd.Timestamp(2024, 3, 1))])
    pytest.raises(gd.InputError, keys.label_keys, [1, 1.0])


def test_a_frame_of_outcomes_may_leave_out_or_repeat_rows_and_leave_out_columns():
    contexts = pd.DataFrame({"x": [1, 2, 3]}, list("abc"))
    contexts, outcomes = keys.observed_part(contexts, pd.DataFrame({"v": [5, 6, 6]}, list("acc")), ["u", "v"])
    assert list(contexts.index) == list(outcomes.index) == ["a", "c"] and outcomes["u"].isna().all()


def test_the_alarms_sum_is_over_the_bets_from_every_starting_point():
    errors, alarm = np.random.default_rng(0).normal(size=8), DriftAlarm()
    for error in errors:
        alarm.watch(np.array([error]))
    ranks = np.array([np.mean(errors[: day + 1] >= errors[day]) for day in range(8)])
    for row, bet in enumerate((0.2, 0.5)):
        gains = bet * ranks ** (bet - 1)
        assert alarm.sums[row, 1] == pytest.approx(sum(gains[first:].prod() for first in range(8)))


def test_a_risk_score_must_be_finite_in_every_context():
    batch = make_batch(gd.Newsvendor(1, 1), from_scenarios(torch.ones(2, 3, 1), range(2), 0), torch.ones(2))
    for scores in ([1.0, np.nan], [1.0]):
        with pytest.raises(gd.InputError, match="one finite number per context"):
            risk_of(lambda *_, scores=scores: scores, batch)


@pytest.mark.parametrize(("level", "count", "sizes"), [(0.5, 29, [29]), (0.5, 30, [15, 15]), (0.95, 70, [30, 40])])
def test_each_group_of_radii_has_enough_scores_for_its_own_quantile(level, count, sizes):
    radii = np.arange(float(count))
    edges, groups = Scores(radii, 1.0, radii).groups(level)
    assert list(map(len, groups)) == sizes and edges == [sizes[0] - 0.5][: len(sizes) - 1]


def test_a_coordinate_that_the_model_holds_constant_has_no_error_in_spreads():
    draws = from_scenarios(torch.tensor([[[-2.0, 5.0], [2.0, 5.0]]]), [0], 0)
    outcomes = torch.tensor([[[4.0, 9.0], [0.0, 1.0]]])  # two of them, for the one context
    assert routine.error_and_variance([(draws, outcomes)], "spread") == pytest.approx((2, 1))
    assert routine.error_and_variance([(draws, outcomes)]) == pytest.approx((24, 4))


def test_a_model_that_repeats_itself_in_one_context_alone_is_compared_by_its_law():
    def measure():
        return {"steady": {"model": torch.ones(1, 64, 1)}, "noisy": {"model": torch.randn(1, 64, 1)}}

    torch.manual_seed(0)
    assert changed_part(measure(), measure) is None
