"""A denoiser as a nominal model."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError, notice, require_count
from gdro_dist.core.tensors import as_floats
from gdro_dist.generators.freezing import unwrapped
from gdro_dist.generators.module import MISMATCHES, TorchGenerator
from gdro_dist.generators.seeds import global_seed
from gdro_dist.generators.signatures import context_among, parameters_of

_PREDICTIONS = ("epsilon", "sample", "v_prediction")


class ReverseChain(nn.Module):
    """Ancestral sampling. Step s goes from x to (x − β e(x) / √(1 − ᾱ)) / √α + σ z, and the last, s = 0, adds no noise.

    The latents are the noises that enter the last K steps. The earlier steps draw their own and keep no gradient, so
    memory does not grow with their number. With `is_tail`, the latents begin with the mean that those steps led to.
    """

    def __init__(
        self,
        denoiser: nn.Module,
        decoder: nn.Module | None,
        betas: Tensor,
        shape: tuple[int, ...],
        steps: int,
        tuned: int,
    ) -> None:
        super().__init__()
        self.denoiser, self.decoder = denoiser, decoder
        self.shape, self.size = shape, torch.Size(shape).numel()
        self.tuned, self.is_tail = tuned, False
        self.prediction = "epsilon"
        times = torch.linspace(0, len(betas) - 1, steps).round().long()
        logs = (-betas.double()).log1p().cumsum(0)[times]  # log ᾱ, since ᾱ itself may underflow
        before = torch.cat([logs.new_zeros(1), logs[:-1]])
        variances = -(logs - before).expm1()
        self.times, self.signal, self.noise = times.tolist(), (logs / 2).exp().tolist(), (-logs.expm1()).sqrt().tolist()
        self.betas, self.growth = variances.tolist(), ((before - logs) / 2).exp().tolist()
        self.sigmas = [*(variances * before.expm1() / logs.expm1()).sqrt().tolist(), 1.0]  # the last is the prior's
        self.clip: float | None = None  # the largest size of a predicted clean sample
        taken = context_among(parameters_of(denoiser)[2:])
        self.keyword, takes_one = taken.name if taken else "", taken is not None
        is_required = taken is not None and taken.default is taken.empty
        self.conditions = ["rows", "labels"] * takes_one + ["none"] * (not is_required)  # the first that works is kept

    def _condition(self, context: Tensor) -> dict[str, Tensor]:
        """The denoiser's arguments after x and t."""
        if self.conditions[0] == "none" or (not context.numel() and "none" in self.conditions):
            return {}
        if self.conditions[0] == "labels" and context[0].numel() != 1:
            raise ValueError("A class label is one whole number.")
        return {self.keyword: context if self.conditions[0] == "rows" else context.reshape(len(context)).long()}

    def predicted_noise(self, x: Tensor, step: int, context: Tensor) -> Tensor:
        """e(x) [M, D], for one context or a row of `context` [M, ...] each."""
        times = torch.full((len(x),), self.times[step], device=x.device)
        noise = self.denoiser(x.reshape(-1, *self.shape), times, **self._condition(context))
        noise = noise if isinstance(noise, Tensor) else noise[0]
        if noise.numel() != x.numel():
            raise InputError(
                f"The denoiser must return the shape of its input {list(self.shape)}, got {list(noise.shape[1:])}."
            )
        noise = noise.reshape(x.shape)
        if self.prediction == "sample":
            return (x - self.signal[step] * noise) / self.noise[step]
        return noise if self.prediction == "epsilon" else self.signal[step] * noise + self.noise[step] * x

    def _step(self, mean: Tensor, noise: Tensor, step: int, context: Tensor) -> Tensor:
        x = mean + self.sigmas[step + 1] * noise
        error = self.predicted_noise(x, step, context)
        if self.clip is not None:
            clean = ((x - self.noise[step] * error) / self.signal[step]).clamp(-self.clip, self.clip)
            error = (x - self.signal[step] * clean) / self.noise[step]
        return self.growth[step] * (x - self.betas[step] / self.noise[step] * error)

    @torch.no_grad()
    def head(self, latents: Tensor, context: Tensor) -> Tensor:
        """The mean [M, D] that enters the last K steps."""
        mean, context = torch.zeros_like(latents[:, : self.size]), context.expand(len(latents), *context.shape)
        for step in reversed(range(self.tuned, len(self.times))):
            mean = self._step(mean, torch.randn_like(mean), step, context)
        return mean

    def clean(self, latents: Tensor, context: Tensor) -> Tensor:
        """Samples [M, D] in the denoiser's own units."""
        noises = list(latents.split(self.size, 1))
        mean = noises.pop(0) if self.is_tail else self.head(latents, context)
        for step, noise in zip(reversed(range(self.tuned)), noises):
            mean = self._step(mean, noise, step, context.expand(len(latents), *context.shape))
        return mean

    def denoising_error(self, clean: Tensor, contexts: Tensor, noise: Tensor) -> Tensor:
        """J, the mean squared error of the predicted noise over the last K steps, for `noise` [K, N, D]."""
        noisy = (self.signal[step] * clean + self.noise[step] * noise[step] for step in range(self.tuned))
        predicted = (self.predicted_noise(x, step, contexts) for step, x in enumerate(noisy))
        errors = [(guess - drawn).square().mean() for guess, drawn in zip(predicted, noise)]
        return torch.stack(errors).mean()

    def forward(self, latents: Tensor, context: Tensor) -> Tensor:
        clean = self.clean(latents, context).reshape(-1, *self.shape)
        return clean if self.decoder is None else self.decoder(clean, context)


class DiffusionGenerator(TorchGenerator):
    """A frozen diffusion model. An adversary moves the denoiser's weights in the last `tuned_steps` steps only.

    denoiser: a module (x [M, *shape], t [M], context [M, C]) -> the predicted noise. It may do without the context, and
        may be a diffusers model. t counts from 0, the least noisy step.
    betas: the noise schedule [T] that it was trained with, or a diffusers scheduler.
    shape: of one sample. By default it is read from a diffusers model's config, or from `data`.
    steps: sample with this many evenly spaced steps, in place of all T.
    prediction: what the denoiser returns: "epsilon", "sample" or "v_prediction". By default the scheduler's, or else
        "epsilon". Samples are clipped only where the scheduler's `clip_sample` says so, as in diffusers.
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
        if getattr(config, "thresholding", False):
            notice("The scheduler's dynamic thresholding is not applied, so these samples may differ from its own.")
        if prediction not in _PREDICTIONS:
            raise InputError(f"prediction must be one of {', '.join(_PREDICTIONS)}; got {prediction!r}.")
        betas = as_floats(getattr(betas, "betas", betas), "betas").detach().cpu()
        if betas.ndim != 1 or not len(betas) or not ((betas > 0) & (betas < 1)).all():
            raise InputError("betas must be a list of numbers above 0 and below 1, one for each step.")
        require_count("steps", steps := len(betas) if steps is None else steps, min(2, len(betas)))
        require_count("tuned_steps", tuned_steps)
        samples = None if data is None else as_floats(data[1], "data").detach().cpu()
        steps, shape = min(steps, len(betas)), _shape_of(shape, denoiser, samples)
        chain = ReverseChain(unwrapped(denoiser), decoder, betas, shape, steps, min(tuned_steps, steps))
        chain.prediction = str(prediction)
        chain.clip = getattr(config, "clip_sample_range", 1.0) if getattr(config, "clip_sample", False) else None
        super().__init__(chain, chain.tuned * chain.size, dropout=False)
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
        means = []
        for latent, encoding, seed in zip(latents, encodings, seeds.tolist()):
            with global_seed(seed):
                means.append(self.chain.head(latent, encoding))
        tail = copy.copy(self)
        tail.module, tail.is_noisy = copy.copy(self.module), False
        tail.chain.is_tail = True
        tail._wire()
        return tail, torch.cat([torch.stack(means), latents], 2)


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
