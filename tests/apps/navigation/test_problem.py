import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import gdro_dist as gd
from gdro_dist.apps.navigation.plans import retimed, under_way
from gdro_dist.apps.navigation.problem import Navigation
from gdro_dist.solver.minimise import best_responses

ENDS = torch.tensor([[0.0, 0.0, 4.8, 0.0]], dtype=torch.float64)
STEADY = torch.tensor([0.4, 0.0], dtype=torch.float64).expand(1, 12, 2)


def standing(*places):
    return torch.tensor(places, dtype=torch.float64).T[..., None].expand(-1, -1, 12).reshape(1, 1, -1)


def test_the_loss_is_the_appendixs_formula():
    rng = np.random.default_rng(0)
    plan, people = 0.3 + rng.normal(0, 0.2, (12, 2)), rng.normal(2, 1, (2, 5, 12))
    path, goal = plan.cumsum(0), np.array([4.8, 0])
    soft = -0.1 * logsumexp(-np.linalg.norm(path.T[:, None] - people, axis=0) / 0.1, 0)
    expected = (
        1.2 * np.square(path - goal).sum(1).mean()
        + 35 * np.square(path[-1] - goal).sum()
        + 0.05 * np.square(path - np.arange(1, 13)[:, None] / 12 * goal).sum(1).mean()
        + 0.15 * np.square(plan).sum(1).mean()
        + 0.75 * np.square(np.diff(plan, axis=0)).sum(1).mean()
        + 80 * np.square(np.logaddexp(0, (0.55 - soft) / 0.1)).mean()
    )
    found = Navigation().bind(ENDS).loss(torch.tensor(plan)[None], torch.tensor(people).reshape(1, 1, -1))
    assert float(found) == pytest.approx(expected, rel=1e-7)


def test_the_hard_score_stops_at_arrival():
    problem = Navigation().bind(ENDS)
    hit = problem.evaluate(STEADY, standing((2.0, 0.3)))
    assert float(hit["cost"]) == pytest.approx(100 + 20 + 12 + 4.8) and hit["collisions"] == hit["arrivals"] == 1
    onward = problem.evaluate(2 * STEADY, standing((8.0, 0.0)))
    assert onward["near_misses"] == 0 and float(onward["cost"]) == pytest.approx(6 + 4.8 + 0.2 * 2.6)
    assert float(problem.evaluate(0 * STEADY, standing((9.0, 9.0)))["cost"]) == pytest.approx(50 + 13 + 0.2 * 2.6)


@pytest.mark.parametrize("arrive_by", [8, 12])
@pytest.mark.parametrize("spread", [0.1, 0.5, 2.0])
def test_the_projection_that_makes_a_plan_arrive_matches_cvxpy(spread, arrive_by):
    wanted, plan = 0.3 + np.random.default_rng(0).normal(0, spread, (12, 2)), cp.Variable((12, 2))
    constraints = [cp.norm(plan, axis=1) <= 0.8, cp.norm(cp.sum(plan, axis=0) - np.array([4.8, 0])) <= 0.2]
    constraints += [plan[step] == 0 for step in range(arrive_by, 12)]
    cp.Problem(cp.Minimize(cp.sum_squares(plan - wanted)), constraints).solve()
    found = Navigation(arrive_by=arrive_by).bind(ENDS).project(torch.tensor(wanted)[None])
    np.testing.assert_allclose(found[0], plan.value, atol=5e-3)


def test_someone_who_reaches_the_goal_after_the_robot_changes_no_plan():
    problem, nobody = Navigation(arrive_by=8).bind(ENDS), standing((4.8, 9.0))
    latecomer = nobody.clone()
    latecomer[..., 12 + 8 :] = 0.0
    plan = problem.best_response(latecomer)
    torch.testing.assert_close(plan, problem.best_response(nobody))
    score = problem.evaluate(plan, latecomer)
    assert score["arrivals"] == 1 and score["near_misses"] == 0
    assert Navigation().bind(ENDS).loss(plan, latecomer) > problem.loss(plan, latecomer) + 100


def test_a_margin_widens_the_berth():
    problem, crowd = Navigation(detours=True, steps=200).bind(ENDS), standing((2.4, 0.05))
    reply = best_responses(problem, crowd)[0]
    nominal, wide = reply.decision, problem.with_margin(crowd, torch.tensor([0.4]), reply, None).decision
    near, far = (float(problem.evaluate(plan, crowd)["min_distance"]) for plan in (nominal, wide))
    assert 0.55 < near < far - 0.3 and wide.norm(dim=2).max() <= 0.8 + 1e-9


def replanned(future, bystanders=(), heeded=None, **settings):
    """The moves past someone who is predicted to stay where last seen, and really follows `future` [12, 2]."""
    problem = Navigation(detours=True, steps=120, arrive_by=8, replan=True, **settings)
    places = torch.tensor([*bystanders, (2.4, 3.0)], dtype=torch.float64)[:, None]
    contexts = torch.cat([ENDS, places.expand(-1, 8, -1).reshape(1, -1)], 1)
    outcomes = torch.cat([places[:-1].expand(-1, 12, -1), future[None]]).permute(2, 0, 1).reshape(1, -1)

    def decide(step):
        now = contexts if step.contexts is None else step.contexts
        people = now[0, 4:].view(-1, 8, 2)[:, -1].tolist()
        (heeded if heeded is not None else []).append(len(people))
        return gd.solve(step.problem, standing(*people), now, method=gd.Nominal())

    moves = problem.play_out(contexts, outcomes, decide).decision
    return moves[0], problem.bind(contexts).evaluate(moves, outcomes[:, None])


def at_the_goal_until(step):
    future = torch.tensor([2.4, 3.0], dtype=torch.float64).repeat(12, 1)
    future[2:step] = torch.tensor([4.8, 0.1])
    return future


@pytest.mark.parametrize(
    ("leaves", "give_up", "collisions", "arrivals"), [(9, None, 1, 1), (9, 20, 0, 1), (12, 20, 0, 0), (12, 1e4, 1, 1)]
)
def test_a_robot_waits_for_an_occupied_goal_and_gives_up_at_its_price(leaves, give_up, collisions, arrivals):
    moves, score = replanned(at_the_goal_until(leaves), give_up=give_up)
    assert (score["collisions"], score["arrivals"]) == (collisions, arrivals)
    assert moves.norm(dim=1).max() <= 0.8 + 1e-9


def test_with_nobody_in_the_way_a_robot_that_may_wait_does_not():
    moves, score = replanned(at_the_goal_until(0), give_up=20)
    assert score["arrivals"] == 1 and not moves[8:].any()


def test_a_robot_that_heeds_one_person_heeds_the_one_in_its_way():
    steps_in, heeded = at_the_goal_until(0), []
    steps_in[2:] = torch.tensor([3.9, 0.05])
    score = replanned(steps_in, [(-1.0, 0.0), (0.5, 1.5), (9.0, 9.0)], heeded, nearest=1)[1]
    assert heeded == [4] + [1] * 7 and score["collisions"] == 0


@pytest.mark.parametrize(("old", "new"), [(4, 8), (8, 3), (5, 12), (1, 1)])
def test_a_retimed_plan_walks_the_same_way(old, new):
    plan = np.pad(np.random.default_rng(0).normal(size=(old, 2)), ((0, 12 - old), (0, 0)))
    places, times = np.vstack([[0, 0], plan.cumsum(0)]), np.arange(1, 13).clip(max=new) * old / new
    found = retimed(torch.tensor(plan)[None], torch.tensor([new]))
    expected = np.stack([np.interp(times, np.arange(13), axis) for axis in places.T], 1)
    np.testing.assert_allclose(found[0].cumsum(0), expected, atol=1e-5)
    assert under_way(found).sum() == new


def test_replanning_sees_the_present_and_not_the_future():
    stays = torch.tensor([2.4, 3.0], dtype=torch.float64).repeat(12, 1)
    steps_in = torch.cat([stays[:2], torch.tensor([[3.9, 0.05]]).expand(10, -1)])
    (straight, _), (swerving, score) = replanned(stays), replanned(steps_in)
    assert torch.equal(straight[:3], swerving[:3]) and not torch.allclose(straight[3], swerving[3], atol=1e-3)
    assert score["arrivals"] == 1 and score["collisions"] == 0
    assert Navigation(arrive_by=8).bind(ENDS).evaluate(straight[None], steps_in.T.reshape(1, 1, -1))["collisions"] == 1


@pytest.mark.parametrize("arrive_by", [None, 8])
def test_the_gradients_match_finite_differences(arrive_by):
    rng = np.random.default_rng(1)
    plan, people = 0.3 + rng.normal(0, 0.2, (1, 12, 2)), rng.normal(1.5, 0.8, (1, 2, 72))
    inputs = [torch.tensor(each, requires_grad=True) for each in (plan, people)]
    assert torch.autograd.gradcheck(Navigation(arrive_by=arrive_by).bind(ENDS).loss, inputs, atol=1e-4)
