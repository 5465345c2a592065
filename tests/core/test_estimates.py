import numpy as np
import pytest

from benchmarks.intervals import DESIGNS, false_alarms
from gdro_dist.core.estimates import mean_interval


@pytest.mark.parametrize("count", [2, 4, 8])
def test_intervals_cover_the_truth_with_few_blocks(count):
    rng, blocks = np.random.default_rng(count), np.repeat(np.arange(count), 7)
    draws = (rng.normal(size=count)[blocks] + 0.3 * rng.normal(size=len(blocks)) for _ in range(150))
    covered = [low <= 0 <= high for low, high in (mean_interval(values, blocks) for values in draws)]
    assert 0.88 <= np.mean(covered) < 1


def test_one_block_gives_no_interval():
    assert np.isnan(mean_interval(np.arange(5.0), np.zeros(5))).all()


@pytest.mark.parametrize("design", DESIGNS)
def test_no_design_finds_a_difference_where_there_is_none(design):
    assert 0.005 <= false_alarms(design, 400) <= 0.075


def test_an_interval_still_finds_a_real_difference():
    values, days, seeds = 1 + np.random.default_rng(0).normal(size=192), np.tile(np.arange(64), 3), np.arange(192) // 64
    low, high = mean_interval(values, days, seeds, is_ordered=True)
    assert 0.3 < low < 1 < high < 1.7
