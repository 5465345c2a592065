"""A module's forward pass, cut in two: the trunk, which some weights do not affect, and the tail, which they do.

An adversary that moves the last layer calls the generator many times on the same latents. The trunk runs once, and the
tail's torch calls are recorded and replayed. So the record is also all that a task needs of an actor's generator.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from gdro_dist.core.precision import works_in_place
from gdro_dist.core.tensors import rows_of
from gdro_dist.generators.module import TorchGenerator


@dataclass(frozen=True)
class _Slot:
    """Stands for a tensor in a recorded call: one that the trunk made, or a weight or result of the tail."""

    index: int
    of_trunk: bool = False


_Call = tuple[Callable[..., Any], tuple[Any, dict[str, Any]]]  # a function, with its args and kwargs


class _Recorder(TorchFunctionMode):
    def __init__(self, weights: Sequence[Tensor], module: nn.Module) -> None:
        super().__init__()
        self.shared = {id(tensor) for tensor in itertools.chain(module.parameters(), module.buffers())}
        self.tail = list(weights)  # also keeps each tensor alive, so that its id stays its own
        self.slots = {id(weight): _Slot(index) for index, weight in enumerate(weights)}
        self.trunk: list[Tensor] = []
        self.calls: list[_Call] = []
        self.is_replayable = True

    def _stand_in(self, argument: Any) -> Any:
        if id(argument) in self.slots:
            return self.slots[id(argument)]
        if not isinstance(argument, Tensor) or id(argument) in self.shared:
            return argument
        self.trunk.append(argument)
        return _Slot(len(self.trunk) - 1, of_trunk=True)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        arguments = args, kwargs or {}
        if any(id(argument) in self.slots for argument in tree_leaves(arguments)):
            made = _tensors_in(result)
            if works_in_place(func):
                self.is_replayable &= id(args[0]) in self.slots
            if made or works_in_place(func):
                self.calls.append((func, tree_map(self._stand_in, arguments)))
            self.slots |= {id(tensor): _Slot(len(self.tail) + place) for place, tensor in enumerate(made)}
            self.tail += made
        return result


def _tensors_in(result: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]


@dataclass(frozen=True)
class Trunk:
    values: list[Tensor]  # each [B, ...]
    calls: list[_Call]
    outcome: int  # its place among the tail's tensors
    weights: dict[str, Tensor]  # the nominal ones
    inputs: dict[str, Tensor] | None = None  # of those that are linear layers, each [B, rows, F]

    def take(self, index: Any) -> "Trunk":
        inputs = self.inputs and {name: rows_of(value, index) for name, value in self.inputs.items()}
        return replace(self, values=[rows_of(value, index) for value in self.values], inputs=inputs)

    def with_inputs(self, inputs: dict[str, Tensor]) -> "Trunk":
        """A layer's inputs are usually among the values already, and then they travel once."""

        def shared(given: Tensor) -> Tensor:
            return next((value for value in self.values if value.dtype == given.dtype and value.equal(given)), given)

        return replace(self, inputs={name: shared(given) for name, given in inputs.items()})

    def moved(self, device: str) -> "Trunk":
        parts = {name: getattr(self, name) for name in ("values", "calls", "weights", "inputs")}
        return replace(self, **tree_map_only(Tensor, lambda tensor: tensor.to(device), parts))

    def size_in_bytes(self) -> int:
        return sum({id(tensor): tensor.nbytes for tensor in _tensors_in(list(vars(self).values()))}.values())

    def nominal_weights(self, count: int) -> dict[str, Tensor]:
        return {name: weight.expand(count, *weight.shape) for name, weight in self.weights.items()}

    def _replay(self, weights: list[Tensor], trunk: list[Tensor]) -> Tensor:
        tail = list(weights)

        def filled(slot: _Slot) -> Tensor:
            return (trunk if slot.of_trunk else tail)[slot.index]

        for func, arguments in self.calls:
            args, kwargs = tree_map_only(_Slot, filled, arguments)
            tail += _tensors_in(func(*args, **kwargs))
        return tail[self.outcome].reshape(len(tail[self.outcome]), -1)

    def decode(self, weights: dict[str, Tensor]) -> Tensor:
        """Outcomes [B, M, D] under each context's own `weights`, in the order in which they were recorded."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self._replay)(list(weights.values()), self.values)


def trunk_of(generator: TorchGenerator, names: Sequence[str], latents: Tensor, encodings: Tensor) -> Trunk | None:
    """The trunk for the weights `names`; None if replaying the tail would not give the module's own outcomes."""
    if not generator.is_batched:
        return None
    weights, outcome = {name: generator.movable_weights()[name].clone() for name in names}, []
    recorder = _Recorder(list(weights.values()), generator.module)

    def recorded(latent: Tensor, encoding: Tensor) -> tuple[Tensor, list[Tensor]]:
        with recorder:
            outcomes = generator.outcomes_of(latent, encoding, weights)
        outcome.append(recorder.slots.get(id(outcomes)))
        return outcomes, recorder.trunk

    try:
        outcomes, values = torch.vmap(recorded)(latents, encodings)
        if outcome[0] is None or not recorder.is_replayable:
            return None
        trunk = Trunk(values, recorder.calls, outcome[0].index, weights)
        replayed = trunk.decode(trunk.nominal_weights(len(latents)))
    except (RuntimeError, ValueError, TypeError):  # an operation that vmap refuses only once the weights are batched
        return None
    return trunk if torch.allclose(replayed, outcomes.view_as(replayed), rtol=1e-4, atol=1e-4) else None
