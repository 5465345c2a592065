"""Frozen copies of a user's modules, and the few ways in which a copy's state is borrowed and given back."""

import contextlib
import copy
import functools
import random
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from gdro_dist.core.errors import notice
from gdro_dist.core.tensors import same_bits
from gdro_dist.generators.seeds import global_seed, random_state

_RandomSource = torch.Generator | np.random.Generator
_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)
_WITH_INNER_DROPOUT = (nn.RNNBase, nn.MultiheadAttention, nn.TransformerEncoderLayer, nn.TransformerEncoder, nn.RReLU)


class _DetachedCopies(TorchFunctionMode):
    """deepcopy refuses computed tensors, which weight_norm, pruning and a kept Distribution all leave on a module."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def copied(module: nn.Module, device: str | None = None) -> nn.Module:
    """On `device`, in at least single precision, with the tensors that its layers hold as plain attributes."""

    def convert(tensor: Tensor) -> Tensor:
        is_half = tensor.dtype in (torch.float16, torch.bfloat16)
        return tensor.to(device or tensor.device, torch.float32 if is_half else tensor.dtype)

    with torch.inference_mode(False), torch.no_grad():
        with _DetachedCopies():
            twin = copy.deepcopy(module)
        for layer in twin.modules():
            vars(layer).update({name: convert(old) for name, old in vars(layer).items() if isinstance(old, Tensor)})
        return twin._apply(convert)


def unwrapped(module: nn.Module) -> nn.Module:
    """The module inside DataParallel or torch.compile."""
    inner = module.module if isinstance(module, _WRAPPERS) else dict(module.named_children()).get("_orig_mod")
    return module if inner is None else unwrapped(inner)


def _parametrized(name: str, layer: Any) -> Tensor:
    return layer.parametrizations[name]()


def frozen(module: nn.Module, dropout: bool | None = None) -> tuple[nn.Module, "Dropout"]:
    """A copy in eval mode with no gradients, and the rule for its dropout."""
    twin = copied(unwrapped(module))
    for layer in [layer for layer in twin.modules() if not isinstance(layer, torch.jit.ScriptModule)]:
        layer._modules.update({name: unwrapped(child) for name, child in layer.named_children()})
    left_on = [name for name, layer in twin.named_modules() if layer.training]
    for layer in twin.modules():
        layer.training = False  # not by eval(), which a module may override
        if parametrize.is_parametrized(layer):  # torch forbids pickling these, and workers need them
            layer._load_state_dict_pre_hooks.clear()  # these point at the original
            computed = {name: property(functools.partial(_parametrized, name)) for name in layer.parametrizations}  # type: ignore[union-attr]
            layer.__class__ = type(type(layer).__name__, type(layer).__bases__, computed)
    for parameter in twin.parameters():
        parameter.requires_grad_(False).grad = None
    return twin, Dropout(dropout, left_on)


@contextlib.contextmanager
def _replaced(tables: Iterable[Any], stand_ins: dict[int, Any]) -> Iterator[None]:
    """Each value of the tables whose id has a stand-in gives way to it, under all its names."""
    places = [(table, name, old) for table in tables for name, old in table.items() if id(old) in stand_ins]
    for table, name, old in places:
        table[name] = stand_ins[id(old)]
    try:
        yield
    finally:
        for table, name, old in places:
            table[name] = old


@contextlib.contextmanager
def swapped(module: nn.Module, weights: dict[str, Tensor]) -> Iterator[None]:
    """With `weights` in place of the module's own."""
    held, layers = (dict(module.named_parameters()), list(module.modules())) if weights else ({}, [])
    try:
        with _replaced((layer._parameters for layer in layers), {id(held[name]): new for name, new in weights.items()}):
            yield
    finally:
        for layer in layers:
            if isinstance(layer, nn.RNNBase):  # it keeps a list of the weights that it last ran with
                layer._flat_weights = [getattr(layer, name, None) for name in layer._flat_weights_names]
                layer._flat_weight_refs = [None if w is None else weakref.ref(w) for w in layer._flat_weights]


def _reseeded(source: _RandomSource) -> _RandomSource:
    seed = random.getrandbits(62)
    if isinstance(source, torch.Generator):
        return torch.Generator(source.device).manual_seed(seed)
    return np.random.default_rng(seed)


@contextlib.contextmanager
def unchanged(module: nn.Module) -> Iterator[Callable[[], bool]]:
    """Undoes what a call writes to buffers and attributes. The function that it gives tells whether there is any.

    A module's own random generators are seeded from the global one, so that its noise repeats as any other does.
    """
    attributes = [(vars(layer), dict(vars(layer))) for layer in module.modules()]
    sources = [value for _, kept in attributes for value in kept.values() if isinstance(value, _RandomSource)]
    buffers = list(module.buffers())
    stand_ins = {id(old): old.clone() for old in buffers} | {id(old): _reseeded(old) for old in sources}

    def is_written() -> bool:
        is_reassigned = any(now[name] is not kept.get(name) for now, kept in attributes for name in now)
        return is_reassigned or not all(map(same_bits, buffers, module.buffers()))

    try:
        with _replaced([table for layer in module.modules() for table in (layer._buffers, vars(layer))], stand_ins):
            yield is_written
    finally:
        for now, kept in attributes:
            now.clear()
            now.update(kept)


def _kind(layer: nn.Module) -> str:
    return getattr(layer, "original_name", type(layer).__name__)


@dataclass
class Dropout:
    """Which layers of a frozen copy stay in training mode: only ever those that draw noise in it.

    wanted: True for all of those, False for none. By default, those that the user left on in a module that is otherwise
    in eval mode; or all, if they are the model's only source of spread.
    """

    wanted: bool | None
    left_on: list[str]  # the module itself is named ""
    awake: list[str] = field(default_factory=list)

    def settle(self, module: nn.Module, run: Callable[[], Any]) -> None:
        """Set the copy's modes, given a call of it whose samples lie on the first axis."""
        if self.wanted is False:
            return
        layers = dict(module.named_modules())
        on = {name: layers[name] for name in self.left_on}
        if self.wanted or (on and "" not in on):
            self.awake = _drawing_noise(layers if self.wanted else on, module, run)
        elif _is_point(module, run):
            self.awake = _drawing_noise(layers, module, run)
            kept = "so its dropout is left on." if self.awake else "so it is a point forecast."
            notice(f"In eval mode the module gives the same outcome for every latent, {kept}")
        elif _drawing_noise(on, module, run):
            remedy = "pass dropout=True, or call .eval() and then .train() on those layers"
            notice(f"The module's dropout is switched off. If it is part of the spread, {remedy}.")
        for name in self.awake:
            layers[name].training = True


def _tried(module: nn.Module, run: Callable[[], Any], awake: Iterable[nn.Module] = ()) -> tuple[Any, list[bytes]]:
    """The call's result and the random state after it, with these layers in training mode. It changes nothing."""
    with global_seed(0), unchanged(module):
        for layer in awake:
            layer.training = True
        return run(), random_state()


def _is_point(module: nn.Module, run: Callable[[], Any]) -> bool:
    outcomes = _tried(module, run)[0]
    has_rows = isinstance(outcomes, Tensor) and outcomes.ndim > 0 and len(outcomes) > 1
    return has_rows and bool((outcomes == outcomes[0]).all())


def _drawing_noise(layers: dict[str, nn.Module], module: nn.Module, run: Callable[[], Any]) -> list[str]:
    """Dropout layers are known by name. Any other that may call F.dropout is tried, all together and then alone."""
    plain = [name for name, layer in layers.items() if "Dropout" in _kind(layer) and getattr(layer, "p", 1) > 0]
    others = {
        name: layer
        for name, layer in layers.items()
        if name not in plain
        and (isinstance(layer, _WITH_INNER_DROPOUT) or not type(layer).__module__.startswith("torch.nn"))
    }
    asleep = _tried(module, run)[1] if others else None

    def draws_more(awake: Iterable[nn.Module]) -> bool:
        with contextlib.suppress(RuntimeError, ValueError, TypeError):  # in training it may want targets, or a batch
            return _tried(module, run, awake)[1] != asleep
        return False

    suspects = others if others and draws_more(others.values()) else {}
    return plain + [name for name, layer in suspects.items() if draws_more([layer])]


@contextlib.contextmanager
def norms_asleep() -> Iterator[None]:
    """For a function that calls modules which we cannot copy. Training mode would overwrite their buffers."""
    guarded, asleep = set[nn.Module](), list[nn.Module]()

    def guard(layer: nn.Module, inputs: Any) -> None:
        if layer.training and layer not in guarded:
            guarded.add(layer)
            copies = {id(old): old.clone() for old in layer.buffers(recurse=False)}
            borrowed.enter_context(_replaced([layer._buffers], copies))
            if getattr(layer, "running_mean", None) is not None:
                layer.training = False
                borrowed.callback(setattr, layer, "training", True)
                asleep.append(layer)

    with contextlib.ExitStack() as borrowed, nn.modules.module.register_module_forward_pre_hook(guard):
        yield
    if asleep:
        notice("The sampler calls a batch norm that is in training mode. It was run in eval mode. Call model.eval().")
