"""A torch module as a nominal model."""

import contextlib
import copy
import functools
import io
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from gdro_dist.errors import InputError, notice, require_count
from gdro_dist.generators.seeds import global_seed, random_state
from gdro_dist.precision import Matching
from gdro_dist.vectorize import Vectorized

_NORMS = (nn.modules.batchnorm._NormBase,)


class TorchGenerator:
    """A frozen copy of module(latent [M, L], context [C]) -> [M, ...], with standard normal latents.

    The module may also draw noise of its own, which is then seeded per context. Half precision runs as single.

    encoder: contexts [B, ...] -> [B, E]. It runs once per context, and the module gets its output in
        place of the context. An adversary cannot move it.
    training_pairs: (latents [N, L], contexts [N, ...], outcomes [N, D]), the latents from the model's own
        posterior. Only GAS-DRO needs them.
    dropout: whether dropout stays on. By default it does if you left it on in a module that is otherwise in
        eval mode, or if it is the module's only source of spread.

    >>> class Demand(torch.nn.Module):
    ...     def forward(self, latent, context):
    ...         return context + 2 * latent
    >>> model = gd.TorchGenerator(Demand(), latent_dim=1)
    >>> method = gd.Nominal(sampling="sobol")
    >>> gd.solve(gd.Newsvendor(1, 1), model, torch.tensor([[30.0]]), method=method).decision.round()
    tensor([[30.]])
    """

    def __init__(
        self,
        module: nn.Module,
        latent_dim: int,
        *,
        encoder: nn.Module | None = None,
        training_pairs: tuple[Any, Any, Any] | None = None,
        dropout: bool | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(
                f"TorchGenerator takes a torch.nn.Module, got {type(module).__name__}. "
                "Pass a plain sampler(context, n) straight to solve()."
            )
        require_count("latent_dim", latent_dim)
        self.module = _frozen(module)
        self.encoder = None if encoder is None else _frozen(encoder)
        self.latent_dim, self.training_pairs = latent_dim, training_pairs
        left_on = [layer for layer in module.modules() if _is_dropout(layer) and layer.training]
        self._dropout = True if dropout is None and left_on and not module.training else dropout
        self._had_dropout = bool(left_on)
        if self._dropout:
            self._wake()
        self.is_noisy: bool | None = None  # whether the module draws noise itself; found on first use
        self._wire()

    def _wire(self) -> None:
        self._call = Matching(self._forward)
        self._batched = Vectorized(self._call, "The generator")
        self._scripted = any(isinstance(layer, torch.jit.ScriptModule) for layer in self.module.modules())
        self._batched.loops = self._scripted

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in ("_call", "_batched")}
        for name in ("module", "encoder"):
            if isinstance(state[name], torch.jit.ScriptModule):  # which pickle refuses
                torch.jit.save(state[name], buffer := io.BytesIO())
                state[name] = buffer.getvalue()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in ("module", "encoder"):
            if isinstance(state[name], bytes):
                state[name] = torch.jit.load(io.BytesIO(state[name]))
        vars(self).update(state)
        self._wire()

    def _wake(self) -> None:
        """Training mode for everything but normalisation, which would mix the samples."""
        for layer in self.module.modules():
            layer.training = not isinstance(layer, _NORMS) and "Norm" not in getattr(layer, "original_name", "")

    @property
    def like(self) -> Tensor:
        """An empty tensor with the module's precision and device."""
        modules = [module for module in (self.module, self.encoder) if module is not None]
        tensors = itertools.chain(*(each.parameters() for each in modules), *(each.buffers() for each in modules))
        found = next((t for t in tensors if t.is_floating_point()), None)
        return torch.empty(0, device=vars(self).get("_device")) if found is None else found.new_empty(0)

    def size_in_bytes(self) -> int:
        modules = [module for module in (self.module, self.encoder) if module is not None]
        return sum(each.nbytes for module in modules for each in itertools.chain(module.parameters(), module.buffers()))

    def to(self, device: str) -> "TorchGenerator":
        """A copy on `device`, with the tensors that its modules hold as plain attributes."""
        moved = copy.copy(self)
        moved._device = device  # type: ignore[attr-defined]
        if self.training_pairs is not None:
            pairs = (part.cpu() if isinstance(part, Tensor) else part for part in self.training_pairs)
            moved.training_pairs = next(pairs), next(pairs), next(pairs)
        moved.module = _converted(_copied(self.module), device)
        moved.encoder = None if self.encoder is None else _converted(_copied(self.encoder), device)
        moved._wire()
        return moved

    def movable_part(self, latents: Tensor, encodings: Tensor, seeds: Tensor) -> tuple["TorchGenerator", Tensor]:
        """The generator whose weights an adversary moves, and its latents for these draws. Usually it is all of it."""
        return self, latents

    def encode(self, contexts: Tensor) -> Tensor:
        contexts = contexts.to(self.like) if contexts.is_floating_point() else contexts.to(self.like.device)
        return contexts if self.encoder is None else self.encoder(contexts.clone())

    def _forward(self, weights: dict[str, Tensor], latents: Tensor, encoding: Tensor) -> Tensor:
        inputs = latents.clone(), encoding.clone()  # a module may work in place
        if self._scripted:
            with _swapped(self.module, weights):
                outcomes = self.module(*inputs)
        else:
            outcomes = torch.func.functional_call(self.module, weights, inputs) if weights else self.module(*inputs)
        return outcomes.to(latents.dtype) if isinstance(outcomes, Tensor) else outcomes

    def outcomes_of(self, latents: Tensor, encoding: Tensor) -> Any:
        """One context's, under the module's own weights."""
        return self._call({}, latents, encoding)

    def inspect(self, latents: Tensor, encoding: Tensor) -> Any:
        """One context's outcomes. The first call finds out where the module's randomness comes from."""
        with global_seed(0):
            before, outcomes = random_state(), self._call({}, latents, encoding)
            if self.is_noisy is not None or not isinstance(outcomes, Tensor):
                return outcomes
            self.is_noisy = random_state() != before
            if self.is_noisy or self._dropout is not None or outcomes.ndim == 0:
                return outcomes
            if len(outcomes) > 1 and (outcomes == outcomes[0]).all():
                self._wake()
                self._call({}, latents, encoding)
                self.is_noisy = random_state() != before
                if not self.is_noisy:
                    self.module.eval()
                kept = "so its dropout is left on." if self.is_noisy else "so it is a point forecast."
                notice(f"In eval mode the module gives the same outcome for every latent, {kept}")
            elif self._had_dropout:
                notice("The module's dropout is switched off. If it is part of the spread, pass dropout=True.")
        return outcomes

    def decode(
        self, latents: Tensor, encodings: Tensor, weights: dict[str, Tensor] | None = None, seeds: Tensor | None = None
    ) -> Tensor:
        """Outcomes [B, M, D] for latents [B, M, L], with each context's own `weights` [B, ...] if given.

        `seeds` [B] fix the noise of a module that draws its own, so that every call sees the same.
        """
        if not self.is_noisy:
            return self._batched(weights or {}, latents, encodings).reshape(*latents.shape[:2], -1)
        rows = []
        for row, seed in enumerate(range(len(latents)) if seeds is None else seeds.tolist()):
            with global_seed(seed):
                rows.append(self._call({k: w[row] for k, w in (weights or {}).items()}, latents[row], encodings[row]))
        return torch.stack(rows).reshape(*latents.shape[:2], -1)

    @torch.no_grad()
    def _takes_a_context_per_row(self, latents: Tensor, encodings: Tensor) -> bool:
        """Whether the module, given N latents and N contexts, pairs them up. Most do, and that is far faster."""
        if vars(self).get("_pairs_up") is None:
            self._pairs_up = False
            with contextlib.suppress(RuntimeError, ValueError, TypeError, IndexError, AssertionError), global_seed(0):
                together = self._call({}, latents[:, 0], encodings).reshape(len(latents), -1)
                apart = torch.cat([self._call({}, *pair).reshape(1, -1) for pair in zip(latents, encodings)])
                self._pairs_up = bool((together - apart).abs().max() <= 1e-4 * apart.std(correction=0))
        return self._pairs_up

    def decode_shared(self, latents: Tensor, encodings: Tensor, weights: dict[str, Tensor]) -> Tensor:
        """Outcomes [B, N, 1, D] of the same N inputs, latents [N, 1, L], under each of B sets of weights."""
        if self._takes_a_context_per_row(latents, encodings):
            count = len(next(iter(weights.values())))
            shared = (each.expand(count, *each.shape) for each in (latents[:, 0], encodings))
            return self.decode(next(shared), next(shared), weights)[:, :, None]
        # One call per set: a second vmap would copy the weights for each of the N inputs.
        outcomes = []
        for values in zip(*(weight.unbind() for weight in weights.values())):
            over_inputs = Vectorized(functools.partial(self._forward, dict(zip(weights, values))), None)
            over_inputs.loops = self._batched.loops or bool(self.is_noisy)
            with global_seed(0) if self.is_noisy else contextlib.nullcontext():
                outcomes.append(over_inputs(latents, encodings).reshape(*latents.shape[:2], -1))
        return torch.stack(outcomes)


def _is_dropout(layer: nn.Module) -> bool:
    return "Dropout" in getattr(layer, "original_name", type(layer).__name__) and getattr(layer, "p", 1) > 0


def _plain_tensors(module: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    for layer in module.modules():
        yield from ((layer, name, value) for name, value in list(vars(layer).items()) if isinstance(value, Tensor))


def _copied(module: nn.Module) -> nn.Module:
    with torch.inference_mode(False), torch.no_grad():
        # weight_norm and pruning leave computed tensors on a module, which deepcopy refuses.
        computed = {id(value): value.detach().clone() for _, _, value in _plain_tensors(module)}
        return copy.deepcopy(module, computed)


def _converted(module: nn.Module, device: str | None) -> nn.Module:
    """In place: on `device`, and in at least single precision."""

    def convert(tensor: Tensor) -> Tensor:
        is_half = tensor.dtype in (torch.float16, torch.bfloat16)
        return tensor.to(device or tensor.device, torch.float32 if is_half else tensor.dtype)

    with torch.inference_mode(False), torch.no_grad():
        for layer, name, value in _plain_tensors(module):
            setattr(layer, name, convert(value))
        return module._apply(convert)


def _parametrized(name: str, layer: Any) -> Tensor:
    return layer.parametrizations[name]()


def _frozen(module: nn.Module) -> nn.Module:
    frozen = _converted(_copied(module), None).eval()
    for parameter in frozen.parameters():
        parameter.requires_grad_(False)
    for layer in frozen.modules():
        if parametrize.is_parametrized(layer):  # torch forbids pickling these, and workers need them
            layer._load_state_dict_pre_hooks.clear()  # these point at the original
            computed = {name: property(functools.partial(_parametrized, name)) for name in layer.parametrizations}  # type: ignore[union-attr]
            layer.__class__ = type(type(layer).__name__, type(layer).__bases__, computed)
    return frozen


@contextlib.contextmanager
def _swapped(module: nn.Module, weights: dict[str, Tensor]) -> Iterator[None]:
    """What functional_call does, for TorchScript, which it refuses."""
    places = [(functools.reduce(getattr, name.split(".")[:-1], module), name.rpartition(".")[2]) for name in weights]
    kept = [getattr(layer, name) for layer, name in places]

    def assign(values: Any) -> None:
        for (layer, name), value in zip(places, values):
            layer._parameters[name] = value

    assign(weights.values())
    try:
        yield
    finally:
        assign(kept)
