"""The ways in which people hold a model, each as a sampler(context, n)."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from gdro_dist.core.errors import InputError
from gdro_dist.generators.contexts import numeric_contexts
from gdro_dist.generators.declared import note_law
from gdro_dist.generators.freezing import frozen, norms_asleep, unchanged, unwrapped
from gdro_dist.generators.module import MISMATCHES, TorchGenerator
from gdro_dist.generators.signatures import is_a_guess, parameters_of, sampler_form
from gdro_dist.tables.labels import as_pandas

_WRAP = "Wrap the module with its latent size: gd.TorchGenerator(module, latent_dim=...)."


def _is_law(value: Any) -> bool:
    if type(value).__module__.startswith("polars"):
        return False
    is_table = hasattr(value, "columns") or hasattr(value, "iloc") or hasattr(value, "all_values")  # these sample rows
    return not is_table and (callable(getattr(value, "rvs", None)) or callable(getattr(value, "sample", None)))


def _draw_from(law: Any, context: Any, count: int) -> Any:
    seed = int(np.random.randint(2**31))  # the caller has seeded this for the context
    note_law(law)
    if isinstance(law, Distribution):
        return law.sample((count,))
    if hasattr(law, "rvs"):
        # Parameters that are arrays make a law of several coordinates, which SciPy wants named in the size.
        given = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
        return law.rvs(size=(count, *np.broadcast_shapes(*map(np.shape, given))) if given else count, random_state=seed)
    if type(law).__module__.startswith("scipy."):
        return law.sample(count, rng=seed)
    return _call(law.sample, context, count)


def _conditioned(call: Callable[[Any], Any], function: Any, context: Any, count: int, as_given_first: bool) -> Any:
    """call(context), in the first form that works. A module may want a batch of one context, or a row for each draw."""
    owner, numeric = getattr(function, "__self__", function), numeric_contexts([context])
    if not isinstance(owner, torch.nn.Module) or numeric is None or context is None:
        return call(context)
    like = next(owner.parameters(), torch.empty(0))
    batch, errors = torch.atleast_2d(numeric).to(like), []
    forms = [batch, numeric[0].to(like), batch.repeat_interleave(count, 0)]
    if batch.numel() == 1 and batch == batch.round():
        forms.append(batch.long().flatten().repeat(count))
    for form in [context, *forms[1::-1], *forms[2:]] if as_given_first else [*forms, context]:
        try:
            cloud = _samples(call(form), context, count)
        except (*MISMATCHES, AttributeError, KeyError) as error:
            errors.append(error)
            continue
        if form is not batch or not isinstance(cloud, torch.Tensor):
            return cloud
        return cloud[0] if cloud.shape[:2] == (1, count) else cloud.squeeze(1) if cloud.ndim > 2 else cloud
    raise errors[0]


def _samples(output: Any, context: Any, count: int) -> Any:
    """Of a law, or of the pair that scikit-learn's mixtures and normflows return with labels or densities."""
    if _is_law(output):
        return _draw_from(output, context, count)
    is_pair = isinstance(output, tuple) and len(output) == 2 and np.ndim(output[0]) >= 2 and np.ndim(output[1]) == 1
    return output[0] if is_pair else as_pandas(output)


def _call(function: Callable[..., Any], context: Any, count: int) -> Any:
    owner, form = getattr(function, "__self__", None), sampler_form(function)
    if isinstance(owner, Distribution) or getattr(function, "__name__", "") == "rvs":
        return _draw_from(owner, context, count)
    if form is None:
        raise InputError("A sampler must take (context, n), or n alone.")
    first = "" if form == "both" else parameters_of(function)[0].name
    size = (count,) if "shape" in first else count
    if form == "both":
        output = _conditioned(lambda given: function(given, count), function, context, count, True)
    elif isinstance(form, inspect.Parameter) and context is not None:
        output = _by_keyword(function, form, context, size, count)
    elif form != "context":
        output = function(size)
    elif isinstance(function, torch.nn.Module):
        output = _conditioned(lambda given: _law_of(function, given), function, context, count, False)
    elif context is None:
        output = function(size)
    elif not _is_law(output := function(context)):
        raise InputError(
            f"The sampler takes only `{first}` and returned no distribution. Let it take (context, n), "
            "or call its argument n if that is the number of samples."
        )
    return _samples(output, context, count)


def _law_of(module: torch.nn.Module, context: Any) -> Any:
    if not _is_law(law := module() if context is None else module(context)):
        raise InputError(_WRAP)
    return law


def _by_keyword(function: Callable[..., Any], parameter: inspect.Parameter, context: Any, size: Any, count: int) -> Any:
    """function(size, name=context). An optional argument with an unfamiliar name may as well be a setting."""
    name = parameter.name
    if is_a_guess(parameter):
        raise InputError(
            f"The model's optional argument `{name}` may or may not be for the context. If it is, pass "
            f"`lambda context, n: sample(n, {name}=context)`. If it is not, pass `lambda n: sample(n)`."
        )
    return _conditioned(lambda given: function(size, **{name: given}), function, context, count, False)


class Adapted:
    """A sampler(context, n). A torch module, or a method of one, is replaced by a frozen copy."""

    def __init__(self, model: Any) -> None:
        owner = model if isinstance(model, torch.nn.Module) else getattr(model, "__self__", None)
        self.model, self.module, self.dropout, self._is_settled = model, None, None, False
        # What cannot be copied, as when it holds a lock, is only guarded by `norms_asleep`.
        with contextlib.suppress(TypeError, RuntimeError):
            if isinstance(owner, torch.nn.Module):
                self.module, self.dropout = frozen(owner)
                self.model = self.module if owner is model else getattr(self.module, model.__name__)

    @property
    def function(self) -> Callable[..., Any]:
        is_object = isinstance(self.model, torch.nn.Module | Distribution) or hasattr(self.model, "rvs")
        if callable(self.model) and not (is_object and _is_law(self.model)):
            return self.model
        return getattr(self.model, "rvs", None) or self.model.sample

    @property
    def reads_contexts(self) -> bool:
        owner = getattr(self.function, "__self__", None)
        is_fixed = isinstance(owner, Distribution) or type(owner).__module__.startswith("scipy.")
        return not is_fixed and sampler_form(self.function) != "count"

    @property
    def call_form(self) -> str:
        form = sampler_form(self.function) if self.reads_contexts else "count"
        if isinstance(form, inspect.Parameter):
            return f"(n, {form.name}=context)"
        return {"both": "(context, n)", "count": "(n)"}.get(str(form), "(context).sample(n)")

    def _draw(self, context: Any, count: int) -> Any:
        call = _call if self.function is self.model else _draw_from
        return call(self.model, context, count)

    def __call__(self, context: Any, count: int) -> Any:
        if self.module is None or self.dropout is None:
            with norms_asleep():
                return self._draw(context, count)
        if not self._is_settled:
            self.dropout.settle(self.module, lambda: self._draw(context, min(count, 8)))
            self._is_settled = True
        with unchanged(self.module):
            return self._draw(context, count)


def as_model(model: Any) -> TorchGenerator | Adapted | None:
    """The intake of every model: a generator, a function, a distribution, or an object with `.sample`. Else None."""
    if isinstance(model, TorchGenerator | Adapted):
        return model
    inner = unwrapped(model) if isinstance(model, torch.nn.Module) else None
    if inner is not None and not _is_law(inner) and sampler_form(inner) != "context":
        raise InputError(_WRAP)
    return Adapted(model) if callable(model) or _is_law(model) else None
