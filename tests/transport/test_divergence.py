import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

import gdro_dist as gd
from gdro_dist.transport.annealed import annealed_divergence
from gdro_dist.transport.entropic import cross_transport
from gdro_dist.transport.geomloss import geomloss_divergence


def clouds(rows, columns, size, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, size)), 0.5 + 1.3 * rng.normal(size=(columns, size))


def pot_divergence(x, y, epsilon):
    def term(a, b):
        cost = ot.dist(a, b)
        plan = ot.sinkhorn(ot.unif(len(a)), ot.unif(len(b)), cost, epsilon, "sinkhorn_log", 3000, 1e-9, warn=False)
        return (plan * cost).sum() + epsilon * xlogy(plan, plan * cost.size).sum()

    return term(x, y) - term(x, x) / 2 - term(y, y) / 2


@pytest.mark.parametrize(("rows", "columns", "epsilon"), [(20, 20, 1.0), (17, 29, 0.5), (1, 9, 0.3), (12, 12, 40.0)])
def test_matches_pot(rows, columns, epsilon):
    x, y = clouds(rows, columns, 2)
    result, truth = gd.sinkhorn_divergence(x, y, epsilon), pot_divergence(x, y, epsilon)
    assert result.converged
    assert float(result.value) == pytest.approx(truth, rel=1e-5)
    assert result.lower - 1e-6 <= truth <= result.upper + 1e-6
    assert result.upper - result.lower < 1e-4


@pytest.mark.parametrize(("rows", "columns", "size"), [(128, 128, 20), (64, 96, 3), (61, 47, 2), (100, 100, 1)])
def test_small_epsilon_converges_near_the_exact_transport_cost(rows, columns, size):
    x, y = clouds(rows, columns, size)
    exact = ot.emd2(ot.unif(rows), ot.unif(columns), ot.dist(x, y))
    quick, tight = gd.sinkhorn_divergence(x, y, 0.001), gd.sinkhorn_divergence(x, y, 0.001, tolerance=0)
    assert tight.converged and tight.upper - tight.lower < 1e-4
    assert abs(tight.value - exact) <= 0.001 * np.log(max(rows, columns))
    assert quick.lower - 1e-9 <= tight.value <= quick.upper + 1e-9


@pytest.mark.parametrize("epsilon", [1e-4, 0.7])
def test_gradient_matches_finite_differences(epsilon):
    x, y = (torch.tensor(cloud, requires_grad=True) for cloud in clouds(6, 4, 2))
    assert torch.autograd.gradcheck(
        lambda a, b: gd.sinkhorn_divergence(a, b, epsilon).value, (x, y), eps=1e-4, atol=1e-4
    )


@given(st.integers(1, 12), st.integers(1, 12), st.floats(-3, 2), st.integers(0, 99))
def test_symmetric_ordered_and_translation_invariant(rows, columns, log_epsilon, seed):
    x, y = clouds(rows, columns, 2, seed)
    first = gd.sinkhorn_divergence(x, y, 10**log_epsilon)
    second = gd.sinkhorn_divergence(y + 1e6, x + 1e6, 10**log_epsilon)
    assert 0 <= first.lower <= first.value <= first.upper
    assert float(first.value) == pytest.approx(float(second.value), rel=1e-4, abs=1e-6)


def test_degenerate_clouds():
    x = torch.randn(9, 3, requires_grad=True)
    same = gd.sinkhorn_divergence(x, x.detach(), 0.1)
    assert same.value == same.upper == 0 and not torch.autograd.grad(same.value, x)[0].any()
    assert gd.sinkhorn_divergence(torch.ones(5, 2), torch.ones(3, 2)).value == pytest.approx(0, abs=1e-9)
    assert gd.sinkhorn_divergence(torch.ones(5, 2), torch.zeros(5, 2), 3.0).value == pytest.approx(2)
    assert gd.sinkhorn_divergence([[1.0]], [[4.0]]).value == pytest.approx(9)


def test_a_batch_is_its_rows():
    x, y = torch.randn(3, 8, 2), torch.randn(3, 8, 2) * torch.tensor([1, 100, 0.01])[:, None, None]
    rows = [gd.sinkhorn_divergence(a, b, 0.1).value for a, b in zip(x, y)]
    assert torch.equal(gd.sinkhorn_divergence(x, y, 0.1).value, torch.stack(rows))


@pytest.mark.parametrize("epsilon", [0.005, 2.0])
def test_the_annealed_divergence_is_geomlosss(epsilon):
    random = torch.Generator().manual_seed(0)
    y = torch.tensor([0.1, 3, 40]).double()[:, None, None] * torch.randn(3, 24, 4, generator=random)
    x = (y + torch.randn(3, 24, 4, generator=random)).requires_grad_()
    ours = annealed_divergence(x, y, torch.full((3,), epsilon))
    theirs = torch.stack([geomloss_divergence(*pair, epsilon) for pair in zip(x, y)])
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(*(torch.autograd.grad(own.sum(), x)[0] for own in (ours, theirs)), rtol=1e-4, atol=1e-6)
    far = annealed_divergence(x.float() + 1e4, y.float() + 1e4, torch.full((3,), epsilon))
    torch.testing.assert_close(far.double(), ours, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("x", "epsilon", "message"),
    [
        (np.ones(4), 1, r"\[M, D\]"),
        (np.ones((4, 3)), 1, "dimension"),
        ([[np.nan, 0]], 1, "NaN"),
        ([[0, 0]], -1, "above 0"),
    ],
)
def test_bad_input(x, epsilon, message):
    with pytest.raises(gd.InputError, match=message):
        gd.sinkhorn_divergence(x, np.zeros((4, 2)), epsilon)


@pytest.mark.parametrize("epsilon", [0.5, 4.0])
def test_the_quick_estimate_is_near_the_certified_value_and_gradient(epsilon):
    from gdro_dist.transport.entropic import estimate_terms

    y = torch.randn(2, 64, 2, generator=torch.Generator().manual_seed(0))
    x, epsilons, potential = (y + 0.5 * y.square()).requires_grad_(), torch.full((2,), epsilon), torch.zeros(2, 64)
    for _ in range(4):
        value, potential, is_near = estimate_terms(x, y, epsilons, potential)
    value = value - estimate_terms(y, y, epsilons, 0 * potential)[0]  # which is half of y's own term
    exact = gd.sinkhorn_divergence(x, y, epsilon, tolerance=0).value
    slopes = [torch.autograd.grad(each.sum(), x)[0] for each in (value, exact)]
    assert is_near.all() and torch.allclose(value, exact, rtol=0.01)
    assert (slopes[0] - slopes[1]).norm() < 0.03 * slopes[1].norm()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_annealed_divergence_of_two_points_is_their_squared_distance(unit):
    x = unit * torch.tensor([[[3.0, 4.0]], [[0.0, 0.0]]])
    values = annealed_divergence(x, 0 * x, torch.full((2,), 0.01 * unit**2))
    assert (values / unit**2).tolist() == pytest.approx([25, 0], abs=1e-3)


def test_a_warm_start_that_leads_nowhere_is_dropped():
    cost = torch.tensor(ot.dist(*clouds(40, 40, 2)))
    cold = cross_transport(cost, 1e-3)
    warm = cross_transport(cost, 1e-3, torch.tensor(np.random.default_rng(0).normal(0, 1e4, 40)))
    assert cold.converged and warm.converged and warm.upper == pytest.approx(cold.upper, rel=1e-3)
