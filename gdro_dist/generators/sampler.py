"""Drawing scenarios from a nominal model."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gdro_dist.core.errors import InputError, notice
from gdro_dist.core.memory import in_parts
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.contexts import Records, numeric_contexts, private
from gdro_dist.generators.declared import declared_support, laws_drawn
from gdro_dist.generators.draws import Draws, Needs, check_finite, from_scenarios, seeds_of, sets_needed
from gdro_dist.generators.latents import random_latents, sobol_latents
from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.ranges import confirmed, range_of
from gdro_dist.generators.recognition import witness_of
from gdro_dist.generators.seeds import Stream, global_seed, stream
from gdro_dist.tables.labels import is_pandas, names_of, positions

_TRIED_SAMPLES = 32
_EVENLY_COVERED = 16  # latents; with many more, Sobol's draws are little better than random ones
_ONE_SET = Needs()


@torch.no_grad()
def draw(
    model: TorchGenerator | Callable[..., Any],
    contexts: Any,
    ids: Sequence[int],
    seed: int,
    samples: int,
    sampling: str = "random",
    needs: Needs = _ONE_SET,
    columns: list[Any] | None = None,
) -> Draws:
    """`samples` scenarios for each context, with what else a solve `needs`.

    A sampler that returns DataFrames has their columns put in the order of `columns`.
    """
    numeric = numeric_contexts(contexts)
    if not isinstance(model, TorchGenerator):
        draws, fresh = _of_sampler(model, contexts, numeric, ids, seed, samples, needs, columns)
    elif numeric is None and contexts is not None:
        raise InputError("A TorchGenerator needs contexts as a rectangular array of numbers [B, C].")
    else:
        draws, fresh = _of_generator(model, numeric, ids, seed, samples, sampling, needs)
    shared: dict[str, Any] = {"records": Records.of(contexts, numeric), "is_table": False}
    shared["support"] = confirmed(draws.support, draws.scenarios, draws.spread)

    following = None
    for block in reversed(fresh):
        check_finite(block.scenarios, ids)
        following = replace(block, **shared, fresh=following)
    if fresh and torch.equal(fresh[0].scenarios, draws.scenarios) and not draws.is_point.all():  # type: ignore[union-attr]
        notice("The sampler gave the same draws twice, so they are taken as a fixed table. Remove its fixed seed.")
        return replace(replace(draws, **shared), is_table=True)
    return replace(draws, **shared, fresh=following)


def _fresh_seeds(ids: Sequence[int], seed: int, count: int) -> Tensor:
    """[count, B]: each context's seed for each set of fresh draws."""
    rows = [stream(seed, context_id, Stream.FRESH).integers(2**62, size=count) for context_id in ids]
    return torch.from_numpy(np.stack(rows, 1))


def _of_sampler(
    sampler: Callable[..., Any],
    contexts: Any,
    numeric: Tensor | None,
    ids: Sequence[int],
    seed: int,
    samples: int,
    needs: Needs,
    columns: list[Any] | None,
) -> tuple[Draws, list[Draws]]:
    """It is never asked for more than `samples` at a time, which may be all that it has the memory or the data for."""
    rows = [None] * len(ids) if contexts is None else contexts
    laws, shapes = list[Any](), set[torch.Size]()

    def clouds(seeds: Tensor) -> Tensor:
        drawn = []
        for row, own_seed in enumerate(seeds.tolist()):
            with laws_drawn() as used:
                drawn.append(call_sampler(sampler, rows[row], samples, own_seed, columns)[0])
            laws.append(used[-1] if used else None)
            shapes.add(drawn[-1].shape)
        if len(shapes) > 1:
            raise InputError("The sampler's outcomes differ in size between contexts. Solve each size apart.")
        return torch.stack(drawn)

    draws = from_scenarios(clouds(seeds_of(ids, seed, Stream.NOMINAL)), ids, seed, numeric)
    if needs.support:
        draws = replace(draws, support=declared_support(laws, draws.scenarios))
    fresh = []
    for seeds in _fresh_seeds(ids, seed, needs.fresh):
        scenarios = clouds(seeds).to(draws.scenarios).view_as(draws.scenarios)
        fresh.append(replace(draws, scenarios=scenarios, seeds=seeds.to(draws.seeds)))
    return draws, fresh


def _of_generator(
    model: TorchGenerator,
    numeric: Tensor | None,
    ids: Sequence[int],
    seed: int,
    samples: int,
    sampling: str,
    needs: Needs,
) -> tuple[Draws, list[Draws]]:
    """The fresh latents are always Sobol's, since they only serve to estimate means."""
    kind = sobol_latents if sampling == "sobol" else random_latents
    latents = kind(seed, ids, Stream.NOMINAL, samples, model.latent_dim, model.like)
    encodings, shape = _encoded(model, latents, torch.zeros(len(ids), 0) if numeric is None else numeric)

    def decoded(latents: Tensor, seeds: Tensor) -> Tensor:
        parts = in_parts(
            lambda rows: model.decode(latents[rows], encodings[rows], None, seeds[rows]), len(ids), len(ids)
        )
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    scenarios = decoded(latents, seeds_of(ids, seed, Stream.METHOD)).view(len(ids), *shape)
    draws = replace(
        from_scenarios(scenarios, ids, seed, numeric), latents=latents, encodings=encodings, generator=model
    )
    if needs.support:
        draws = replace(draws, support=range_of(model, latents, encodings, draws.scenarios, draws.spread))
    if not needs.fresh:
        return draws, []
    is_even = not model.is_noisy and model.latent_dim <= _EVENLY_COVERED
    draws = replace(draws, witness=witness_of(model, encodings), has_even_latents=is_even)
    count = sets_needed(needs.fresh, samples, is_even)
    sets = sobol_latents(seed, ids, Stream.FRESH, count * samples, model.latent_dim, model.like).split(samples, 1)
    fresh = []
    for own, seeds in zip(sets, _fresh_seeds(ids, seed, count)):
        scenarios = decoded(own := own.contiguous(), seeds)
        fresh.append(replace(draws, scenarios=scenarios, latents=own, seeds=seeds.to(draws.seeds)))
    return draws, fresh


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
        is_whole = contexts.is_floating_point() and (contexts == contexts.round()).all()
        is_lookup = isinstance(error, RuntimeError | IndexError) and "indices" in str(error)
        if is_whole and is_lookup:  # whole numbers go in as floats unless the module looks them up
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


def call_sampler(
    sampler: Callable[..., Any], context: Any, samples: int, seed: int, columns: list[Any] | None = None
) -> tuple[Tensor, list[Any] | None]:
    """The cloud, in the order of `columns` if it has names; and those names."""
    with global_seed(seed), torch.enable_grad():  # guided samplers take gradients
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


def sampled(
    sampler: Callable[..., Any], context: Any, samples: int, count: int, seed: int, columns: list[Any] | None
) -> Tensor:
    """`count` draws, of which it is asked for `samples` at a time."""
    seeds = np.random.default_rng(seed).integers(2**62, size=-(-count // samples)).tolist()
    scenarios = torch.cat([call_sampler(sampler, context, samples, own, columns)[0] for own in seeds])[:count]
    if not scenarios.isfinite().all():
        raise InputError("The nominal model gave NaN or infinity in one of many draws. Check its tails.")
    return scenarios


def columns_of(sampler: Callable[..., Any], context: Any, samples: int, seed: int) -> list[Any] | None:
    """The names that a sampler gives the coordinates, from the draws of the first context."""
    return call_sampler(sampler, context, samples, int(seeds_of([0], seed, Stream.NOMINAL)))[1]


def responds_to_context(model: Any, contexts: Any) -> bool | None:
    """Whether the same seed gives other draws in other contexts. None if the few that are tried do not differ."""
    count = 0 if contexts is None else len(contexts)
    rows = [contexts[row : row + 1] for row in sorted({0, count // 3, count // 2, count - 1}) if count]
    if len({repr(numeric_contexts(row).tolist() if numeric_contexts(row) is not None else row) for row in rows}) < 2:  # type: ignore[union-attr]
        return None
    first = draw(model, rows[0], [0], 0, _TRIED_SAMPLES).scenarios
    return any(not torch.equal(first, draw(model, row, [0], 0, _TRIED_SAMPLES).scenarios) for row in rows[1:])
