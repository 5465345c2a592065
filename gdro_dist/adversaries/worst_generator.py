"""One context's worst case as a generator: what turns new draws of the nominal model into worst-case draws."""

import dataclasses
import json
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.families import NAMED_FAMILIES, Family, FreeMoves, Residual
from gdro_dist.adversaries.generative import BoundFamily
from gdro_dist.core.errors import InputError
from gdro_dist.generators.draws import Draws
from gdro_dist.generators.sampler import draw
from gdro_dist.generators.seeds import Stream, stream
from gdro_dist.problems.base import DecisionProblem
from gdro_dist.problems.support import Support, support_of

_OF_THE_DRAWS = ("center", "spread", "scale", "is_point")


@dataclass(frozen=True)
class WorstGenerator:
    """Without a family it is the nominal model. A family of the user's is only a name once it has been saved.

    tensors: each [1, ...]. They are θ, the draws' units and tracking, the limits on outcomes, and the context.
    """

    family: Family | str | None
    tensors: dict[str, Tensor]

    def applied_to(self, draws: Draws, family: Family | None = None) -> Tensor:
        """The worst-case scenarios [1, M, D] that stand for these draws of the nominal model."""
        kept = {name: tensor.to(draws.scenarios.device) for name, tensor in self.tensors.items()}
        if "center" in kept and kept["center"].shape[2] != draws.scenarios.shape[2]:
            raise InputError("The model's outcomes are not of the size that was solved for. Pass the same model.")
        support = Support(*map(kept.get, ("floor", "ceiling", "rows", "limits"))).holding(draws.scenarios)
        if (correction := kept.get("correction")) is not None:
            tracked = support.clamp(torch.addcmul(correction[:, :1], correction[:, 1:], draws.scenarios))
            draws = replace(draws, scenarios=tracked, correction=correction)
        if self.family is None:
            return draws.scenarios
        if not isinstance(chosen := family or self.family, Family):
            raise InputError(f"A saved solution holds no code. Pass its {self.family} family again, as family=.")
        units: dict[str, Any] = {name: kept.get(name) for name in _OF_THE_DRAWS}
        bound = BoundFamily.build(chosen, replace(draws, **units), support)
        if bound.anchor.shape != kept["theta"].shape:
            raise InputError("The worst case's parameters do not fit this model. Pass the model that was solved with.")
        return bound.generate(kept["theta"].to(bound.anchor))

    def sample(self, model: Any, contexts: Any, row: int, count: int, seed: int, **options: Any) -> Tensor:
        """[count, ...], for `contexts` of one row. The latents depend on `seed` and `row` alone."""
        if model is None:
            raise InputError("A fixed table has no new draws. Pass the model that it came from, or read .scenarios.")
        contexts = self.tensors.get("context") if contexts is None else contexts
        own_seed = int(stream(seed, row, Stream.SAMPLE).integers(2**62))
        draws = draw(model, contexts, [row], own_seed, count, columns=options.get("columns"))
        with torch.no_grad():
            return self.applied_to(draws, options.get("family"))[0].reshape(count, *(draws.outcome_shape or (-1,)))

    def description(self) -> str:
        """Its family, as JSON."""
        name = next((name for name, kind in NAMED_FAMILIES.items() if type(self.family) is kind), None)
        if name is not None:
            return json.dumps({"family": name, "settings": dataclasses.asdict(self.family)})  # type: ignore[call-overload]
        return json.dumps({"family": type(self.family).__name__ if isinstance(self.family, Family) else self.family})

    @classmethod
    def described(cls, description: str, tensors: dict[str, Tensor]) -> "WorstGenerator":
        saved = json.loads(description)
        family = NAMED_FAMILIES[saved["family"]](**saved["settings"]) if "settings" in saved else saved["family"]
        return cls(family, tensors)

    @classmethod
    def of_format_3(cls, parameters: Tensor, size: int) -> "WorstGenerator":
        """From a row [P] of FlowDRO's parameters as format 3 saved them: a Residual with no ramps, in other units."""
        hidden = (len(parameters) - 5 * size) // (2 * size + 1)
        sizes = [size] * 5 + [size * hidden, hidden, size * hidden]
        *units, shift, stretch, first, bias, last = parameters.split(sizes)
        bends = torch.nn.functional.pad(stretch[:, None], (0, len(Residual.KNOTS)))
        first, last = 4 * first.view(size, hidden).T / size**0.5, last.view(hidden, size).T / hidden**0.5
        theta = torch.cat([part.flatten() for part in (shift, bends, first, 4 * bias, last)])
        named = {name: unit[None, None] for name, unit in zip(_OF_THE_DRAWS, units)}
        return cls(Residual(hidden), named | {"theta": theta[None]})


def worst_generators(
    problem: DecisionProblem, draws: Draws, family: Family | None = None, theta: Tensor | None = None
) -> tuple[WorstGenerator | None, ...]:
    """One for each context, with parameters θ [B, P]. Free moves have no law beyond their own draws."""
    count = len(draws.scenarios)
    if isinstance(family, FreeMoves):
        return (None,) * count
    parts = {"theta": theta, "correction": draws.correction, "context": draws.contexts}
    if family is not None or draws.correction is not None:
        parts |= vars(support_of(problem, draws.scenarios)) | {name: getattr(draws, name) for name in _OF_THE_DRAWS}
    given = {name: part.detach().cpu() for name, part in parts.items() if part is not None}
    kept = {name: part.expand(count, *part.shape[1:]) for name, part in given.items()}
    return tuple(WorstGenerator(family, {name: kept[name][[row]] for name in kept}) for row in range(count))
