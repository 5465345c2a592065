"""What an actor sends to a task: the draws, and for the default adversary the last layer with its inputs."""

import contextlib

import torch
from ray import cloudpickle

from gdro_dist.adversaries.families import LastLayer, default_family
from gdro_dist.api.pipeline import DrawPlan, Sampling
from gdro_dist.generators.draws import Draws, Needs

_LARGEST_TAIL = 32 * 2**20  # bytes. It travels with every chunk, so past this the task had better map the whole model


def _with_last_layer(draws: Draws) -> Draws:
    """Unless the tail cannot be recorded, sent, or replayed on the host. The task then calls the generator."""
    with contextlib.suppress(Exception), torch.no_grad():
        if isinstance(family := default_family(draws), LastLayer):
            served = family.served(draws).moved("cpu", None)
            trunks = [own.last_layer for own in (served, served.fresh) if own is not None]
            if (trunk := trunks[0]) and all(trunks) and len(cloudpickle.dumps(trunk.calls)) <= _LARGEST_TAIL:
                trunk.take(slice(1)).decode(trunk.nominal_weights(1))
                return served
    return draws


def served_draws(plan: DrawPlan, drawn: dict[Sampling, Draws], is_actor: bool) -> dict[Sampling, Draws]:
    """On the host, and without the generator."""
    if is_actor and not any(Needs.WEIGHTS in needs for needs in plan.samplings.values()):
        wanted = [sampling for sampling, needs in plan.samplings.items() if Needs.LAST_LAYER in needs]
        drawn = drawn | {sampling: _with_last_layer(drawn[sampling]) for sampling in wanted}
    return {sampling: draws.moved("cpu", None) for sampling, draws in drawn.items()}
