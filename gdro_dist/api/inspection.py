"""`inspect_model`: what was understood of a model, and whether that understanding holds."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch

from gdro_dist.api.solving import stress_test
from gdro_dist.core.errors import InputError, Notice
from gdro_dist.core.support import Support
from gdro_dist.core.tensors import same_bits
from gdro_dist.generators.adapters import Adapted, as_model
from gdro_dist.generators.contexts import as_rows
from gdro_dist.generators.draws import Draws, Needs
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.sampler import draw, responds_to_context
from gdro_dist.generators.seeds import global_seed
from gdro_dist.methods.gdro import GDRO
from gdro_dist.problems.custom import Problem
from gdro_dist.tables.labels import as_pandas

_SAMPLES = 64
_VERDICTS = {True: "yes", False: "NO", None: "not checked"}


@dataclass(frozen=True, repr=False)
class Inspection:
    facts: dict[str, str]
    checks: dict[str, bool | None]  # None where there was nothing to check
    notices: list[str]

    def __repr__(self) -> str:
        lines = [f"{name}: {value}" for name, value in self.facts.items()]
        lines += [f"{question} {_VERDICTS[answer]}" for question, answer in self.checks.items()]
        return "\n".join(lines + [f"Note: {text}" for text in self.notices])

    def _ipython_display_(self) -> None:
        """It has been printed already."""


def _matches_own_call(model: TorchGenerator | Adapted, draws: Draws) -> bool | None:
    """The batched draws against a plain call of the module. A sampler's draws are its own call."""
    if not isinstance(model, TorchGenerator) or draws.latents is None or draws.encodings is None:
        return None
    with global_seed(int(draws.seeds[0])):
        plain = model.outcomes_of(draws.latents[0], draws.encodings[0]).reshape(_SAMPLES, -1)
    return bool(((plain - draws.scenarios[0]).abs() <= 1e-3 * draws.spread[0] + 1e-5 * plain.abs()).all())


def _noise(model: TorchGenerator | Adapted) -> str:
    text = "its own"
    if isinstance(model, TorchGenerator):
        text = f"{model.latent_dim} latents" + (", and its own" if model.is_noisy else "")
    awake = ", ".join(name or "the module" for name in (model.dropout.awake if model.dropout else ()))
    return f"{text} (in training mode: {awake})" if awake else text


def _range(support: Support) -> str:
    """Of all the coordinates together, in the first context."""
    lowest = -torch.inf if support.floor is None else float(support.floor.min())
    highest = torch.inf if support.ceiling is None else float(support.ceiling.max())
    text = f"{lowest:g} to {highest:g}"
    return text if support.groups is None else f"{text}, with a fixed sum"


def inspect_model(model: Any, contexts: Any = None) -> Inspection:
    """Print how a model is called, its shapes, noise and range, and the result of each check.

    contexts: a few to try it on, if it takes any.

    Returns the same, as `facts`, `checks` and `notices`.

    >>> found = gd.inspect_model(generator, contexts)
    Call: (latent [M, L], context [C])
    ...
    The model is unchanged by a solve: yes
    """
    contexts = as_rows(as_pandas(contexts))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        if (taken := as_model(model)) is None:
            raise InputError("These are ready scenarios, and no model. gd.solve takes them as they are.")
        first = None if contexts is None else contexts[:1]
        draws = draw(taken, first, [0], 0, _SAMPLES, needs=Needs(support=True))
        modules = [net for net in (taken.module, getattr(model, "__self__", model)) if isinstance(net, torch.nn.Module)]
        before = [tensor.clone() for module in modules for tensor in module.state_dict().values()]
        size = draws.scenarios.shape[2]
        total = Problem(lambda w, y: y.reshape(len(y), -1).sum(1) + w.sum(), initial=[0.0])
        attack = GDRO(float(draws.spread.square().sum()) / 100, samples=_SAMPLES)
        stress_test(total, taken, first, decision=[0.0], method=attack)
        after = [tensor for module in modules for tensor in module.state_dict().values()]
        context = "an object" if draws.contexts is None else str(list(draws.contexts.shape[1:]))
        facts = {
            "Call": taken.call_form,
            "Context": "none" if first is None else context,
            "Outcome": f"{list(draws.outcome_shape or [size])}, {str(draws.scenarios.dtype).removeprefix('torch.')}",
            "Noise": _noise(taken),
            "Range": _range(draws.support),
        }
        checks = {
            "The draws match a plain call:": _matches_own_call(taken, draws),
            "The draws respond to the context:": responds_to_context(taken, contexts),
            "The model is unchanged by a solve:": all(map(same_bits, before, after)),
        }
    notices = dict.fromkeys(str(warning.message) for warning in caught if warning.category is Notice)
    print(inspection := Inspection(facts, checks, list(notices)))
    return inspection
