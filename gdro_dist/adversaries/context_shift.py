"""The family that moves the context which the frozen model reads."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gdro_dist.adversaries.families import Family
from gdro_dist.core.errors import InputError, suggestion
from gdro_dist.core.vectorize import without_cudnn_gradients
from gdro_dist.generators.draws import Draws

_NO_GRADIENT = (
    "The model has no gradient in {}, so ContextShift cannot move it. It needs a TorchGenerator whose outcomes vary "
    "smoothly with the context. gd.Residual() needs no gradient."
)


@dataclass(frozen=True)
class ContextShift(Family):
    """G(z, x + δ): the model is right, and its context is off, as a weather forecast may be.

    columns: the entries that may be off, by name or by position along the context's last axis. By default all may.

    The radius bounds the move of the outcomes, as for every family, so the context needs no unit. The loss keeps the
    true context. `Solution.moved_contexts` gives x + δ.

    >>> found = gd.solve(problem, generator, contexts[:1], method=gd.GDRO(1.0, family=gd.ContextShift()))
    >>> bool(found.worst_case_loss > found.nominal_loss), bool(found.divergence <= 1.0)
    (True, True)
    """

    columns: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if self.columns is None:
            return
        listed = [self.columns] if isinstance(self.columns, str | numbers.Integral) else list(self.columns)
        if not listed:
            raise InputError("ContextShift needs at least one column to move. Leave out `columns` to move them all.")
        plain = (int(column) if isinstance(column, numbers.Integral) else column for column in listed)
        object.__setattr__(self, "columns", tuple(plain))

    def placed(self, names: Sequence[Any] | None) -> "ContextShift":
        """With positions for its columns, in contexts whose entries have these `names`."""
        if self.columns is None or all(isinstance(column, int) for column in self.columns):
            return self
        if names is None:
            raise InputError("ContextShift names its columns, and the contexts have no names. Give positions.")
        for column in self.columns:
            if column not in names and not isinstance(column, int):
                raise InputError(f"The contexts have no column '{column}'. {suggestion(str(column), map(str, names))}")
        return ContextShift([list(names).index(column) if column in names else column for column in self.columns])

    def _places(self, contexts: Tensor) -> list[int]:
        width = contexts.shape[-1]
        for column in self.columns or ():
            if not (isinstance(column, int) and -width <= column < width):
                raise InputError(f"A context has {width} columns, counted from 0, and no column {column!r}.")
        return list(range(width)) if self.columns is None else sorted({column % width for column in self.columns})

    def moved(self, contexts: Tensor, shift: Tensor) -> Tensor:
        """Contexts [B, ..., C] after a `shift` of the chosen columns, in any shape that starts with B."""
        rows = contexts if contexts.ndim > 1 else contexts[:, None]
        places = torch.tensor(self._places(rows), device=rows.device)
        return rows.index_add(-1, places, shift.reshape(*rows.shape[:-1], -1).to(rows)).view_as(contexts)

    def initial(self, draws: Draws) -> dict[str, Tensor]:
        assert draws.contexts is not None
        rows = draws.contexts if draws.contexts.ndim > 1 else draws.contexts[:, None]
        size = rows[0, ..., 0].numel() * len(self._places(rows))
        # Each entry is a row of its own, so its steps are sized by its own effect, whatever its unit.
        return {"shift": draws.scenarios.new_zeros(len(rows), size, 1)}

    def generate(self, parameters: dict[str, Tensor], draws: Draws) -> Tensor:
        assert draws.generator is not None and draws.contexts is not None and draws.latents is not None
        with without_cudnn_gradients():
            encodings = draws.generator.encode(self.moved(draws.contexts, parameters["shift"]))
        return replace(draws, encodings=encodings).decode(draws.latents)

    @torch.enable_grad()
    def prepare(self, draws: Draws) -> Draws:
        """It refuses a model that the shift would leave as it is."""
        if draws.contexts is None or not draws.contexts.numel():
            raise InputError("ContextShift moves the context, and there is none. Pass contexts, or use gd.Residual().")
        refusal = InputError(_NO_GRADIENT.format("its context" if self.columns is None else "those columns"))
        if draws.generator is None or draws.latents is None or not draws.contexts.is_floating_point():
            raise refusal
        shift = self.initial(draws)["shift"].requires_grad_()
        try:
            outcomes = self.generate({"shift": shift}, draws)
            slopes = torch.autograd.grad(outcomes, shift, draws.normal(*outcomes.shape[1:]).to(outcomes))[0]
        except RuntimeError as error:  # the context was detached, rounded to a label, or read through NumPy
            raise refusal from error
        if not slopes.any():
            raise refusal
        return draws


def with_columns_placed(method: Any, names: Sequence[Any] | None) -> Any:
    """The method, with positions for the columns of its ContextShift if it has one."""
    family = getattr(method, "family", None)
    return replace(method, family=family.placed(names)) if isinstance(family, ContextShift) else method
