"""Sampling by a diffusers scheduler's own steps."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.generators.chains import ReverseChain
from gdro_dist.generators.seeds import global_seed


def with_steps(scheduler: Any, steps: int | None, prediction: str) -> Any:
    """A copy that is ready to sample. Without `steps`, it keeps those that it was set to, or else takes them all."""
    ready = copy.deepcopy(scheduler)
    ready.register_to_config(prediction_type=prediction)
    ready.set_timesteps(steps or getattr(scheduler, "num_inference_steps", None) or len(scheduler.betas))
    return ready


class SchedulerChain(ReverseChain):
    """The latents are the noise that sampling starts from. A scheduler that adds more draws that itself.

    A scheduler has a state, such as its earlier predictions. So in a tail, the latents are the samples that enter the
    last K steps, followed by the number of the scheduler that was stopped there.
    """

    def __init__(
        self, denoiser: nn.Module, decoder: nn.Module | None, scheduler: Any, shape: tuple[int, ...], tuned: int
    ) -> None:
        times = scheduler.timesteps.flip(0).round().long().clamp(0, len(scheduler.betas) - 1)
        super().__init__(denoiser, decoder, scheduler.betas, times, shape, tuned)
        self.scheduler = scheduler
        self.stopped: list[Any] = []

    @property
    def latent_dim(self) -> int:
        return self.size

    def _stepped(self, scheduler: Any, x: Tensor, times: Tensor, context: Tensor) -> Tensor:
        x, contexts = x.reshape(-1, *self.shape), context.expand(len(x), *context.shape)
        for time in times:
            output = self.denoised(scheduler.scale_model_input(x, time), time.to(x.device).expand(len(x)), contexts)
            x = scheduler.step(output, time, x).prev_sample
        return x.flatten(1)

    def _early_steps(self, latents: Tensor, context: Tensor) -> tuple[Tensor, Any]:
        scheduler = copy.deepcopy(self.scheduler)
        start = latents * scheduler.init_noise_sigma
        return self._stepped(scheduler, start, scheduler.timesteps[: -self.tuned], context), scheduler

    def _late_seed(self) -> int:
        """The last steps' noise is seeded first, so that a tail alone draws what the whole chain drew."""
        return int(torch.randint(2**62, ()))

    def clean(self, latents: Tensor, context: Tensor) -> Tensor:
        seed = self._late_seed()
        if self.is_tail:
            x, scheduler = latents[:, :-1], copy.deepcopy(self.stopped[int(latents[0, -1])])
        else:
            x, scheduler = self._early_steps(latents, context)
        with global_seed(seed):
            return self._stepped(scheduler, x, scheduler.timesteps[-self.tuned :], context)

    def tail(self) -> "SchedulerChain":
        tail = super().tail()
        tail.stopped = []
        return tail

    @torch.no_grad()
    def tail_latents(self, latents: Tensor, context: Tensor) -> Tensor:
        self._late_seed()
        x, scheduler = self._early_steps(latents, context)
        self.stopped.append(scheduler)
        return nn.functional.pad(x, (0, 1), value=len(self.stopped) - 1)
