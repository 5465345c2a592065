"""What a model and a problem do on seeded probes. That tells code apart by its effects, whatever files it reads.

A run and a policy each keep one `Fingerprint`, with a `Probe` for each of up to 32 contexts.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gdro_dist.api.request import Request
from gdro_dist.calibration.method_file import decoded, encoded
from gdro_dist.core import datasets
from gdro_dist.generators.contexts import Records, as_rows, numeric_contexts
from gdro_dist.generators.draws import Draws, from_scenarios
from gdro_dist.generators.sampler import draw
from gdro_dist.problems.base import DecisionProblem

PROBES, DRAWS = 32, 16
_FALSE_ALARM = 1e-9  # the chance that an unchanged model with noise of its own is taken for another

Probe = dict[str, Tensor]  # by part: the draws [1, M, ...] of the "model" and the "truth", and the "problem"'s answers
Probes = Mapping[str, Probe]  # by context


def spread_over(count: int) -> list[int]:
    """The rows to probe, of so many."""
    return np.unique(np.linspace(0, count - 1, min(count, PROBES)).round().astype(int)).tolist()


def scenarios_of(draws: Draws) -> Tensor:
    """The first draws [1, M, ...] of one context, in the outcomes' own shape."""
    first = draws.scenarios[:, :DRAWS]
    return first.reshape(*first.shape[:2], *(draws.outcome_shape or (-1,))).cpu().clone()


@torch.no_grad()
def answers_of(problem: DecisionProblem, contexts: Any, scenarios: Tensor) -> Tensor:
    """For one context: its losses and constraints at a few decisions, and where it projects those."""
    numeric = numeric_contexts(contexts)
    draws, answers = from_scenarios(scenarios, [0], 0, numeric), []
    bound = problem.bind(draws.contexts, draws.outcome_shape, Records.of(contexts, numeric))
    bound.check(draws.scenarios)
    start = bound.starts(draws.scenarios)[0]
    noise = torch.rand(start.shape, generator=torch.Generator().manual_seed(0)).to(start)
    for size in (0, 1, -1, 100):
        decision = bound.project(start + size * noise * (1 + draws.scenarios.abs().mean()))
        answers += [decision, *bound.evaluate(decision, draws.scenarios).values()]
    return torch.cat([part.double().flatten() for part in answers])


def _is_close(saved: Tensor, found: Tensor) -> bool:
    """Another processor may round differently."""
    unit = float(saved.nan_to_num(0, 0, 0).abs().median())
    return found.shape == saved.shape and torch.allclose(found.to(saved), saved, 1e-3, 1e-4 * unit, equal_nan=True)


def _is_same_law(pairs: list[tuple[Tensor, Tensor]]) -> bool:
    """Rank tests of the level and the spread in each context, joined by Stouffer's and by Fisher's method."""
    from scipy import stats  # slow to import

    if any(saved.shape != found.shape for saved, found in pairs):
        return False
    both = [torch.cat(pair, 1)[0].reshape(2 * pair[0].shape[1], -1).double() for pair in pairs]
    for measure in (lambda draws: draws.sum(1), lambda draws: (draws - draws.mean(0)).abs().sum(1)):
        scores = np.array([stats.ranksums(*measure(draws).chunk(2)).statistic for draws in both])
        together, apart = abs(scores.sum()) / len(scores) ** 0.5, np.square(scores).sum()
        if min(2 * stats.norm.sf(together), stats.chi2.sf(apart, len(scores))) < _FALSE_ALARM:
            return False
    return True


def changed_part(saved: Probes, measure: Callable[[], Probes], can_repeat: bool = True) -> str | None:
    """The part that now does otherwise, if any. `measure` probes again, with the problem on the saved draws.

    A part that does not repeat itself, like a sampler with noise that no seed reaches, is compared by its law.
    """
    found, again = measure(), None
    for part in ("problem", "model", "truth"):
        keys = [key for key in saved if part in saved[key]]
        if any(part not in found[key] for key in keys):
            return part
        if all(_is_close(saved[key][part], found[key][part]) for key in keys):
            continue
        again = again or measure()
        repeats = all(part in again[key] and _is_close(found[key][part], again[key][part]) for key in keys)
        if repeats and (can_repeat or part == "problem"):
            return part
        if part != "problem" and not _is_same_law([(saved[key][part], found[key][part]) for key in keys]):
            return part
    return None


def _described(row: Any) -> dict[str, Any]:
    """A context as plain data."""
    if isinstance(row, Tensor) and row.is_floating_point():
        return {"row": row.detach().cpu().clone(), "is_frame": False}
    context = {"row": encoded(getattr(row, "fields", None) or row, "context"), "is_frame": hasattr(row, "fields")}
    return context | ({"dtype": str(row.dtype)} if isinstance(row, np.ndarray) and row.dtype.kind in "fiub" else {})


@dataclasses.dataclass
class Fingerprint:
    """A run has its contexts in its data. A policy has no data, so it keeps those that it probed."""

    probes: dict[str, Probe] = dataclasses.field(default_factory=dict)
    contexts: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    columns: list[str] | None = None

    @classmethod
    def of_format_1(cls, context: Any, scenarios: Tensor, answers: Tensor, columns: list[str] | None) -> "Fingerprint":
        return cls({"first": {"model": scenarios, "problem": answers}}, {"first": context}, columns)

    @property
    def fields(self) -> list[str] | None:
        """The names of a context's parts, if it has any."""
        row = next((context["row"] for context in self.contexts.values()), None)
        return list(row["named"]) if isinstance(row, dict) and "named" in row else None

    def batch_of(self, key: str) -> Any:
        """That context, as a batch of one."""
        context = self.contexts[key]
        row = decoded(context["row"], {})
        if context["is_frame"]:
            return as_rows(pd.DataFrame([row]))
        if "dtype" in context:
            return np.array([row], context["dtype"])
        return None if row is None else row[None] if isinstance(row, Tensor) else [row]

    def _drawn(self, model: Any, key: str) -> Tensor:
        return scenarios_of(draw(model, self.batch_of(key), [0], 0, DRAWS, columns=self.columns))

    def extend(self, request: Request) -> None:
        """Probe the request's contexts too, until there are enough."""
        for row in spread_over(request.count):
            if len(self.probes) >= PROBES:
                return
            context = _described(None if request.rows.contexts is None else request.rows.contexts[row])
            key = datasets.fingerprint(json.dumps(context, default=Tensor.tolist))[:16]
            if key not in self.probes:
                self.contexts[key], given = context, request.rows.scenarios
                scenarios = self._drawn(request.model, key) if given is None else given[[row], :DRAWS].cpu()
                answers = answers_of(request.setup.problem, self.batch_of(key), scenarios)
                self.probes[key] = {"model": scenarios, "problem": answers}

    def changed_part(self, problem: DecisionProblem, model: Any) -> str | None:
        """For a policy: "problem" or "model" if that is another one."""

        def probe(key: str) -> Probe:
            found, saved = {}, self.probes[key]["model"]
            try:
                found["problem"] = answers_of(problem, self.batch_of(key), saved)
                found["model"] = saved if model is None else self._drawn(model, key)
            except Exception:  # it cannot even take what the saved one took
                pass
            return found

        return changed_part(self.probes, lambda: {key: probe(key) for key in self.probes})
