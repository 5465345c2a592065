"""The inner problems of the adversaries that move scenarios or reweight them, each against a general solver."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from gdro_dist.adversaries.fixed_points import WorstGroup
from gdro_dist.adversaries.knapsack import best_choice, step_length
from gdro_dist.adversaries.move_bounds import MoveBounds
from gdro_dist.adversaries.tilt import TiltBall, kl_divergence
from gdro_dist.generators.draws import Units
from gdro_dist.problems.support import Support


def uniform(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).random(shape))


@pytest.mark.parametrize("budget", [0.05, 0.3, 5.0])
def test_the_knapsack_reaches_the_linear_programs_gain(budget):
    gains, costs, weights = uniform(0, 2, 4, 6), uniform(1, 2, 4, 6), uniform(2, 2, 6).softmax(1)
    gains[:, 0] = costs[:, 0] = 0
    choice = best_choice(gains, costs, weights, torch.full((2,), budget, dtype=torch.float64))
    for row in range(2):
        shares = torch.nn.functional.one_hot(choice.options[row], 4).T.double()
        shares[:, choice.split[row]] *= 1 - choice.share[row]
        shares[choice.upgrades[row, choice.split[row]], choice.split[row]] += choice.share[row]
        gain, cost = ((table[row] * weights[row]).flatten().numpy() for table in (gains, costs))
        best = linprog(-gain, cost[None], [budget], np.tile(np.eye(6), 4), np.ones(6))
        assert gain @ shares.flatten().numpy() == pytest.approx(-best.fun)
        assert cost @ shares.flatten().numpy() <= budget + 1e-12


@pytest.mark.parametrize("budget", [0.01, 0.5, 20.0])
def test_the_step_length_is_the_first_that_spends_the_budget(budget):
    heights, squares, weights = uniform(3, 1, 4, 6), uniform(4, 1, 4, 6), uniform(5, 1, 6).softmax(1)
    length = float(step_length(heights, squares / 2, squares, weights, torch.tensor([budget])))

    def spent(t):
        return t**2 * (squares.gather(1, (heights + t * squares / 2).argmax(1, keepdim=True)) * weights).sum()

    assert spent(length * (1 - 1e-6)) < budget <= spent(length * (1 + 1e-6))


def room_of(norm, power, has_rows, units):
    points = uniform(6, 1, 3, 3)
    rows = (torch.tensor([[[1.0, 2.0, 0.5]]]).double(), torch.full((1, 1, 1), 4.0).double()) if has_rows else ()
    support = Support(torch.full((1, 1, 3), -1.0).double(), torch.full((1, 1, 3), 2.0).double(), *rows)
    return MoveBounds.around(points, units, support, torch.tensor([0.5]).double(), norm, power)


TURN = torch.tensor([[[1.0, 0.3, 0.0], [0.3, 1.0, 0.0], [0.0, 0.0, 1.0]]]).double()
SCALE = torch.tensor([[[1.0, 2.0, 0.5]]]).double()


@pytest.mark.parametrize("units", [Units(), Units(SCALE), Units(SCALE, TURN, TURN.inverse())])
@pytest.mark.parametrize("has_rows", [False, True])
@pytest.mark.parametrize(("norm", "power"), [(2, 2), (2, 1), (1, 1), (np.inf, 1)])
def test_the_best_move_for_a_linear_loss_is_cvxpys(norm, power, has_rows, units):
    room, slopes = room_of(norm, power, has_rows, units), 4 * uniform(7, 1, 3, 2, 3) - 1.5
    price, longest = (torch.full((1, 1, 1, 1), value).double() for value in (0.8, 30.0))
    moves = room.held(room.best_moves(slopes, price, longest))
    move, shape = cp.Variable((6, 3)), units.displacement(torch.eye(3)[None].double())[0].numpy()
    outcome = room.points[0].repeat_interleave(2, 0).numpy() + move @ shape
    limits = [outcome >= -1, outcome <= 2] + [outcome @ [1, 2, 0.5] <= 4] * has_rows
    gain = cp.sum(cp.multiply(slopes.view(6, 3).numpy(), move)) - 0.8 * cp.sum(cp.norm(move, norm, axis=1) ** power)
    best = cp.Problem(cp.Maximize(gain), limits).solve()
    reached = float((slopes * moves).sum() - 0.8 * room.costs(moves).sum())
    assert best * (0.97 if (norm, power) == (2, 1) else 0.999) <= reached <= best + 1e-6


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_the_steepest_move_gains_the_dual_norm_where_it_is_not_blocked(norm, dual):
    points, support = torch.tensor([[[0.0, 1.0, 1.0]]]), Support(torch.zeros(1, 1, 3), None)
    room = MoveBounds.around(points, Units(), support, torch.tensor([4.0]), norm, 2)
    slopes = torch.tensor([[[[-9.0, 3.0, -4.0]]]])
    assert float((room.steepest(slopes) * slopes).sum()) == pytest.approx(np.linalg.norm([3, 4], dual))
    assert float(room.size) == 2


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("radius", [1e-3, 0.2, 9.0])
def test_the_tilt_is_the_worst_law_in_the_kl_ball(groups, radius):
    losses, nominal, radii = 50 * uniform(8, 1, 12), uniform(9, 1, 12).softmax(1), torch.tensor([radius]).double()
    law, member = cp.Variable(12), np.repeat(np.eye(groups), 12 // groups, 1)
    limits = [member @ law == member @ nominal[0].numpy(), cp.sum(cp.rel_entr(law, nominal[0].numpy())) <= radius]
    best = cp.Problem(cp.Maximize(losses[0].numpy() @ law), limits).solve()
    worst = TiltBall(groups).worst(losses, nominal, radii)
    assert float((worst * losses).sum()) == pytest.approx(best, rel=1e-5)
    assert kl_divergence(worst, nominal) <= radius


@pytest.mark.parametrize("groups", [1, 3])
def test_the_surrogate_bounds_the_worst_case_and_closes_in_on_it(groups):
    losses, nominal, radius = 50 * uniform(8, 1, 12), uniform(9, 1, 12).softmax(1), torch.tensor([0.2]).double()
    ball, worst = TiltBall(groups), TiltBall(groups).worst(losses, nominal, radius)
    exact = float((worst * losses).sum())
    assert float(ball.surrogate(losses, nominal, radius)[0]) == pytest.approx(exact)
    ball.log_beta += 1.5
    bounds = [ball.surrogate(losses.requires_grad_(), nominal, radius)[0] for _ in range(8)]
    assert bounds[0] > exact + 0.1 and bounds[-1].item() == pytest.approx(exact)
    assert torch.autograd.grad(bounds[-1], losses)[0].numpy() == pytest.approx(worst.numpy(), abs=1e-5)
    assert torch.equal(ball.pulled_in(worst, nominal, 2 * radius), worst)
    assert ball.pulled_in(worst, nominal, radius / 2).numpy() == pytest.approx((worst + nominal).numpy() / 2, abs=1e-5)


def test_the_worst_of_several_laws_is_taken_whole():
    nominal = torch.tensor([[0.4, 0.1, 0.4, 0.1]])
    worst = WorstGroup(2).worst(torch.tensor([[1.0, 9.0, 3.0, 3.0]]), nominal, None)
    assert worst.tolist() == [pytest.approx([0, 0, 0.8, 0.2])]
