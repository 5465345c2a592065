"""A mixture of nominal models, as a nominal model."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.adapters import as_model
from gdro_dist.generators.declared import Either, laws_drawn, note_law
from gdro_dist.generators.freezing import Dropout
from gdro_dist.generators.module import CALL_FORMS, TorchGenerator
from gdro_dist.generators.sampler import call_sampler, draw

_FEWEST = 2  # draws that a member is asked for, as some samplers drop the first axis of one


def _probabilities(weights: Any, count: int) -> list[float]:
    if weights is None:
        return [1 / count] * count
    values = as_floats(weights, "weights").double()
    if values.shape != (count,) or not (values >= 0).all() or not abs(values.sum() - 1) <= 1e-4:
        raise InputError(f"weights must be {count} probabilities that add up to 1, one per model; got {weights!r}.")
    return (values / values.sum()).tolist()


def _check_shapes(outcomes: Sequence[Tensor]) -> None:
    if len({part[0].numel() for part in outcomes}) > 1:
        shapes = ", ".join(str(list(part.shape[1:])) for part in outcomes)
        raise InputError(f"The models of a Mixture give outcomes of the shapes {shapes}. Make them agree.")


class Mixture:
    """P(· | x) = Σ_k weights_k P_k(· | x): a nominal model that draws from each of several, such as past fits.

    models: anything that `solve` takes as a model, except ready scenarios. All get the same contexts.
    weights: a probability for each. By default they are equal.

    If all are `TorchGenerator`s, so is the mixture. It then runs on a GPU, and the families inside the model can move
    it. Each of its members then runs on every draw, so it takes as long as all of them together.

    >>> low, high = torch.distributions.Normal(10.0, 1.0), torch.distributions.Normal(30.0, 1.0)
    >>> found = gd.solve(gd.Newsvendor(1, 1), gd.Mixture([low, high], [0.2, 0.8]), method=gd.Nominal())
    >>> bool(29 < found.decision < 31)
    True
    """

    def __new__(cls, models: Sequence[Any], weights: Any = None) -> "Mixture":
        is_listed = isinstance(models, list | tuple)
        all_have_insides = is_listed and all(isinstance(model, TorchGenerator) for model in models)
        return super().__new__(_MixedGenerator if all_have_insides else cls)

    def __init__(self, models: Sequence[Any], weights: Any = None) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise InputError("A Mixture takes a list of at least one model.")
        self.models: list[Any] = [as_model(model) for model in models]
        if any(model is None for model in self.models):
            raise InputError("A Mixture takes models. Join ready scenarios into one table, and pass their weights.")
        self.weights = _probabilities(weights, len(models))

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixture, (self.models, self.weights)

    def _counts(self, n: int) -> np.ndarray:
        """By systematic sampling, so that each member's share is off by less than one draw."""
        places = (np.arange(n) + np.random.random()) / n
        return np.bincount(np.searchsorted(np.cumsum(self.weights)[:-1], places), minlength=len(self.weights))

    def __call__(self, context: Any, n: int) -> Any:
        clouds, laws, columns = [], [], None
        for model, count in zip(self.models, self._counts(n).tolist()):
            seed, asked = int(np.random.randint(2**31)), max(count, _FEWEST)
            with laws_drawn() as used:
                if isinstance(model, TorchGenerator):
                    draws = draw(model, None if context is None else [context], [0], seed, asked)
                    cloud = draws.scenarios.view(asked, *(draws.outcome_shape or (-1,)))
                else:
                    cloud, names = call_sampler(model, context, asked, seed, columns)
                    columns = columns or names
            clouds.append((cloud, count))
            laws.append(used[-1] if used else None)
        _check_shapes([cloud for cloud, _ in clouds])
        note_law(Either(laws))

        first = clouds[0][0]
        mixed = torch.cat([cloud.to(first).reshape(-1, *first.shape[1:])[:count] for cloud, count in clouds])
        mixed = mixed[torch.from_numpy(np.random.permutation(n))]
        if columns is None:
            return mixed
        import pandas as pd

        return pd.DataFrame(mixed.numpy(force=True), columns=columns)


class _MixedGenerator(Mixture, TorchGenerator):
    """Its first latent picks the member, and each member has latents of its own. The members run their encoders."""

    def __init__(self, models: Sequence[Any], weights: Any = None) -> None:
        Mixture.__init__(self, models, weights)
        self.module = nn.ModuleList(model.module for model in self.models)
        self._ends = list(itertools.accumulate([1, *(model.latent_dim for model in self.models)]))
        self._cuts = torch.special.ndtri(torch.tensor(self.weights).cumsum(0)[:-1].clamp(max=1)).tolist()
        self.latent_dim, self.call_form = self._ends[-1], CALL_FORMS[0]
        self.encoder, self.training_pairs, self.dropout = None, None, Dropout(False, [])
        self.is_noisy, self.returns_a_law, self.is_stateful = None, False, False
        self._wire()

    @property
    def like(self) -> Tensor:
        return self.models[0].like

    def size_in_bytes(self) -> int:
        return sum(model.size_in_bytes() for model in self.models)

    def to(self, device: str) -> TorchGenerator:
        return _MixedGenerator([model.to(device) for model in self.models], self.weights)

    def parts(self, latents: Tensor, encodings: Tensor) -> list[tuple[TorchGenerator, Tensor, Tensor]]:
        spans = itertools.pairwise(self._ends)
        return [
            (model, latents[..., first:end].to(model.like), model.encode(encodings))
            for model, (first, end) in zip(self.models, spans)
        ]

    def _forward(self, weights: dict[str, Tensor], latents: Tensor, encoding: Tensor) -> Tensor:
        outcomes = []
        for number, (model, own, encoded) in enumerate(self.parts(latents, encoding[None])):
            moved = {name.partition(".")[2]: part for name, part in weights.items() if name.startswith(f"{number}.")}
            outcomes.append(model.outcomes_of(own, encoded[0], moved).to(latents.dtype))
        mixed = outcomes[0]
        picks = latents[:, 0].view(-1, *[1] * (mixed.ndim - 1))
        for cut, later in zip(self._cuts, outcomes[1:]):
            mixed = torch.where(picks > cut, later.reshape(mixed.shape), mixed)
        return mixed

    def inspect(self, latents: Tensor, encoding: Tensor) -> Any:
        parts = self.parts(latents, encoding[None])
        _check_shapes([model.inspect(own, encoded[0]) for model, own, encoded in parts])
        self.is_noisy = any(model.is_noisy for model in self.models)
        return super().inspect(latents, encoding)
