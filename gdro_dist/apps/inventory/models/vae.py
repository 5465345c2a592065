"""The paper's two nominal models: a conditional VAE, and a CVAE-LSTM over a window of sales."""

from abc import ABC

import torch
from torch import Tensor, nn

from gdro_dist.generators.module import TorchGenerator
from gdro_dist.generators.training import TrainableModel

MAX_TRAINING_PAIRS = 2048


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, outputs)
    )


class Scaler(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))

    def fit(self, values: Tensor) -> None:
        std = values.std(0, correction=0)
        self.mean, self.std = values.mean(0), torch.where(std > 0, std, 1.0)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean) / self.std


class Decoder(nn.Module):
    """(noise [M, L], encoding) -> demand [M, D] ≥ 0. An encoding is (features, prior mean, prior std)."""

    def __init__(self, features: int, latent: int, hidden: int, outcomes: int) -> None:
        super().__init__()
        self.sizes = [features, latent, latent]
        self.from_latent = nn.Linear(latent, hidden)
        # Apart from the latent's part of the first layer, so that it costs one row and not M.
        self.from_context = nn.Linear(features, hidden, bias=False)
        self.hidden = nn.Linear(hidden, hidden)
        self.output = nn.Linear(hidden, outcomes)
        self.scaler = Scaler(outcomes)

    def standardized(self, latent: Tensor, features: Tensor) -> Tensor:
        return self.output(self.hidden((self.from_latent(latent) + self.from_context(features)).relu()).relu())

    def forward(self, noise: Tensor, encoding: Tensor) -> Tensor:
        features, mean, std = encoding.split(self.sizes, -1)
        return (self.standardized(mean + std * noise, features) * self.scaler.std + self.scaler.mean).relu()


class _VAE(TrainableModel, ABC):
    encoder: nn.Module

    def __init__(self, features: int, latent: int, hidden: int, outcomes: int, kl_weight: float) -> None:
        super().__init__()
        self.latent_dim, self.kl_weight = latent, kl_weight
        self.posterior = mlp(features + outcomes, hidden, 2 * latent)
        self.decoder = Decoder(features, latent, hidden, outcomes)

    def prior_mean_loss(self, features: Tensor, prior_mean: Tensor, target: Tensor) -> Tensor | float:
        return 0.0

    def _infer(self, contexts: Tensor, outcomes: Tensor) -> tuple[Tensor, ...]:
        features, prior_mean, prior_std = self.encoder(contexts).split(self.decoder.sizes, -1)
        target = self.decoder.scaler(outcomes)
        mean, log_std = self.posterior(torch.cat([features, target], -1)).chunk(2, -1)
        return features, target, prior_mean, prior_std, mean, log_std.clamp(-6, 3).exp()

    def loss(self, contexts: Tensor, outcomes: Tensor) -> Tensor:
        """Squared error + kl_weight · KL(posterior ‖ prior), each a mean over its coordinates."""
        features, target, prior_mean, prior_std, mean, std = self._infer(contexts, outcomes)
        rebuilt = self.decoder.standardized(mean + std * torch.randn_like(std), features)
        ratio = std / prior_std
        kl = ((ratio.square() + ((mean - prior_mean) / prior_std).square() - 1) / 2 - ratio.log()).mean()
        error = (rebuilt - target).square().mean()
        return error + self.kl_weight * kl + self.prior_mean_loss(features, prior_mean, target)

    @torch.no_grad()
    def generator(self, contexts: Tensor, outcomes: Tensor) -> TorchGenerator:
        contexts, outcomes = contexts[-MAX_TRAINING_PAIRS:].clone(), outcomes[-MAX_TRAINING_PAIRS:].clone()
        _, _, prior_mean, prior_std, mean, _ = self._infer(contexts, outcomes)
        pairs = ((mean - prior_mean) / prior_std, contexts, outcomes)
        return TorchGenerator(self.decoder, self.latent_dim, encoder=self.encoder, training_pairs=pairs)


class _StandardPrior(nn.Module):
    def __init__(self, features: int, latent: int) -> None:
        super().__init__()
        self.scaler, self.latent = Scaler(features), latent

    def forward(self, contexts: Tensor) -> Tensor:
        zero = contexts.new_zeros(len(contexts), self.latent)
        return torch.cat([self.scaler(contexts.flatten(1)), zero, zero + 1], 1)


class ConditionalVAE(_VAE):
    """Contexts [N, C] go to the encoder and the decoder; the prior is standard normal."""

    encoder: _StandardPrior

    def __init__(self, context_size: int, outcomes: int, latent_dim: int, hidden: int, kl_weight: float) -> None:
        super().__init__(context_size, latent_dim, hidden, outcomes, kl_weight)
        self.encoder = _StandardPrior(context_size, latent_dim)

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        self.encoder.scaler.fit(contexts.flatten(1))
        self.decoder.scaler.fit(outcomes)


class _HistoryPrior(nn.Module):
    def __init__(self, products: int, state: int, latent: int, hidden: int) -> None:
        super().__init__()
        self.scaler = Scaler(products)
        self.lstm = nn.LSTM(products, state, batch_first=True)
        self.prior = nn.Sequential(nn.Linear(state, hidden), nn.ReLU(), nn.Linear(hidden, 2 * latent))

    def forward(self, windows: Tensor) -> Tensor:
        state = self.lstm(self.scaler(windows))[0][:, -1]
        mean, log_std = self.prior(state).chunk(2, -1)
        return torch.cat([state, mean, log_std.clamp(-6, 3).exp()], 1)


class CVAELSTM(_VAE):
    """An LSTM reads windows [N, days, D], and its last state conditions a learned prior and the decoder."""

    encoder: _HistoryPrior

    def __init__(
        self, outcomes: int, state: int, latent_dim: int, hidden: int, kl_weight: float, prior_mean_weight: float
    ) -> None:
        super().__init__(state, latent_dim, hidden, outcomes, kl_weight)
        self.encoder = _HistoryPrior(outcomes, state, latent_dim, hidden)
        self.prior_mean_weight = prior_mean_weight

    def prepare(self, contexts: Tensor, outcomes: Tensor) -> None:
        self.encoder.scaler.fit(outcomes)
        self.decoder.scaler.fit(outcomes)

    def prior_mean_loss(self, features: Tensor, prior_mean: Tensor, target: Tensor) -> Tensor:
        return self.prior_mean_weight * (self.decoder.standardized(prior_mean, features) - target).square().mean()
