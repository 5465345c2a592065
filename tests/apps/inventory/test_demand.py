import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from gdro_dist.apps.inventory.kinds import DemandGenerator
from gdro_dist.apps.inventory.sales.reading import read_sales
from gdro_dist.apps.inventory.windows import time_splits
from gdro_dist.generators.sampler import draw
from gdro_dist.kinds.recipe import Recipe


def fitted_draws(values):
    sales = read_sales(
        pd.DataFrame(values, pd.date_range("2022-01-03", periods=len(values), name="date")).add_prefix("p")
    )
    train, validation, test = time_splits(sales, 28, (len(values) - 28 - 70, 56, 14), calendar=True)
    pairs = [(split.contexts, split.outcomes) for split in (train, validation)]
    recipe = Recipe(DemandGenerator(kind="demand", epochs=15), 0, *pairs, sales.products)
    return draw(recipe.restore(recipe.fit(), "test"), test.contexts, test.ids, 0, 2048, "sobol").scenarios, test.ids


def test_learns_weekday_quantiles_and_dependence_in_any_unit():
    rng, days = np.random.default_rng(0), np.arange(700)
    means = np.where(days % 7 == 5, 2.0, 1.0)[:, None] * [10, 100, 1000, 50]
    values = means * (1 + 0.15 * (0.8 * rng.normal(size=(700, 1)) + 0.6 * rng.normal(size=(700, 4))))
    scenarios, ids = fitted_draws(values)
    errors = np.abs(scenarios.quantile(0.9, 1).numpy() / (means[ids] * (1 + 0.15 * stats.norm.ppf(0.9))) - 1)
    assert errors.mean() < 0.06 and errors.max() < 0.2
    assert float(torch.corrcoef(scenarios[0].T)[0, 1]) == pytest.approx(0.64, abs=0.15)
    np.testing.assert_allclose(fitted_draws(values * 1024)[0] / 1024, scenarios, rtol=1e-3)


def test_intermittent_series_closed_days_and_a_short_history():
    values = np.random.default_rng(0).poisson([0.2, 20, 20, 0], (160, 4))
    values[np.arange(160) % 7 == 6] = 0
    values[140] = 0
    scenarios, ids = fitted_draws(values)
    orders, sunday = scenarios.quantile(0.9, 1), np.array(ids) % 7 == 6
    assert scenarios.min() >= 0 and orders[:, 0].max() < 2 and orders[:, 3].max() < 0.5
    assert orders[sunday, 1].max() < 2
    errors = (orders[~sunday, 1] / stats.poisson.ppf(0.9, 20) - 1).abs()  # from only 62 training days
    assert errors.mean() < 0.15 and errors.max() < 0.45
