"""A run's probes, as a worker takes them.

They are taken beside a context's solve and never on the driver, so a context that crashes or hangs is met in one place.
A probe that raises is left out, and fails no solve.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import torch

from gdro_dist.api.pipeline import DrawPlan, Sampling
from gdro_dist.calibration.fingerprint import DRAWS, Probe, Probes, answers_of, scenarios_of
from gdro_dist.core.datasets import Chunk
from gdro_dist.experiments.job import Job
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.generators.seeds import Stream, stream

_SAMPLING = (DRAWS, "random")


@dataclass(frozen=True)
class _ProbedPlan(DrawPlan):
    """It adds the probes' draws, to those chunks alone that hold a probed context."""

    probed: frozenset[int] = frozenset()

    def fill(self, model: Any, rows: Any, ids: list[int]) -> dict[Sampling, Draws]:
        drawn = super().fill(model, rows, ids)
        if _SAMPLING not in drawn and not self.probed.isdisjoint(ids):
            with contextlib.suppress(Exception):
                drawn |= DrawPlan(self.seed, {_SAMPLING: Needs()}, self.columns).fill(model, rows, ids)
        return drawn


def _probe(job: Job, context: Chunk, draws: Draws, saved: Probe | None) -> Probe:
    probe = {"model": scenarios_of(draws)}
    with contextlib.suppress(Exception):
        contexts = None if draws.contexts is None else draws.contexts.cpu()
        probe["problem"] = answers_of(job.problem, contexts, (saved or probe)["model"])
    if job.truth is not None:
        with contextlib.suppress(Exception):
            rng = stream(job.config.seed, context.ids[0], Stream.TRUTH)
            probe["truth"] = torch.from_numpy(job.truth.sample(context.contexts.numpy(), DRAWS, rng))
    return probe


@dataclass(frozen=True)
class ProbingJob:
    """A job that also probes some of the contexts that it solves."""

    job: Job
    probed: frozenset[int]

    @property
    def draw_plan(self) -> DrawPlan:
        return _ProbedPlan(**vars(self.job.draw_plan), probed=self.probed)

    def solve(self, chunk: Chunk, draws: dict[Sampling, Draws]) -> tuple[pa.Table, Probes]:
        table, probes = self.job.solve(chunk, draws), {}
        for row, context in enumerate(chunk.ids):
            if context in self.probed and _SAMPLING in draws:
                probes[str(context)] = _probe(self.job, chunk.part([row]), draws[_SAMPLING].take([row]), None)
        return table, probes


@dataclass(frozen=True)
class ProbingAgain:
    """It solves nothing, and takes the probes that a run has saved."""

    job: Job
    saved: Probes

    @property
    def draw_plan(self) -> DrawPlan:
        return DrawPlan(self.job.config.seed, {_SAMPLING: Needs()}, self.job.columns)

    def solve(self, chunk: Chunk, draws: dict[Sampling, Draws]) -> Probes:
        return {
            key: _probe(self.job, chunk.part([row]), draws[_SAMPLING].take([row]), self.saved[key])
            for row, key in enumerate(map(str, chunk.ids))
        }
