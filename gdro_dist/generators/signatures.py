"""What the names of a model's arguments say of how to call it."""

import inspect
import re
from collections.abc import Callable, Iterable
from inspect import Parameter
from typing import Any

import torch

_COUNT = re.compile(
    r"[nm]|size|count|(sample_|batch_)?(shape|size)|(n|num|nb|number_of)?_?(sample|draw|scenario|path|sim)s"
)
_LATENT = re.compile(r"z|latents?|noise|eps(ilon)?")
_CONTEXT = re.compile(r"[xcy]|contexts?|cond(itions?)?|given|features|exog|(class_)?labels?")
# Any other argument that defaults to None may be the context.
_SETTING = re.compile(r"seed|random|rng|generator|key|device|dtype|size|shape|step|temp|noise|latent|mask|^z$|^out")


def _is_named(parameter: Parameter, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(parameter.name.lower()))


def parameters_of(function: Callable[..., Any]) -> list[Parameter]:
    called = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        return list(inspect.signature(called).parameters.values())
    except ValueError:  # a built-in tells nothing
        return [Parameter("arguments", Parameter.VAR_POSITIONAL)]


def _can_be_context(parameter: Parameter) -> bool:
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD) or _is_named(parameter, _COUNT):
        return False
    is_open = parameter.default is None and not _SETTING.search(parameter.name.lower())
    return _is_named(parameter, _CONTEXT) or parameter.default is parameter.empty or is_open


def is_a_guess(parameter: Parameter) -> bool:
    """Whether only its being optional speaks for this argument as the context."""
    return parameter.default is None and not _is_named(parameter, _CONTEXT)


def context_among(parameters: Iterable[Parameter]) -> Parameter | None:
    """The likeliest: a required argument, then one with a usual name, and then the first."""
    candidates = filter(_can_be_context, parameters)
    return min(candidates, key=lambda one: (one.default is not one.empty, is_a_guess(one)), default=None)


def sampler_form(function: Callable[..., Any]) -> str | Parameter | None:
    """How a sampler is called: "both" for (context, n); "count" or "context" for one alone; or, where n comes
    first, the context's parameter.
    """
    parameters = parameters_of(function)
    positional = [named for named in parameters if named.kind <= named.POSITIONAL_OR_KEYWORD]
    if positional and _is_named(positional[0], _COUNT):
        context = context_among(parameters[1:])
        if context or sum(named.default is named.empty for named in positional) < 2:
            return context or "count"
    if len(positional) >= 2 or any(named.kind == named.VAR_POSITIONAL for named in parameters):
        return "both"
    return "context" if positional else None


def decoder_form(function: Callable[..., Any]) -> str | None:
    """None for (latent, context); "first" for (context, latent); or the keyword of a context that comes later."""
    if len(parameters := parameters_of(function)) < 2:
        return None
    first, second = parameters[:2]
    if _is_named(first, _CONTEXT) and _is_named(second, _LATENT) and second.default is second.empty:
        return "first"
    context = context_among(parameters[1:])
    return context.name if context and (context is not second or second.kind == second.KEYWORD_ONLY) else None
