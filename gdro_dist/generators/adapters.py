"""The ways in which people hold a model, each as a sampler(context, n)."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from gdro_dist.errors import InputError

Sampler = Callable[[Any, int], Any]
_COUNT_NAMES = {"n", "size", "count", "samples", "n_samples", "num_samples", "nsamples", "sample_shape", "shape", "m"}


def _is_law(value: Any) -> bool:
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


def _call(function: Callable[..., Any], context: Any, count: int) -> Any:
    owner = getattr(function, "__self__", None)
    if isinstance(owner, torch.distributions.Distribution) or getattr(function, "__name__", "") == "rvs":
        return _draw_from(owner, context, count)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in tells nothing
        return function(context, count)
    names = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    takes_any = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    required = sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
    counts_first = bool(names) and names[0].lower() in _COUNT_NAMES and required < 2
    if (len(names) >= 2 or takes_any) and not counts_first:
        found = function(context, count)
    elif not names:
        raise InputError("A sampler must take (context, n), or n alone.")
    elif counts_first or context is None:
        found = function((count,) if "shape" in names[0] else count)
    elif not _is_law(found := function(context)):
        raise InputError(
            f"The sampler takes only `{names[0]}` and returned no distribution. Let it take (context, n), "
            "or call its argument n if that is the number of samples."
        )
    if _is_law(found):
        return _draw_from(found, context, count)
    # scikit-learn's mixtures return the samples with their labels.
    is_pair = isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == 2 and np.ndim(found[1]) == 1
    return found[0] if is_pair else found


class _Adapted:
    def __init__(self, model: Any) -> None:
        self.model = model

    def __call__(self, context: Any, count: int) -> Any:
        is_function = callable(self.model) and not isinstance(self.model, torch.nn.Module)
        if is_function and not hasattr(self.model, "rvs"):
            return _call(self.model, context, count)
        return _draw_from(self.model, context, count)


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
