"""Drawing scenarios from a nominal model."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.contexts import Records, numeric_contexts, private
from gdro_dist.generators.draws import Draws, from_scenarios, seeds_of
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.seeds import Stream, global_seed, normal_draws, stream
from gdro_dist.tables.labels import is_pandas, names_of, positions

_TRIED_SAMPLES = 32


@torch.no_grad()
def draw(
    model: TorchGenerator | Callable[..., Any],
    contexts: Any,
    ids: Sequence[int],
    seed: int,
    samples: int,
    sampling: str = "random",
    fresh: bool = False,
    columns: list[Any] | None = None,
) -> Draws:
    """`samples` scenarios for each context, and as many again as `Draws.fresh` if asked.

    A sampler that returns DataFrames has their columns put in the order of `columns`.
    """
    numeric = numeric_contexts(contexts)

    def sample(purpose: Stream) -> Draws:
        streams = [stream(seed, context_id, purpose) for context_id in ids]
        stream_of = Stream.METHOD if purpose == Stream.NOMINAL else Stream.FRESH
        if not isinstance(model, TorchGenerator):
            rows = [None] * len(ids) if contexts is None else contexts
            clouds = [_call_sampler(model, rows[row], samples, rng, columns)[0] for row, rng in enumerate(streams)]
            if len({cloud.shape for cloud in clouds}) > 1:
                raise InputError("The sampler's outcomes differ in size between contexts. Solve each size apart.")
            return from_scenarios(torch.stack(clouds), ids, seed, numeric, stream_of)
        if numeric is None and contexts is not None:
            raise InputError("A TorchGenerator needs contexts as a rectangular array of numbers [B, C].")
        noise = np.stack([normal_draws(rng, samples, model.latent_dim, sampling) for rng in streams])
        latents = torch.from_numpy(noise).to(model.like)
        encodings, shape = _encoded(model, latents, torch.zeros(len(ids), 0) if numeric is None else numeric)
        scenarios = model.decode(latents, encodings, seeds=seeds_of(ids, seed, stream_of)).view(len(ids), *shape)
        draws = from_scenarios(scenarios, ids, seed, numeric, stream_of)
        return replace(draws, latents=latents, encodings=encodings, generator=model)

    draws = replace(sample(Stream.NOMINAL), records=Records.of(contexts, numeric))
    if not fresh:
        return draws
    second = sample(Stream.FRESH)
    if torch.equal(second.scenarios, draws.scenarios) and (draws.scenarios != draws.scenarios[:, :1]).any():
        notice("The sampler gave the same draws twice, so there is no check on fresh ones. Remove its fixed seed.")
        return draws
    return replace(draws, fresh=replace(second, center=draws.center, spread=draws.spread, is_point=draws.is_point))


def _check_shape(shape: Sequence[int], samples: int) -> None:
    if not shape or shape[0] != samples or 0 in shape:
        raise InputError(
            f"The nominal model must return [{samples}, D] for {samples} samples, got {list(shape)}. "
            "Put samples on the first axis."
        )


def _encoded(model: TorchGenerator, latents: Tensor, contexts: Tensor) -> tuple[Tensor, torch.Size]:
    """The encodings, and the shape of one context's outcomes, from a first try of the module."""
    try:
        with global_seed(0):
            encodings = model.encode(contexts)
        outcomes = model.inspect(latents[0], encodings[0])
    except Exception as error:
        is_index = "indices" in str(error) and contexts.is_floating_point() and (contexts == contexts.round()).all()
        if is_index:  # whole numbers go in as floats unless the module looks them up
            return _encoded(model, latents, contexts.long())
        given = f"latent {list(latents.shape[1:])} and context {list(contexts.shape[1:])}"
        is_mismatch = any(word in str(error) for word in ("shape", "ize", "dimension", "argument"))
        if isinstance(error, InputError) or "device" in str(error) or not is_mismatch:
            error.add_note(f"The module was given {given}.")
            raise
        remedy = "It must map (latent [M, L], context [C]) to a tensor [M, D]; check latent_dim."
        raise InputError(f"The module failed on {given}: {error}. {remedy}") from error
    if not isinstance(outcomes, Tensor):
        raise InputError(f"The module must return a tensor [M, D], got {type(outcomes).__name__}.")
    _check_shape(outcomes.shape, latents.shape[1])
    return encodings, outcomes.shape


def _call_sampler(
    sampler: Callable[..., Any], context: Any, samples: int, rng: np.random.Generator, columns: list[Any] | None = None
) -> tuple[Tensor, list[Any] | None]:
    """The cloud, in the order of `columns` if it has names; and those names."""
    with global_seed(int(rng.integers(2**62))), torch.enable_grad():  # guided samplers take gradients
        try:
            output = sampler(private(context), samples)
        except Exception as error:
            error.add_note(f"The model was asked for {samples} samples, in the context {reprlib.repr(context)}.")
            raise
    cloud = as_floats(output, "The sampler's output").detach().clone()
    _check_shape(cloud.shape, samples)
    names = names_of(output.columns) if is_pandas(output) and output.ndim == 2 else None
    if names is not None and columns:
        cloud = cloud[:, positions(columns, names, "The sampler's columns", "its first draws")]
    return cloud, names


def columns_of(sampler: Callable[..., Any], context: Any, samples: int, seed: int) -> list[Any] | None:
    """The names that a sampler gives the coordinates, from the draws of the first context."""
    return _call_sampler(sampler, context, samples, stream(seed, 0, Stream.NOMINAL))[1]


def responds_to_context(model: Any, contexts: Any) -> bool | None:
    """Whether the same seed gives other draws in other contexts. None if the few that are tried do not differ."""
    count = 0 if contexts is None else len(contexts)
    rows = [contexts[row : row + 1] for row in sorted({0, count // 3, count // 2, count - 1}) if count]
    if len({repr(numeric_contexts(row).tolist() if numeric_contexts(row) is not None else row) for row in rows}) < 2:  # type: ignore[union-attr]
        return None
    first = draw(model, rows[0], [0], 0, _TRIED_SAMPLES).scenarios
    return any(not torch.equal(first, draw(model, row, [0], 0, _TRIED_SAMPLES).scenarios) for row in rows[1:])
