"""A calibration reaches the best radius wherever it lies, and leaves out what it cannot judge."""

import numpy as np
import pytest

import gdro_dist as gd

COUNT = 40


def calibrated(loss=None, outcomes=None, **settings):
    """The model is nearly sure of 30."""
    outcomes = 30 + np.linspace(-1, 1, COUNT)[:, None] if outcomes is None else outcomes
    contexts, model = (
        np.arange(COUNT)[:, None],
        lambda day, count: 30 + np.linspace(-1, 1, count)[:, None] * (40 + day[0]) / 600,
    )
    return gd.calibrate(loss or gd.Newsvendor(1, 1), model, contexts, outcomes, method=gd.W2(), **settings)


def test_the_ladder_grows_until_the_cost_turns():
    """With costs of 5 and 4, W2 orders √ρ / (2 √20) more. So the best radius is far beyond the model's error."""
    outcomes = 33 + np.linspace(-0.1, 0.1, COUNT)[:, None]
    found = calibrated(gd.Newsvendor(5, 4), outcomes, adaptive=False)
    assert found.radius**0.5 / (2 * 20**0.5) == pytest.approx(3, rel=0.15)
    assert found.curve["objective"].idxmin() < len(found.curve) - 1
    with pytest.warns(gd.Notice, match="still falls at its last radius, 9"):
        assert calibrated(gd.Newsvendor(5, 4), outcomes, adaptive=False, max_radius=9).radius <= 9


def test_the_ladder_covers_a_rules_range():
    found = calibrated(rule=lambda risk, level: level + 0 * risk, ranges={"level": (0, 5000)})
    assert found.curve["radius"].max() == 5000 and set(found.trials["rule"]) == {"fixed", "own"}
    assert "No rule beat a fixed radius" in repr(found)


@pytest.mark.parametrize(
    "rule",
    [lambda risk, top: top * risk / risk.max(), lambda risk, top: top * (risk > np.median(risk))],
)
def test_a_rule_that_reads_other_contexts_is_refused(rule):
    with pytest.raises(gd.InputError, match="reads their risks"):
        calibrated(rule=rule, ranges={"top": (0, 9)})


def test_a_context_whose_cost_is_not_finite_is_named_and_changes_no_choice():
    problem = gd.Problem(
        lambda w, y: (9 * (y - w).relu() + (w - y).relu() + 0 * y.log()).sum(1), gd.Box(0), convex=True
    )
    outcomes = 30 + np.linspace(-1, 1, COUNT)[:, None]
    broken, unknown = (np.where(np.arange(COUNT)[:, None] == 7, value, outcomes) for value in (-1, np.nan))
    with pytest.warns(gd.Notice, match="left out: 7"):
        radius = calibrated(problem, broken, adaptive=False).radius
    assert 0 < radius == pytest.approx(calibrated(problem, unknown, adaptive=False).radius, rel=0.3)
