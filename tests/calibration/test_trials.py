"""Searches over other settings than the radius, and what is made of trials that failed or differ only by noise."""

import numpy as np
import pandas as pd
import pytest

import gdro_dist as gd
from gdro_dist.calibration.choice import Candidate, ValidationCosts
from gdro_dist.calibration.criterion import Criterion, Range
from gdro_dist.calibration.recommendation import Contender, recommend
from gdro_dist.calibration.routine import Calibrator, cross_validated_gain, winner
from gdro_dist.calibration.rules import OwnRule, Rule
from gdro_dist.calibration.trials import Trial, as_study, search
from gdro_dist.core.datasets import Split
from gdro_dist.experiments.spaces import Searched
from gdro_dist.experiments.studies import stages_of

COUNT = 40
NOISE = np.random.default_rng(0).normal(size=(3, COUNT))
NOISE = (NOISE - NOISE.mean(1, keepdims=True)) / NOISE.std(1, ddof=1, keepdims=True)


def table(searches_budget=False, own_rule=None, **criterion):
    costs, rows = 10.0 - np.arange(3) + np.zeros((COUNT, 1)), np.arange(COUNT)
    parts = np.array([0, 1, 9.0]), costs, rows, rows, Criterion(**criterion), searches_budget
    return ValidationCosts(*parts, own_rule=own_rule)


def tried(setting, costs):
    return Trial(Candidate(1.0, settings=(("key", setting),)), np.mean(costs), np.asarray(costs, float))


@pytest.mark.filterwarnings("ignore:The cost of W2 still falls")
def test_a_setting_that_wins_on_one_fold_alone_gains_nothing_there():
    steady, lucky = tried("steady", [8] * COUNT), tried("lucky", [0] * 8 + [9] * 32)
    trials = [Trial(steady.candidate, 0.0, None), Trial(Candidate(9.0), 9.5, np.full(COUNT, 9.5)), steady, lucky]
    assert winner(table(), trials) == lucky.candidate
    assert cross_validated_gain(table(), trials) == pytest.approx(10 - (8 + 4 * 9) / 5)
    calibrator = Calibrator("W2", gd.W2(), [], 0, trials=trials)
    calibrator.table = table()
    choice = calibrator.choice(np.append(3.0, np.full(COUNT - 1, np.nan)))
    assert choice.costs.tolist() == [3] + [0] * 7 + [9] * 32 and lucky.costs[0] == 0


def test_a_trial_with_one_broken_cost_is_never_chosen():
    broken = np.append(np.zeros(COUNT - 1), np.nan)
    assert table().choose([(Candidate(9.0), broken), (Candidate(1.0), np.full(COUNT, 9.0))]) == Candidate(1.0)


def test_a_search_keeps_to_its_ranges_and_starts_from_the_ladders_radius():
    space = {
        "methods.w2.radius": Range(low=0.5, high=4, log=True),
        "methods.w2.samples": Range(low=8, high=64, integer=True),
        "methods.kl.radius": [0.1, 0.2],
        "methods.w2.scale": [None, [1, 2]],
    }
    searched = Searched("w2", space, Candidate(9.0), table())
    asked = [dict(searched.candidate(point).settings) for point in searched.first_points()]
    assert [list(settings.values()) for settings in asked] == [[4, 36, 0.1, None], [4, 36, 0.2, [1, 2]]]


def test_a_study_records_how_each_trial_ended():
    points = np.random.default_rng(0).random((40, 2))
    trials = [Trial(Candidate(1.0), a, np.ones(4), point={"a": a, "b": b}) for a, b in points]
    trials += [Trial(Candidate(1.0), -1, None, error=error, point={"a": 0.5, "b": 0.5}) for error in ("no", None)]
    study = as_study(trials, dict.fromkeys("ab", Range(low=0, high=1)), ["mean_cost"])
    assert [trial.state.name for trial in study.trials[-3:]] == ["COMPLETE", "FAIL", "PRUNED"]
    assert (study.best_value, study.metric_names) == (points[:, 0].min(), ["mean_cost"])


@pytest.mark.parametrize("ends", [(2, 2), (0, 1), (-1, 1)])
def test_a_logarithmic_range_must_lie_above_zero(ends):
    with pytest.raises(gd.InputError, match="is empty, or is logarithmic"):
        Range.parse({"low": ends[0], "high": ends[1], "log": True})


def test_only_what_was_asked_for_is_searched():
    plain = [trial.candidate for trial in search(table(adaptive=False, budgets=(20, 100), trials=16), 0)]
    assert all(isinstance(candidate.radius, float) and candidate.budget is None for candidate in plain)
    rule = OwnRule(function=lambda risk, slope: slope * risk, ranges={"slope": (0, 1)})
    for validation, kind in ((table(trials=16), Rule), (table(own_rule=rule, adaptive=False, trials=16), OwnRule)):
        assert {type(trial.candidate.radius) for trial in search(validation, 0)} == {float, kind}


def test_a_rule_that_gives_one_context_no_radius_is_refused():
    with pytest.raises(gd.InputError, match="one number for each risk score"):
        OwnRule(function=lambda risk: np.where(risk > 1, np.nan, risk)).radii(np.arange(3.0))


def recommended(caution=1.0, **costs):
    contenders = [
        Contender(label, rank, pd.Series(values), False) for rank, (label, values) in enumerate(costs.items())
    ]
    return recommend(contenders, Criterion(caution=caution))


@pytest.mark.parametrize(("errors", "caution", "label"), [(1.5, 1.0, "rich"), (1.5, 2.0, "plain"), (0.1, 0.0, "plain")])
def test_the_simpler_method_stands_within_its_paired_noise(errors, caution, label):
    shared = 100 + 30 * NOISE[0]
    choice = recommended(caution, plain=shared + NOISE[1] + errors / COUNT**0.5, rich=shared)
    assert choice.label == label and choice.table["standard_error"].tolist() == pytest.approx([COUNT**-0.5, 0])


def test_a_method_with_a_broken_cost_is_not_recommended():
    choice = recommended(broken=np.append(NOISE[0, 1:], np.nan), sound=NOISE[1] + 5)
    assert choice.label == "sound" and choice.table["method"].tolist() == ["sound"]


def test_a_trial_reports_after_an_eighth_a_quarter_and_a_half_of_the_blocks():
    split = Split(range(48), None, None, blocks=[row // 3 for row in range(48)])
    stages = stages_of(split, 0).values()
    assert [len(set(stage.blocks)) for stage in stages] == [2, 2, 4, 8] == [len(stage) // 3 for stage in stages]
    assert sorted(row for stage in stages for row in stage.ids) == list(range(48))
