"""The adversaries that move scenarios, against closed forms."""

import math

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.adversaries import balls
from gdro_dist.adversaries.ascent import onto_edge
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.gradient_ascent import GradientAscent
from gdro_dist.adversaries.growth import is_infinite
from gdro_dist.adversaries.wasserstein import WassersteinOracle
from gdro_dist.core.support import Support
from gdro_dist.generators.draws import from_scenarios
from gdro_dist.generators.sampler import draw

CLOUD = torch.tensor(np.random.default_rng(0).normal(size=(1, 24, 2)))
DRAWS, DECISION, RADIUS = (
    from_scenarios(CLOUD, [0], 0),
    torch.tensor([[3.0, 4.0]]).double(),
    torch.tensor([0.25]).double(),
)
FREE = Support(None, None)
ROOT_MEAN_SQUARE = float((CLOUD - DECISION).square().sum(2).mean().sqrt())
# Each loss with its worst mean over W₂² ≤ 0.25. The hinge sends the share 1/400 of a point mass at 0 out to 10.
CLOSED_FORMS = {
    "linear": (lambda w, y: y @ w, DRAWS, float((CLOUD @ DECISION.T).mean()) + 5 * 0.5),
    "square": (lambda w, y: (y - w).square().sum(1), DRAWS, (ROOT_MEAN_SQUARE + 0.5) ** 2),
    "concave": (lambda w, y: -(y - w).square().sum(1), DRAWS, -((ROOT_MEAN_SQUARE - 0.5) ** 2)),
    "hinge": (lambda w, y: (y @ w - 25).relu(), from_scenarios(0 * CLOUD, [0], 0), 25 / 400),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_free_adversary_finds_the_known_worst_case_from_inside_the_ball(name):
    loss, draws, worst = CLOSED_FORMS[name]
    adversary = WassersteinOracle.around(gd.Problem(loss), draws, RADIUS)
    nominal = float(loss(DECISION[0], draws.scenarios[0]).mean())
    harm = adversary.search(DECISION)
    assert 0.995 <= (float(harm.value) - nominal) / (worst - nominal) <= 1 + 1e-9
    assert float(harm.spread) == pytest.approx(worst - nominal, rel=0.01)
    whole = adversary.whole_scenarios(DECISION)
    assert draws.distance(whole, draws.scenarios) <= 0.25 + 1e-9
    assert name == "hinge" or float(loss(DECISION[0], whole[0]).mean()) == pytest.approx(worst, rel=0.01)


def test_the_gradient_is_that_of_the_worst_case():
    harm = WassersteinOracle.around(gd.Problem(lambda w, y: y @ w), DRAWS, RADIUS).search(DECISION)
    assert harm.gradient.numpy() == pytest.approx((CLOUD.mean(1) + 0.5 * DECISION / 5).numpy(), abs=5e-3)


@pytest.mark.parametrize(
    ("loss", "power", "expected"),
    [
        (lambda y: y.abs(), 1, False),
        (lambda y: y**2, 1, True),
        (lambda y: y**2, 2, False),
        (lambda y: y.abs() ** 2.5, 2, True),
        (lambda y: (-y) ** 3, 2, True),
        (lambda y: y.exp(), 2, True),
        (lambda y: -(y**4), 2, False),
        (lambda y: -(y + 6).log(), 2, True),
        (lambda y: 1 / (y - 5).abs(), 2, True),
        (lambda y: 1 / ((y - 5).abs() + 0.05), 2, False),
        (lambda y: y.tanh() + 1e6, 2, False),
    ],
)
def test_a_worst_case_is_infinite_only_if_the_loss_outgrows_the_cost_or_has_a_pole(loss, power, expected):
    problem = gd.Problem(lambda w, y: loss(y[:, 0]) + w.sum())
    assert bool(is_infinite(WassersteinOracle.around(problem, DRAWS, RADIUS, power=power), DECISION)) == expected


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("shape", "is_convex"),
    [
        (torch.abs, True),
        (torch.square, True),
        (torch.neg, True),
        (torch.tanh, False),
        (lambda x: x.clamp(max=90), False),
    ],
)
def test_only_a_loss_that_is_not_convex_in_the_outcomes_is_irregular(shape, is_convex, unit):
    oracle = WassersteinOracle.around(gd.Problem(lambda w, y: unit * shape(y @ w)), DRAWS, RADIUS)
    oracle.probe_convexity(DECISION)
    assert oracle.is_irregular != is_convex


class Decoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.hidden, self.last = torch.nn.Linear(3, 5), torch.nn.Linear(5, 2)

    def features(self, latent):
        return self.hidden(3 * latent).tanh()

    def forward(self, latent):
        return self.last(self.features(latent))


@torch.no_grad()
def test_the_ascent_on_a_last_layer_ends_at_the_regression_of_the_slopes():
    model = gd.TorchGenerator(Decoder().double(), 3)
    draws, radius = draw(model, None, [0], 0, 200), torch.tensor([0.01]).double()
    family = BoundFamily.build(gd.LastLayer().resolved(draws), draws, FREE)
    ascent = GradientAscent.begin(gd.Problem(lambda w, y: y @ w), family, balls.TransportBall(radius))
    slopes = draws.latents[..., :2].sign() + torch.tensor([0.5, 0.0])
    features = torch.nn.functional.pad(model.module.features(draws.latents[0]), (0, 1), value=1.0)
    fitted = features @ torch.linalg.lstsq(features, slopes[0]).solution
    best = float((slopes * fitted).sum() * (radius / fitted.square().sum(1).mean()).sqrt())
    gains = []
    for _ in range(6):
        ascent.step(slopes)
        gains.append(float((slopes * (ascent.point.outputs - draws.scenarios)).sum()))
    assert gains[0] == pytest.approx(best, rel=0.25) and gains[-1] == pytest.approx(best, rel=2e-3)
    assert float(ascent.point.measure) == pytest.approx(0.01, rel=5e-3)


@pytest.mark.parametrize("length", [0.3, 0.9, 1.1, 40.0])
def test_the_search_along_a_ray_ends_just_inside_the_ball(length):
    family, ball = BoundFamily.build(gd.Affine(), DRAWS, FREE), balls.TransportBall(RADIUS)
    theta = torch.tensor([[0.5 * length, 0, 0, 0]]).double()
    theta, cloud = onto_edge(family, ball, theta, lambda cloud: cloud.mean((1, 2)))
    assert 0.996 * 0.25 <= ball.measure(family, theta, cloud) <= 0.25
    torch.testing.assert_close(cloud, family.generate(theta))


@pytest.mark.parametrize(
    ("epsilon", "spacing", "kind"),
    [(1e-4, 1, balls.PairedBall), (0.02, 30, balls.SeparatedBall), (0.3, 1, balls.EntropicBall)],
)
def test_each_ball_bounds_the_true_divergence_closely(epsilon, spacing, kind):
    draws, epsilons = from_scenarios(spacing * CLOUD, [0], 0), torch.tensor([epsilon]).double()
    ball, family = balls.sinkhorn_ball(draws, RADIUS, epsilons), BoundFamily.build(gd.Affine(), draws, FREE)
    moved = draws.scenarios + 0.3 + 0.1 * CLOUD.flip(1)
    true = float(gd.sinkhorn_divergence(moved, draws.scenarios, epsilon, tolerance=0).value)
    bounds = ball.certify(family, family.anchor, moved)
    assert type(ball) is kind and bounds.lower - 1e-7 <= true <= bounds.upper + 1e-7 <= 1.01 * true
    for measure in (ball.estimate, ball.measure):
        assert float(measure(family, family.anchor, moved)) == pytest.approx(true, rel=0.02)
    slack = epsilon * math.log(24) * (kind is balls.PairedBall)
    assert 0.999 * 0.25 < ball.limit + slack < 0.25


def test_unequal_scenarios_stay_paired_with_themselves():
    weights = torch.linspace(0, 1, 24).softmax(0)[None].double()
    draws = from_scenarios(CLOUD, [0], 0, weights=weights)
    ball, family = balls.sinkhorn_ball(draws, RADIUS, torch.tensor([0.01])), BoundFamily.build(gd.Affine(), draws, FREE)
    bounds, cost = (
        ball.certify(family, family.anchor, CLOUD.flip(1)),
        (CLOUD - CLOUD.flip(1)).square().sum(2) @ weights.T,
    )
    assert [bounds.lower, bounds.value] == pytest.approx([0, cost.item()])
    assert 0 < bounds.upper - cost - 0.01 * math.log(24) < 1e-4 and 0 < 0.25 - 0.01 * math.log(24) - ball.limit < 1e-4
    with pytest.raises(gd.InputError, match="under half the radius"):
        balls.sinkhorn_ball(draws, RADIUS, torch.tensor([0.04]))


def test_a_batch_gets_a_cheaper_ball_only_if_it_suits_every_context():
    cloud = torch.arange(16.0).double().view(1, 16, 1)
    clouds, radius = torch.cat([100 * cloud, 0.01 * cloud]), cloud.new_ones(2)
    for rows, epsilon, kind in (
        ([0, 1], [1e-4, 1e-4], balls.PairedBall),
        ([0, 0], [1e-4, 0.3], balls.SeparatedBall),
        ([0, 1], [0.3, 0.3], balls.EntropicBall),
    ):
        assert type(balls._round_ball(clouds[rows], radius, cloud.new_tensor(epsilon))) is kind
