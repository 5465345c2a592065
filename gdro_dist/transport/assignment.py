"""Unregularised transport between equally weighted clouds of one size."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """C[i, j] = ‖x_i − y_j‖² for x [..., M, D] and y [..., N, D].

    The clouds are centred first: far from the origin the expanded square cancels badly.
    """
    centre = y.detach().mean(-2, keepdim=True)
    x, y = x - centre, y - centre
    return (-2 * x @ y.mT).add_(x.square().sum(-1)[..., None]).add_(y.square().sum(-1)[..., None, :])


def best_pairing(x: Tensor, y: Tensor) -> Tensor:
    """The permutation π [M] that minimises Σ ‖x_i − y_π(i)‖², for x and y [M, D]."""
    x, y = x.detach().double(), y.detach().double()
    if x.shape[1] == 1:
        return y[:, 0].argsort()[x[:, 0].argsort().argsort()]
    # A translation changes no pairing's rank, and the search is far shorter without it.
    cost = squared_distances(x - x.mean(0), y - y.mean(0))
    return torch.from_numpy(linear_sum_assignment(cost.cpu().numpy())[1]).to(x.device)


def paired_cost(x: Tensor, y: Tensor) -> Tensor:
    """mean_i ‖x_i − y_i‖² for [..., M, D]: an upper bound on W₂², at O(MD) cost."""
    return (x - y).square().sum((-2, -1)) / x.shape[-2]
