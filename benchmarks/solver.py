"""`solve` beside a plain GeomLoss loop of 300 ascent steps: M = 128, D = 20, width 128, radius 5, one thread."""

import copy
import math
from argparse import Namespace
from statistics import median

import torch
from geomloss import SamplesLoss
from torch import Tensor, nn

import gdro_dist as gd
from benchmarks.common import show, timed, trained
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.vae import mlp

RADIUS, EPSILON, STEPS = 5.0, 0.005, 300
CONTEXTS, ROUNDS = 48, 3
PROBLEM = gd.Newsvendor(20.0, 2.0)
W2_INCREASE = math.sqrt(RADIUS * 20 * 20.0 * 2.0)


class UntrainedDecoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = mlp(4 + 5, 128, 20)

    def forward(self, latent: Tensor, context: Tensor) -> Tensor:
        return 25 + 30 * self.layers(torch.cat([latent, context.expand(len(latent), -1)], 1))


def plain_loop(draws: Draws) -> tuple[float, float]:
    """One context, as one would write it with GeomLoss and Adam. Returns the worst loss and its divergence."""
    assert draws.generator is not None and draws.latents is not None and draws.encodings is not None
    module, nominal = copy.deepcopy(draws.generator.module).requires_grad_(), draws.scenarios[0]
    optimizer = torch.optim.Adam(module.parameters(), 2e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    sinkhorn, multiplier = (SamplesLoss("sinkhorn", p=2, blur=math.sqrt(EPSILON / 2)), W2_INCREASE / (2 * RADIUS))
    for _ in range(STEPS):
        cloud = module(draws.latents[0], draws.encodings[0])
        loss = PROBLEM.expected_loss(PROBLEM.best_response(cloud.detach()[None]), cloud[None])
        divergence = 2 * sinkhorn(cloud, nominal)
        optimizer.zero_grad()
        (multiplier * divergence - loss).backward()
        optimizer.step()
        decay.step()
        multiplier *= min(max(divergence.item() / (0.95 * RADIUS), 0.5), 2.0) ** 0.05
    return loss.item(), float(gd.sinkhorn_divergence(cloud, nominal, EPSILON).upper)


def multiply_rate() -> float:
    """The best FLOP/s of a large float32 matrix product on one thread."""
    matrix = torch.randn(1024, 1024)
    return 2 * 1024**3 / min(timed(lambda: matrix @ matrix)[1] for _ in range(10))


def compare(name: str, generator: gd.TorchGenerator, contexts: Tensor) -> list[dict]:
    optimum = gd.solve(PROBLEM, generator, contexts, method=gd.Nominal()).nominal_loss
    method = gd.GDRO(RADIUS, epsilon=EPSILON)
    gd.solve(PROBLEM, generator, contexts[:2], method=method)
    ours, loops = [], []
    for row in range(ROUNDS):  # interleaved, so that a change in the machine's speed hits both
        solution, seconds = timed(lambda: gd.solve(PROBLEM, generator, contexts, method=method))
        ours.append(seconds / len(contexts))
        draws = draw(generator, contexts[row : row + 1], [row], 0, 128)
        loops.append(timed(lambda: plain_loop(draws)))  # noqa: B023
    schedule = gd.Algorithm1(
        outer_steps=3,
        dual_steps=5,
        ascent_steps=20,
        ascent_rate=1e-3,
        dual_rate=0.1,
        decision_rate=0.1,
        multiplier=6.0,
        optimizer="adam",
    )
    literal, literal_seconds = timed(
        lambda: gd.solve(PROBLEM, generator, contexts[:1], method=gd.GDRO(RADIUS, epsilon=EPSILON, schedule=schedule))
    )
    peer = median(seconds for _, seconds in loops)

    def row_of(solver: str, seconds: float, losses: Tensor, divergences: Tensor) -> dict:
        reached = (losses - optimum[: len(losses)]) / W2_INCREASE
        quality = {"of W2, mean": float(reached.mean()), "least": float(reached.min())}
        feasible = f"{int((divergences <= RADIUS).sum())}/{len(losses)}"
        return {
            "decoder": name,
            "solver": solver,
            "ms": 1e3 * seconds,
            "speed-up": peer / seconds,
            **quality,
            "feasible": feasible,
        }

    flops = 6 * 128 * (4 * 128 + 128 * 128 + 128 * 20) * float(solution.steps.float().mean())
    print(
        f"{name}: {solution.steps.float().mean():.0f} steps, "
        f"{flops / median(ours) / multiply_rate():.0%} of the matrix-multiply rate"
    )
    return [
        row_of("GeomLoss loop", peer, *torch.tensor([found for found, _ in loops]).T),
        row_of("Algorithm1", literal_seconds, literal.worst_case_loss, literal.certificate.divergence_upper),
        row_of("solve", median(ours), solution.worst_case_loss, solution.certificate.divergence_upper),
    ]


def main(arguments: Namespace) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    experiment = trained("synthetic")
    contexts = experiment.dataset.validation.contexts[:CONTEXTS]
    decoders = {"trained": experiment.model, "untrained": gd.TorchGenerator(UntrainedDecoder(), 4)}
    show([row for name, generator in decoders.items() for row in compare(name, generator, contexts)])
