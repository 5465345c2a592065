"""Quick solves on Ray beside bare processes, with and without actors; and the memory that a large generator takes."""

import multiprocessing
import warnings
from argparse import Namespace

import psutil
import torch
from torch import Tensor, nn

import gdro_dist as gd
from benchmarks.common import show, timed
from gdro_dist.api.pipeline import DrawPlan
from gdro_dist.engine.workers import served_draws

CONTEXTS, PRODUCTS = 2400, 20
SAMPLES = (128, 512, 1024)  # for solves of about 5, 7 and 10 ms


class Decoder(nn.Module):
    """Most of its weights are a table of embeddings, so that it can be large and still quick."""

    def __init__(self, megabytes: int) -> None:
        super().__init__()
        self.table = nn.Parameter(torch.full((1 + megabytes * 2**20 // 256, 64), 0.1))
        self.hidden, self.output = nn.Linear(4, 64), nn.Linear(64, PRODUCTS)

    def forward(self, latent: Tensor, context: Tensor) -> Tensor:
        return 30 + 10 * self.output((self.hidden(latent) + context * self.table[0]).relu())


def generator(megabytes: int = 0) -> gd.TorchGenerator:
    torch.manual_seed(0)
    return gd.TorchGenerator(Decoder(megabytes), 4)


def solved(count: int, samples: int, model: gd.TorchGenerator | None = None) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", gd.Notice)
    gd.solve(gd.Newsvendor(9, 1), model or generator(), torch.rand(count, 1), method=gd.GDRO(5.0, samples=samples))


def beside_bare(samples: int) -> dict[str, float]:
    """Each is timed once its workers have started. The figures for Ray are shares of the bare processes' speed."""
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(solved, [(16, samples)] * 2)
        bare = timed(lambda: pool.starmap(solved, [(CONTEXTS // 2, samples)] * 2))[1]
    row = {"ms a solve": 2e3 * bare / CONTEXTS}
    for name, in_tasks in (("sampled in tasks", True), ("sampled in an actor", False)):
        with gd.cluster(num_cpus=2, sample_in_tasks=in_tasks):
            solved(128, samples)
            row[name] = bare / timed(lambda: solved(CONTEXTS, samples))[1]
    return row


def memory(megabytes: int, workers: int) -> dict[str, float]:
    """Each process's own megabytes, without what it maps from the object store."""
    model, method = generator(megabytes), gd.GDRO(5.0, samples=SAMPLES[0])
    plan = DrawPlan(0, {(method.samples, method.sampling): method.needs()})
    (served,) = served_draws(plan, plan.fill(model, torch.rand(16, 1), list(range(16)))).values()
    with gd.cluster(num_cpus=workers):
        solved(256 * workers, method.samples, model)
        children = psutil.Process().children(recursive=True)
        processes = [own for own in children if own.cmdline()[:1] and own.cmdline()[0].startswith("ray::")]
        tasks = [own.memory_full_info() for own in processes if "Actor" not in own.cmdline()[0]]
    return {
        "model, MB": megabytes,
        "workers": workers,
        "largest worker, own MB": max(own.uss for own in tasks) / 2**20,
        "with shared MB": max(own.rss for own in tasks) / 2**20,
        "KB served a context": served.size_in_bytes() / 16 / 2**10,
    }


def main(arguments: Namespace) -> None:
    turns = range(arguments.count or 3)  # they take turns, since the machine's speed drifts
    show([beside_bare(samples) for samples in SAMPLES for _ in turns])
    show([memory(*case) for case in ((40, 2), (500, 2), (500, 4))])
