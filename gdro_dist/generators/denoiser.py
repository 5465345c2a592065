"""A small conditional diffusion model, trained on a dataset's own pairs."""

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.generators.diffusion import DiffusionGenerator
from gdro_dist.generators.training import TrainableModel

_RIDGE = 1e-3


def cosine_betas(steps: int) -> Tensor:
    kept = torch.cos(torch.linspace(0.008, 0.97, steps + 1) * torch.pi / 2).square()
    return 1 - kept[1:] / kept[:-1]


class _Units(nn.Module):
    """outcome = forecast + unit · (mean + x · root), so that x has no mean and no correlation on the training pairs."""

    mean: Tensor
    root: Tensor

    def __init__(self, size: int, from_forecast: bool) -> None:
        super().__init__()
        self.size, self.from_forecast = size, from_forecast
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("root", torch.eye(size))

    def errors(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return (outcomes - contexts[:, : self.size]) / contexts[:, self.size, None] if self.from_forecast else outcomes

    def whitened(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return (self.errors(contexts, outcomes) - self.mean) @ self.root.inverse()

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        errors = self.mean + x @ self.root
        return context[: self.size] + context[self.size] * errors if self.from_forecast else errors


class _Denoiser(nn.Module):
    """The exact denoiser of standard normal data, plus a network that starts at zero."""

    noise: Tensor
    center: Tensor
    spread: Tensor

    def __init__(self, context_size: int, size: int, hidden: int, steps: int, from_forecast: bool) -> None:
        super().__init__()
        self.size, self.from_forecast = size, from_forecast
        self.register_buffer("noise", (1 - (1 - cosine_betas(steps)).cumprod(0)).sqrt())
        self.register_buffer("center", torch.zeros(context_size))
        self.register_buffer("spread", torch.ones(context_size))
        self.first, self.last = nn.Linear(size + context_size + 1, hidden), nn.Linear(hidden, size)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def condition(self, contexts: Tensor) -> Tensor:
        """A forecast enters by its shape alone, so that the model carries over to levels that it has never seen."""
        contexts = contexts.flatten(1)
        if not self.from_forecast:
            return contexts
        forecast, unit, rest = contexts.tensor_split([self.size, self.size + 1], 1)
        return torch.cat([((forecast - forecast.mean(1, keepdim=True)) / unit).asinh(), 0 * unit, rest], 1)

    def forward(self, x: Tensor, t: Tensor, context: Tensor) -> Tensor:
        noise = self.noise[t, None]
        inputs = torch.cat([x, (self.condition(context) - self.center) / self.spread, 4 * noise - 2], 1)
        return noise * x + (1 - noise.square()).sqrt() * self.last(nn.functional.silu(self.first(inputs)))


class DiffusionModel(TrainableModel):
    def __init__(
        self, context_size: int, size: int, hidden: int, steps: int, tuned_steps: int, from_forecast: bool
    ) -> None:
        super().__init__()
        if from_forecast and context_size <= size:
            raise InputError("With from_forecast, a context must begin with the forecast and then the errors' unit.")
        self.units, self.steps, self.tuned_steps = _Units(size, from_forecast), steps, tuned_steps
        self.denoiser = _Denoiser(context_size, size, hidden, steps, from_forecast)

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        errors, condition = self.units.errors(contexts, outcomes).cpu().double(), self.denoiser.condition(contexts)
        spread = errors.std(0, correction=0)
        spread = torch.where(spread > 0, spread, 1e-6 * (1 + errors.abs().mean()))
        standard = (errors - errors.mean(0)) / spread
        values, vectors = torch.linalg.eigh(standard.T @ standard / len(standard))
        self.units.mean.copy_(errors.mean(0))
        self.units.root.copy_((vectors * (values.clamp(min=0) + _RIDGE).sqrt()) @ vectors.T * spread)
        self.denoiser.center.copy_(condition.mean(0))
        self.denoiser.spread.copy_(torch.where((std := condition.std(0, correction=0)) > 0, std, 1.0))

    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        clean = self.units.whitened(contexts, outcomes).repeat(4, 1)
        steps, drawn = torch.randint(self.steps, (len(clean),)).to(clean.device), torch.randn_like(clean)
        noise = self.denoiser.noise[steps, None]
        noisy = (1 - noise.square()).sqrt() * clean + noise * drawn
        return (self.denoiser(noisy, steps, torch.cat([contexts] * 4)) - drawn).square().mean()

    def generator(self, contexts: Tensor, outcomes: Tensor) -> DiffusionGenerator:
        data = contexts, self.units.whitened(contexts, outcomes)
        betas = cosine_betas(self.steps)
        return DiffusionGenerator(self.denoiser, betas, tuned_steps=self.tuned_steps, decoder=self.units, data=data)
