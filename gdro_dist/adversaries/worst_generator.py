"""A context's worst case as a generator: what turns new draws of the nominal model into worst-case draws."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.catalogue import SAVED_FAMILIES
from gdro_dist.adversaries.context_shift import ContextShift
from gdro_dist.adversaries.families import Family, FreeMoves
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.adversaries.velocity_field import VelocityField
from gdro_dist.core.errors import InputError
from gdro_dist.core.support import Support
from gdro_dist.generators.contexts import numeric_contexts
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.recognition import deciles_of, has_deciles, is_same_witness, witness_of
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.seeds import Stream, stream
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import support_of

_OF_THE_DRAWS = ("center", "spread", "scale", "is_point", "roots", "knots")


@dataclass(frozen=True)
class WorstGenerator:
    """Without a family it is the nominal model. A family of the user's is only a name once it has been saved.

    tensors: each [1, ...], or [B, ...] once `stacked`. They are θ, the draws' units and tracking, the support, the
        context, and what the model is recognised by. One that is held in a transport ball has its `epsilon`.
    """

    family: Family | str | None
    tensors: dict[str, Tensor]

    @classmethod
    def stacked(cls, rows: Sequence["WorstGenerator"], device: torch.device) -> "WorstGenerator":
        """Generators from one solve of one family, as a batch."""
        tensors = {name: torch.cat([row.tensors[name] for row in rows]).to(device) for name in rows[0].tensors}
        return cls(rows[0].family, tensors)

    def _support(self, like: Tensor) -> Support:
        return Support(*(self.tensors.get(field.name) for field in dataclasses.fields(Support))).to(like)

    def _tracked(self, draws: Draws) -> Draws:
        if (correction := self.tensors.get("correction")) is None:
            return draws
        return draws.corrected(correction.to(draws.scenarios), self._support(draws.scenarios))

    def bound_to(self, draws: Draws, family: Family | None = None) -> BoundFamily:
        """Its family on other draws, which have been tracked."""
        if not isinstance(chosen := family or self.family, Family):
            raise InputError(f"A saved solution holds no code. Pass its {self.family} family again, as family=.")
        kept = {name: tensor.to(draws.scenarios.device) for name, tensor in self.tensors.items()}
        units: dict[str, Any] = dict.fromkeys(_OF_THE_DRAWS)
        for name in units.keys() & kept.keys():
            units[name] = kept[name].to(draws.scenarios) if kept[name].is_floating_point() else kept[name]
        bound = BoundFamily.build(chosen, replace(draws, **units), self._support(draws.scenarios))
        if bound.anchor.shape != kept["theta"].shape:
            raise InputError("The worst case's parameters do not fit this model. Pass the model that was solved with.")
        return replace(bound, anchor=kept.get("anchor", bound.anchor))

    def applied_to(self, draws: Draws, family: Family | None = None) -> Tensor:
        """The worst-case scenarios [1, M, D] that stand for these draws of the nominal model."""
        draws = self._tracked(draws)
        if self.family is None:
            return draws.scenarios
        bound = self.bound_to(draws, family)
        return bound.generate(self.tensors["theta"].to(bound.anchor))

    def moved_context(self) -> Tensor:
        """[1, ...]: what the model reads in the worst case. At radius 0 that is the context itself."""
        if "context" not in self.tensors or not isinstance(self.family, ContextShift | None):
            raise InputError("This worst case moves no context. Solve with gd.GDRO(radius, family=gd.ContextShift()).")
        context = self.tensors["context"]
        return context if self.family is None else self.family.moved(context, self.tensors["theta"].to(context.device))

    def _check_context(self, contexts: Any, row: int) -> None:
        kept, given = self.tensors.get("context"), numeric_contexts(contexts)
        if kept is None or given is None:
            return
        kept, given = kept.flatten().double(), given.cpu().flatten().double()
        if kept.shape != given.shape or not torch.allclose(kept, given, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"Context {row} is not the one that was solved for, and a worst case holds for its own context alone. "
                "Pass the same contexts in the same order, or solve again."
            )

    def _is_for(self, draws: Draws) -> bool:
        """Whether the model of these draws is the one that was solved for, as far as what was kept can tell."""
        kept = {name: tensor.to(draws.scenarios) for name, tensor in self.tensors.items()}
        if any(kept[name].shape[2] != draws.scenarios.shape[2] for name in kept.keys() & {"center", "deciles"}):
            return False
        found = None
        if "witness" in kept and draws.generator is not None and draws.encodings is not None:
            found = witness_of(draws.generator, draws.encodings)
        if found is not None:
            return is_same_witness(kept["witness"], found, draws.spread)
        return "deciles" not in kept or has_deciles(self._tracked(draws).scenarios, kept["deciles"])

    @torch.no_grad()
    def sample(self, model: Any, contexts: Any, row: int, count: int, seed: int, **options: Any) -> Tensor:
        """[count, ...], for `contexts` of one row. The latents depend on `seed` and `row` alone."""
        if model is None:
            raise InputError("A fixed table has no new draws. Pass the model that it came from, or read .scenarios.")
        self._check_context(contexts, row)
        contexts = self.tensors.get("context") if contexts is None else contexts

        def drawn(seed: int, count: int) -> Draws:
            return draw(model, contexts, [row], seed, count, columns=options.get("columns"))

        draws = drawn(int(stream(seed, row, Stream.SAMPLE).integers(2**62)), count)
        if not self._is_for(drawn(0, int(self.tensors["samples"])) if "samples" in self.tensors else draws):
            raise InputError(
                f"This is not the model that was solved for: it draws otherwise in context {row}. "
                "Pass the same model and contexts, or solve again."
            )
        return self.applied_to(draws, options.get("family"))[0].reshape(count, *(draws.outcome_shape or (-1,)))

    def description(self) -> str:
        """Its family, as JSON."""
        name = next((name for name, kind in SAVED_FAMILIES.items() if type(self.family) is kind), None)
        if name is not None:
            return json.dumps({"family": name, "settings": dataclasses.asdict(self.family)})  # type: ignore[call-overload]
        return json.dumps({"family": type(self.family).__name__ if isinstance(self.family, Family) else self.family})

    @classmethod
    def described(cls, description: str, tensors: dict[str, Tensor], version: int) -> "WorstGenerator":
        """What format 4 called `residual` is the velocity field."""
        saved = json.loads(description)
        if "settings" not in saved:
            return cls(saved["family"], tensors)
        kind = VelocityField if (version, saved["family"]) == (4, "residual") else SAVED_FAMILIES[saved["family"]]
        return cls(kind(**saved["settings"]), tensors)

    @classmethod
    def of_format_3(cls, parameters: Tensor, size: int) -> "WorstGenerator":
        """From a row [P] of FlowDRO's parameters as format 3 saved them: a field with no ramps, in other units."""
        hidden = (len(parameters) - 5 * size) // (2 * size + 1)
        sizes = [size] * 5 + [size * hidden, hidden, size * hidden]
        *units, shift, stretch, first, bias, last = parameters.split(sizes)
        bends = torch.nn.functional.pad(stretch[:, None], (0, len(VelocityField.KNOTS)))
        first, last = 4 * first.view(size, hidden).T / size**0.5, last.view(hidden, size).T / hidden**0.5
        theta = torch.cat([part.flatten() for part in (shift, bends, first, 4 * bias, last)])
        named = {name: unit[None, None] for name, unit in zip(_OF_THE_DRAWS, units)}
        return cls(VelocityField(hidden), named | {"theta": theta[None]})


def worst_generators(
    problem: DecisionProblem, draws: Draws, family: Family | None = None, **own: Tensor | None
) -> tuple[WorstGenerator | None, ...]:
    """One for each context, with its `own` tensors [B, ...], such as θ. Free moves have no law beyond their draws."""
    count, samples, _ = draws.scenarios.shape
    if isinstance(family, FreeMoves):
        return (None,) * count
    parts = own | {"correction": draws.correction, "context": draws.contexts, "witness": draws.witness}
    if draws.fresh is not None:
        parts |= {"deciles": deciles_of(draws.scenarios), "samples": torch.full((count,), samples)}
    if family is not None or draws.correction is not None:
        parts |= vars(support_of(problem, draws.scenarios)) | {name: getattr(draws, name) for name in _OF_THE_DRAWS}
    # A view would be sent to another process with all that it is a view of.
    rows = {name: map(torch.clone, part.detach().cpu().split(1)) for name, part in parts.items() if part is not None}
    return tuple(WorstGenerator(family, {name: next(tensors) for name, tensors in rows.items()}) for _ in range(count))
