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

from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.precision import Matching
from gdro_dist.core.vectorize import Vectorized, without_cudnn_gradients
from gdro_dist.generators.declared import laws_drawn, note_law
from gdro_dist.generators.freezing import copied, frozen, swapped, unchanged
from gdro_dist.generators.seeds import global_seed, random_state
from gdro_dist.generators.signatures import decoder_form

CALL_FORMS = (
    "(latent [M, L], context [C])",
    "(latent [M, L], context [M, C])",
    "(latent [M, L], label [M])",
    "(latent [M, L])",
)
_TRIED_LATENTS = 8  # enough to learn how a module is called
MISMATCHES = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)


class _Method(nn.Module):
    """A module's method, such as `vae.decode`, as a module."""

    def __init__(self, method: Any) -> None:
        super().__init__()
        self.model, self.name, self.training = method.__self__, method.__name__, method.__self__.training

    def forward(self, *inputs: Tensor, **named: Tensor) -> Any:
        return getattr(self.model, self.name)(*inputs, **named)


def _as_module(model: Any) -> Any:
    return _Method(model) if isinstance(getattr(model, "__self__", None), nn.Module) else model


class TorchGenerator:
    """A frozen copy of module(latent [M, L], context [C]) -> [M, ...], with standard normal latents.

    The module may instead take a row of the context for each latent, or the latent alone. It may be a method such as
    `vae.decode`, and may return a Distribution. Noise of its own is seeded per context. Half precision runs as single.

    encoder: contexts [B, ...] -> [B, E]. It runs once per context, and the module gets its output in
        place of the context. An adversary cannot move it.
    training_pairs: (latents [N, L], contexts [N, ...], outcomes [N, D]), the latents from the model's own
        posterior. Only GAS-DRO needs them.
    dropout: whether dropout stays on. By default it does if you left it on in a module that is otherwise in
        eval mode, or if it is the module's only source of spread.
    latent_dim: L, the numbers in one latent.

    >>> class Demand(torch.nn.Module):
    ...     def forward(self, latent, context):
    ...         return context + 2 * latent
    >>> model = gd.TorchGenerator(Demand(), latent_dim=1)
    >>> method = gd.Nominal(sampling="sobol")
    >>> gd.solve(gd.Newsvendor(1, 1), model, torch.tensor([[30.0]]), method=method).decision.round()
    tensor([[30.]])
    """

    layer_prefix = ""  # of the names of the weights that move, before those that the user knows

    def __init__(
        self,
        module: nn.Module,
        latent_dim: int,
        *,
        encoder: nn.Module | None = None,
        training_pairs: tuple[Any, Any, Any] | None = None,
        dropout: bool | None = None,
    ) -> None:
        module, encoder = _as_module(module), _as_module(encoder)
        if not isinstance(module, nn.Module):
            raise InputError(
                f"TorchGenerator takes a torch.nn.Module, got {type(module).__name__}. "
                "Pass a plain sampler(context, n) straight to solve()."
            )
        require_count("latent_dim", latent_dim)
        self.module, self.dropout = frozen(module, dropout)
        called = getattr(module.model, module.name) if isinstance(module, _Method) else self.module
        self.context_place = decoder_form(called)
        if self.context_place == "first":
            notice("By the names of its arguments, the module takes the context and then the latent. It is called so.")
        self.encoder = None if encoder is None else frozen(encoder)[0]
        self.latent_dim, self.training_pairs = latent_dim, training_pairs
        # These are found on first use.
        self.returns_a_law = False
        self.is_noisy: bool | None = None  # the module draws noise itself
        self.is_stateful = False  # even in eval mode, so that what each call writes is undone
        self.call_form = CALL_FORMS[0]
        self._wire()

    def _wire(self) -> None:
        self._call = Matching(self._forward)
        self._batched = Vectorized(self._call, "The generator")
        self._batched.loops = any(isinstance(layer, torch.jit.ScriptModule) for layer in self.module.modules())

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

    def _tensors(self) -> Iterator[Tensor]:
        modules = [module for module in (self.module, self.encoder) if module is not None]
        return itertools.chain(*(module.parameters() for module in modules), *(module.buffers() for module in modules))

    @property
    def like(self) -> Tensor:
        """An empty tensor with the module's precision and device."""
        first = next((tensor for tensor in self._tensors() if tensor.is_floating_point()), None)
        return torch.empty(0, device=vars(self).get("_device")) if first is None else first.new_empty(0)

    def size_in_bytes(self) -> int:
        return sum(tensor.nbytes for tensor in self._tensors())

    def to(self, device: str) -> "TorchGenerator":
        """A copy on `device`, with the tensors that its modules hold as plain attributes."""
        moved = copy.copy(self)
        moved._device = device  # type: ignore[attr-defined]
        if self.training_pairs is not None:
            pairs = (part.cpu() if isinstance(part, Tensor) else part for part in self.training_pairs)
            moved.training_pairs = next(pairs), next(pairs), next(pairs)
        moved.module = copied(self.module, device)
        moved.encoder = None if self.encoder is None else copied(self.encoder, device)
        moved._wire()
        return moved

    def movable_part(self, latents: Tensor, encodings: Tensor, seeds: Tensor) -> tuple["TorchGenerator", Tensor]:
        """The generator whose weights an adversary moves, and its latents for these draws. Usually it is all of it."""
        return self, latents

    def last_stage(self) -> "TorchGenerator":
        """The generator whose range is this one's. Usually it is all of it."""
        return self

    def parts(self, latents: Tensor, encodings: Tensor) -> list[tuple["TorchGenerator", Tensor, Tensor]]:
        """The generators that it mixes, each with its own latents and encodings. Usually there is just itself."""
        return [(self, latents, encodings)]

    def encode(self, contexts: Tensor) -> Tensor:
        contexts = contexts.to(self.like) if contexts.is_floating_point() else contexts.to(self.like.device)
        return contexts if self.encoder is None else self.encoder(contexts.clone())

    def _called(self, latents: Tensor, encoding: Tensor) -> Any:
        if self.call_form == CALL_FORMS[-1] or (self.context_place not in (None, "first") and not encoding.numel()):
            return self.module(latents)
        if self.call_form != CALL_FORMS[0]:
            row = encoding if self.call_form == CALL_FORMS[1] else encoding.squeeze()
            encoding = row.expand(len(latents), *row.shape).contiguous()
        if self.context_place in (None, "first"):
            return self.module(encoding, latents) if self.context_place else self.module(latents, encoding)
        return self.module(latents, **{self.context_place: encoding})

    def _forward(self, weights: dict[str, Tensor], latents: Tensor, encoding: Tensor) -> Tensor:
        guard = unchanged(self.module) if self.is_stateful else contextlib.nullcontext()
        with swapped(self.module, weights), guard, without_cudnn_gradients():
            outcomes = self._called(latents.clone(), encoding.clone())  # a module may work in place
            if isinstance(outcomes, torch.distributions.Distribution):
                note_law(outcomes)
                outcomes = outcomes.rsample() if outcomes.has_rsample else outcomes.sample()
        return outcomes.to(latents.dtype) if isinstance(outcomes, Tensor) else outcomes

    def movable_weights(self) -> dict[str, Tensor]:
        weights = {name: weight for name, weight in self.module.named_parameters() if weight.is_floating_point()}
        return {name: weight for name, weight in weights.items() if name.startswith(self.layer_prefix)}

    @property
    def is_batched(self) -> bool:
        """Whether all contexts run in one call under vmap."""
        return not (self.is_noisy or self._batched.loops)

    def outcomes_of(self, latents: Tensor, encoding: Tensor, weights: dict[str, Tensor] | None = None) -> Any:
        """One context's, with `weights` in place of the module's own."""
        return self._call(weights or {}, latents, encoding)

    def _first_call(self, latents: Tensor, encoding: Tensor) -> None:
        """Settle on the first form of call that works. If none does, the first one's error is raised."""
        errors = []
        for self.call_form in CALL_FORMS:
            try:
                self._call({}, latents, encoding)
                return
            except MISMATCHES as error:
                errors.append(error)
        self.call_form = CALL_FORMS[0]
        raise next((error for error in errors if "indices" in str(error)), errors[0])

    def inspect(self, latents: Tensor, encoding: Tensor) -> Any:
        """One context's outcomes. The first call finds out how the module is called, and where its noise comes from."""
        with global_seed(0):
            if self.is_noisy is None:
                few, self.is_stateful = latents[:_TRIED_LATENTS], True
                self._first_call(few, encoding)
                self.is_stateful = False
                with unchanged(self.module) as is_written, laws_drawn() as laws:
                    self._call({}, few, encoding)
                    self.is_stateful, self.returns_a_law = is_written(), bool(laws)
                self.dropout.settle(self.module, lambda: self._call({}, few, encoding))
                before = random_state()
                self._call({}, latents, encoding)
                self.is_noisy = random_state() != before
            return self._call({}, latents, encoding)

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
            with contextlib.suppress(*MISMATCHES), global_seed(0):
                together = self._call({}, latents[:, 0], encodings).reshape(len(latents), -1)
                apart = torch.cat([self._call({}, *pair).reshape(1, -1) for pair in zip(latents, encodings)])
                self._pairs_up = bool((together - apart).abs().max() <= 1e-4 * apart.std(correction=0))
        return self._pairs_up

    def decode_shared(self, latents: Tensor, encodings: Tensor, weights: dict[str, Tensor]) -> Tensor:
        """Outcomes [B, N, 1, D] of the same N inputs, latents [N, 1, L], under each of B sets of weights."""
        if self._takes_a_context_per_row(latents, encodings):
            count = len(next(iter(weights.values())))
            shared = (part.expand(count, *part.shape) for part in (latents[:, 0], encodings))
            return self.decode(next(shared), next(shared), weights)[:, :, None]
        # One call per set: a second vmap would copy the weights for each of the N inputs.
        outcomes = []
        for values in zip(*(weight.unbind() for weight in weights.values())):
            over_inputs = Vectorized(functools.partial(self._forward, dict(zip(weights, values))), None)
            over_inputs.loops = self._batched.loops or bool(self.is_noisy)
            with global_seed(0) if self.is_noisy else contextlib.nullcontext():
                outcomes.append(over_inputs(latents, encodings).reshape(*latents.shape[:2], -1))
        return torch.stack(outcomes)
