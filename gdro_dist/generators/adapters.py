"""The ways in which people hold a model, each as a sampler(context, n)."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from gdro_dist.errors import InputError
from gdro_dist.generators.contexts import numeric_contexts
from gdro_dist.labels import as_pandas

Sampler = Callable[[Any, int], Any]
_COUNT_NAMES = {"n", "size", "count", "samples", "n_samples", "num_samples", "nsamples", "sample_shape", "shape", "m"}
_CONTEXT_NAMES = {"context", "contexts", "x", "c", "y", "cond", "condition", "conditions", "given", "features", "exog"}


def _is_law(value: Any) -> bool:
    if type(value).__module__.startswith("polars"):
        return False
    is_table = hasattr(value, "columns") or hasattr(value, "iloc") or hasattr(value, "all_values")  # these sample rows
    return not is_table and (callable(getattr(value, "rvs", None)) or callable(getattr(value, "sample", None)))


def _draw_from(law: Any, context: Any, count: int) -> Any:
    seed = int(np.random.randint(2**31))  # the caller has seeded this for the context
    if isinstance(law, torch.distributions.Distribution):
        return law.sample((count,))
    if hasattr(law, "rvs"):
        # Parameters that are arrays make a law of several coordinates, which SciPy wants named in the size.
        given = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
        return law.rvs(size=(count, *np.broadcast_shapes(*map(np.shape, given))) if given else count, random_state=seed)
    if type(law).__module__.startswith("scipy."):
        return law.sample(count, rng=seed)
    return _call(law.sample, context, count)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter] | None:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in tells nothing
        return None


def _conditioned(function: Callable[..., Any], name: str, context: Any, size: Any, count: int) -> Any:
    """function(size, name=context). A torch module, such as a flow, takes a batch of one context and returns one."""
    owner, numeric = getattr(function, "__self__", None), numeric_contexts([context])
    like = next(owner.parameters(), torch.empty(0)) if isinstance(owner, torch.nn.Module) else None
    if like is not None and numeric is not None:
        with contextlib.suppress(RuntimeError, ValueError, IndexError):
            found = function(size, **{name: torch.atleast_2d(numeric).to(like)})
            return found[0] if found.shape[:2] == (1, count) else found.squeeze(1) if found.ndim > 2 else found
        context = numeric[0].to(like)
    return function(size, **{name: context})


def _how_called(function: Callable[..., Any]) -> str | None:
    """How it takes its arguments: "both" in that order, "count" or "context" alone, or n first and then "=NAME"."""
    if (parameters := _parameters(function)) is None:
        return "both"
    names = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    required = [
        each.name for each in parameters if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]
    if names and names[0].lower() in _COUNT_NAMES:
        later = [each.name for each in parameters[1:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
        given = [name for name in later if name.lower() in _CONTEXT_NAMES] + [
            name for name in required[1:] if name.lower() not in _COUNT_NAMES
        ]
        if given or len(required) < 2:
            return f"={given[0]}" if given else "count"
    if len(names) >= 2 or any(each.kind == each.VAR_POSITIONAL for each in parameters):
        return "both"
    return "context" if names else None


def _call(function: Callable[..., Any], context: Any, count: int) -> Any:
    owner, form = getattr(function, "__self__", None), _how_called(function)
    if isinstance(owner, torch.distributions.Distribution) or getattr(function, "__name__", "") == "rvs":
        return _draw_from(owner, context, count)
    if form is None:
        raise InputError("A sampler must take (context, n), or n alone.")
    first = "" if form == "both" else (_parameters(function) or [])[0].name
    size = (count,) if "shape" in first else count
    if form == "both":
        found = function(context, count)
    elif form.startswith("=") and context is not None:
        found = _conditioned(function, form[1:], context, size, count)
    elif form != "context" or context is None:
        found = function(size)
    elif not _is_law(found := function(context)):
        raise InputError(
            f"The sampler takes only `{first}` and returned no distribution. Let it take (context, n), "
            "or call its argument n if that is the number of samples."
        )
    if _is_law(found):
        return _draw_from(found, context, count)
    # scikit-learn's mixtures return the samples with their labels.
    is_pair = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == 2 and np.ndim(found[1]) == 1
    return found[0] if is_pair else as_pandas(found)


class _Adapted:
    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def _is_function(self) -> bool:
        is_law = isinstance(self.model, torch.nn.Module | torch.distributions.Distribution) or hasattr(
            self.model, "rvs"
        )
        return callable(self.model) and not is_law

    @property
    def reads_contexts(self) -> bool:
        function = self.model if self._is_function else getattr(self.model, "rvs", None) or self.model.sample
        owner = getattr(function, "__self__", None)
        is_fixed = isinstance(owner, torch.distributions.Distribution) or type(owner).__module__.startswith("scipy.")
        return not is_fixed and _how_called(function) != "count"

    def __call__(self, context: Any, count: int) -> Any:
        return _call(self.model, context, count) if self._is_function else _draw_from(self.model, context, count)


def as_sampler(model: Any) -> Sampler | None:
    """A function, a torch or SciPy distribution, or an object with `.sample`; None for anything else."""
    if isinstance(model, torch.nn.Module) and not _is_law(model):
        raise InputError("Wrap the module with its latent size: gd.TorchGenerator(module, latent_dim=...).")
    return _Adapted(model) if callable(model) or _is_law(model) else None


def forecast_samples(forecasts: Any) -> Any:
    """GluonTS forecasts or darts series as an array [B, M, ...]. Anything else is returned as it is."""
    forecasts = list(forecasts) if isinstance(forecasts, Iterator) else forecasts
    several = forecasts if isinstance(forecasts, list | tuple) and forecasts else [forecasts]
    if all(hasattr(each, "all_values") for each in several):  # darts keeps [time, component, sample]
        return [np.moveaxis(each.all_values(), 2, 0) for each in several]
    return [each.samples for each in several] if all(hasattr(each, "samples") for each in several) else forecasts
