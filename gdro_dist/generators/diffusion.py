"""A denoiser as a nominal model."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError, require_count
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.chains import ReverseChain
from gdro_dist.generators.freezing import unwrapped
from gdro_dist.generators.module import MISMATCHES, TorchGenerator
from gdro_dist.generators.schedulers import SchedulerChain, with_steps
from gdro_dist.generators.seeds import global_seed

_PREDICTIONS = ("epsilon", "sample", "v_prediction")


class _Decoding(nn.Module):
    """What follows a chain's last step. It alone limits the outcomes' range."""

    def __init__(self, chain: ReverseChain) -> None:
        super().__init__()
        self.decoder, self.shape, self.clip = chain.decoder, chain.shape, chain.clip

    def forward(self, clean: Tensor, context: Tensor) -> Tensor:
        clean = clean.reshape(-1, *self.shape)
        if self.clip is not None:
            clean = clean.clamp(-self.clip, self.clip)
        return clean if self.decoder is None else self.decoder(clean, context)


class DiffusionGenerator(TorchGenerator):
    """A frozen diffusion model. An adversary moves the denoiser's weights in the last `tuned_steps` steps only.

    denoiser: a module (x [M, *shape], t [M], context [M, C]) -> the predicted noise. It may do without the context, and
        may be a diffusers model. t counts from 0, the least noisy step.
    betas: the noise schedule [T] that it was trained with, or a diffusers scheduler, which then takes its own steps.
    shape: of one sample. By default it is read from a diffusers model's config, or from `data`.
    steps: sample with this many steps, in place of all T.
    prediction: what the denoiser returns: "epsilon", "sample" or "v_prediction". By default the scheduler's, or else
        "epsilon".
    decoder: a module (samples [M, *shape], context [C]) -> outcomes, such as one that undoes a standardization.
    data: (contexts [N, C] or None, samples [N, *shape]) that it was trained on, in the denoiser's units. `DiffusionDRO`
        measures its budget on them.

    >>> class Exact(torch.nn.Module):  # for standard normal data
    ...     def forward(self, x, t):
    ...         return (1 - 0.8 ** (t[:, None] + 1)).sqrt() * x
    >>> model = gd.DiffusionGenerator(Exact(), torch.full((20,), 0.2), shape=2)
    >>> gd.solve(problem, model, method=gd.Nominal()).scenarios.shape
    torch.Size([1, 128, 2])
    """

    layer_prefix = "denoiser."  # the decoder stays as it is

    def __init__(
        self,
        denoiser: nn.Module,
        betas: Any,
        shape: int | Sequence[int] | None = None,
        *,
        steps: int | None = None,
        tuned_steps: int = 8,
        prediction: str | None = None,
        decoder: nn.Module | None = None,
        data: tuple[Any, Any] | None = None,
    ) -> None:
        if not isinstance(denoiser, nn.Module) or not isinstance(decoder, nn.Module | None):
            raise InputError("DiffusionGenerator takes its denoiser and its decoder as torch.nn.Modules.")
        config = getattr(betas, "config", None)
        prediction = prediction or getattr(config, "prediction_type", "epsilon")
        if prediction not in _PREDICTIONS:
            raise InputError(f"prediction must be one of {', '.join(_PREDICTIONS)}; got {prediction!r}.")
        scheduler = betas if hasattr(betas, "step") else None
        betas = as_floats(getattr(betas, "betas", betas), "betas").detach().cpu()
        if betas.ndim != 1 or not len(betas) or not ((betas > 0) & (betas < 1)).all():
            raise InputError("betas must be a list of numbers above 0 and below 1, one for each step.")
        if steps is not None:
            require_count("steps", steps, min(2, len(betas)))
            steps = min(steps, len(betas))
        require_count("tuned_steps", tuned_steps)
        samples = None if data is None else as_floats(data[1], "data").detach().cpu()
        denoiser, shape = unwrapped(denoiser), _shape_of(shape, denoiser, samples)
        if scheduler is None:
            times = torch.linspace(0, len(betas) - 1, steps or len(betas)).round().long()
            chain = ReverseChain(denoiser, decoder, betas, times, shape, tuned_steps)
        else:
            chain = SchedulerChain(denoiser, decoder, with_steps(scheduler, steps, prediction), shape, tuned_steps)
        chain.prediction = str(prediction)
        chain.clip = getattr(config, "clip_sample_range", 1.0) if getattr(config, "clip_sample", False) else None
        super().__init__(chain, chain.latent_dim, dropout=False)
        self.data: tuple[Tensor, Tensor] | None = None
        if data is not None and samples is not None:
            contexts = torch.zeros(len(samples), 0) if data[0] is None else as_floats(data[0], "data").detach().cpu()
            if len(contexts) != len(samples) or samples[0].numel() != chain.size:
                raise InputError(f"data must be (contexts [N, C] or None, samples [N, *{list(shape)}]).")
            self.data = contexts, samples.reshape(len(samples), -1)

    @property
    def chain(self) -> ReverseChain:
        assert isinstance(self.module, ReverseChain)
        return self.module

    def _first_call(self, latents: Tensor, encoding: Tensor) -> None:
        """A denoiser may take its condition as rows, as class labels, or not at all."""
        chain, errors, is_whole = self.chain, [], bool((encoding == encoding.round()).all())
        forms = [form for form in chain.conditions if form != "labels" or is_whole]
        for first in range(len(forms)):
            chain.conditions = forms[first:]
            try:
                self._call({}, latents, encoding)
                return
            except MISMATCHES as error:
                errors.append(error)
        chain.conditions = forms
        raise errors[0]

    def movable_part(self, latents: Tensor, encodings: Tensor, seeds: Tensor) -> tuple[TorchGenerator, Tensor]:
        if self.chain.is_tail:
            return self, latents
        tail, rows = copy.copy(self), []
        tail.module, tail.is_noisy = self.chain.tail(), isinstance(self.chain, SchedulerChain)
        tail._wire()
        for latent, encoding, seed in zip(latents, encodings, seeds.tolist()):
            with global_seed(seed):
                rows.append(tail.chain.tail_latents(latent, encoding))
        return tail, torch.stack(rows)

    def last_stage(self) -> TorchGenerator:
        stage = TorchGenerator(_Decoding(self.chain), self.chain.size, dropout=False)
        stage._device = self.like.device  # type: ignore[attr-defined]
        return stage


def _shape_of(shape: Any, denoiser: nn.Module, samples: Tensor | None) -> tuple[int, ...]:
    config = getattr(denoiser, "config", None)
    if shape is None and samples is not None:
        shape = samples.shape[1:] or 1
    if shape is None and getattr(config, "sample_size", None):
        sides = [config.sample_size] * (1 if "1D" in type(denoiser).__name__ else 2)  # type: ignore[union-attr]
        shape = (config.in_channels, *(sides if isinstance(sides[0], int) else sides[0]))  # type: ignore[union-attr]
    if shape is None:
        raise InputError("DiffusionGenerator needs the shape of one sample, such as shape=24.")
    for side in (shape := tuple(shape) if isinstance(shape, Sequence) else (shape,)):
        require_count("shape", side)
    return shape
