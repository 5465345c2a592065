"""A denoiser's steps from noise to a sample."""

import copy
from typing import Self

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.generators.signatures import context_among, parameters_of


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
        times: Tensor,
        shape: tuple[int, ...],
        tuned: int,
    ) -> None:
        super().__init__()
        self.denoiser, self.decoder = denoiser, decoder
        self.shape, self.size = shape, torch.Size(shape).numel()
        self.tuned, self.is_tail = min(tuned, len(times)), False
        self.prediction = "epsilon"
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
        self.conditions = ["rows", "labels"] if takes_one else []  # the first that works is kept
        if not is_required:
            self.conditions.append("none")

    @property
    def latent_dim(self) -> int:
        return self.tuned * self.size

    def _condition(self, context: Tensor) -> dict[str, Tensor]:
        """The denoiser's arguments after x and t."""
        if self.conditions[0] == "none" or (not context.numel() and "none" in self.conditions):
            return {}
        if self.conditions[0] == "labels" and context[0].numel() != 1:
            raise ValueError("A class label is one whole number.")
        return {self.keyword: context if self.conditions[0] == "rows" else context.reshape(len(context)).long()}

    def denoised(self, x: Tensor, times: Tensor, context: Tensor) -> Tensor:
        """The denoiser's own output for samples x [M, *shape]."""
        output = self.denoiser(x, times, **self._condition(context))
        return output if isinstance(output, Tensor) else output[0]

    def predicted_noise(self, x: Tensor, step: int, context: Tensor) -> Tensor:
        """e(x) [M, D], for one context or a row of `context` [M, ...] each."""
        times = torch.full((len(x),), self.times[step], device=x.device)
        noise = self.denoised(x.reshape(-1, *self.shape), times, context)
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

    def tail(self) -> Self:
        """The last K steps alone, on the same denoiser."""
        tail = copy.copy(self)
        tail.is_tail = True
        return tail

    def tail_latents(self, latents: Tensor, context: Tensor) -> Tensor:
        """What a tail takes in place of one context's latents [M, L]."""
        return torch.cat([self.head(latents, context), latents], 1)

    def denoising_error(self, clean: Tensor, contexts: Tensor, noise: Tensor) -> Tensor:
        """J, the mean squared error of the predicted noise over the last K steps, for `noise` [K, N, D]."""
        noisy = (self.signal[step] * clean + self.noise[step] * noise[step] for step in range(self.tuned))
        predicted = (self.predicted_noise(x, step, contexts) for step, x in enumerate(noisy))
        errors = [(guess - drawn).square().mean() for guess, drawn in zip(predicted, noise)]
        return torch.stack(errors).mean()

    def forward(self, latents: Tensor, context: Tensor) -> Tensor:
        clean = self.clean(latents, context).reshape(-1, *self.shape)
        return clean if self.decoder is None else self.decoder(clean, context)
