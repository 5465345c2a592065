"""Playing a policy with its own stock, against a simulation by hand; and the promises beside an order."""

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.apps.inventory.orders.policy import Moment, OrderBlend, chosen_policy, play
from gdro_dist.apps.inventory.orders.promises import OrderRisk, Promises
from gdro_dist.apps.inventory.orders.rule import OrderRule

RNG, SERIES = np.random.default_rng(0), 40
RULE = OrderRule(gd.Replenishment(5, 1, lead_time=2), "w2", torch.ones(SERIES, dtype=torch.bool), 0, True)
DEMAND = RNG.poisson(6, (42, SERIES)).astype(float)


def moments(believed):
    """The model believes in this rate. The simple rules know nothing useful."""
    cloud, simple = torch.from_numpy(RNG.poisson(believed, (64, 3 * SERIES)).astype(float)), torch.ones(5, SERIES)
    return [Moment(cloud, simple, simple[0], torch.from_numpy(DEMAND[n : n + 3].ravel())) for n in range(40)]


def test_the_costs_are_those_of_the_stock_that_it_carried():
    given = moments(6)
    played = play(RULE, OrderBlend(), given, True)
    arrivals, shelf, costs = [*given[0].cloud.mean(0).view(3, -1)[:2].numpy(), *played.orders.numpy()], 0, []
    for arrived, wanted in zip(arrivals, DEMAND):
        left = shelf + arrived - wanted
        shelf, costs = left.clip(0), [*costs, np.maximum(left, -5 * left)]
    np.testing.assert_allclose(played.costs, costs[2:])


@pytest.mark.parametrize("believed", [4.5, 8])
def test_calibration_corrects_a_model_in_either_direction(believed):
    given = moments(believed)
    plain, chosen = (play(RULE, policy, given, True) for policy in (OrderBlend(), chosen_policy(RULE, given)))
    assert chosen.total < 0.9 * plain.total and (chosen.orders.sum() > plain.orders.sum()) == (believed < 6)


def test_slow_sellers_get_their_own_correction_and_the_ceiling_covers():
    demand, cost = np.repeat([0.2, 9.0], 4000), RNG.exponential(3, 8000)
    risk = OrderRisk(np.full(8000, 0.02), np.ones(8000), np.ones(8000), demand, np.zeros(8000))
    found = Promises.fitted(risk, cost, RNG.random(8000) < np.where(demand < 1, 0.08, 0.02)).columns(risk)
    assert found["stockout_probability"][[0, -1]] == pytest.approx([0.08, 0.02], abs=0.01)
    assert found["cost_ceiling"][0] == pytest.approx(3 * np.log(10), rel=0.05)


def test_an_overconfident_model_is_corrected_at_both_ends_but_ample_stock_stays_safe():
    stated, true, ones = np.repeat([0.002, 0.1, 0.5], 4000), np.repeat([0.05, 0.184, 0.334], 4000), np.ones(12000)
    risk = OrderRisk(stated, ones, ones, 0.5 * ones, 0 * ones)
    promises = Promises.fitted(risk, ones, RNG.random(12000) < true)
    np.testing.assert_allclose(promises.columns(risk)["stockout_probability"], true, atol=0.02)
    cloud = torch.from_numpy(RNG.poisson(6, (1, 256, 3 * SERIES)).astype(float))
    ample = promises.columns(RULE.risk(torch.full((SERIES,), 500.0), cloud))["stockout_probability"]
    given_up = promises.columns(RULE.risk(torch.zeros(SERIES), 0 * cloud))["stockout_probability"]
    assert ample.max() < 1e-3 and given_up == pytest.approx(0.05, abs=0.02)


def test_the_cover_rule_does_not_order_for_sales_that_are_already_lost():
    ten, rule = (
        Moment(torch.zeros(1, 3), torch.full((5, 1), 10.0), torch.zeros(1)),
        OrderBlend(cover=3.5, cover_share=1.0),
    )
    orders = [rule.blend(torch.zeros(1), torch.tensor([[held], [0], [0]]), ten).item() for held in (0.0, 20.0, 30.0)]
    assert orders == [15, 15, 5]
