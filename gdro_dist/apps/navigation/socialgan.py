"""SocialGAN's generator (Gupta et al., 2018), for the released checkpoints.

A context ends with N observed tracks [N, 8, 2] in metres, flattened. An outcome is the N predicted
tracks as [2, N, 12], flattened: all x coordinates, then all y.
"""

import io
import pickle
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gdro_dist.core.errors import InputError
from gdro_dist.generators.module import TorchGenerator

OBSERVED, PREDICTED, NOISE = 8, 12, 8
WHERE_TO_GET = (
    "The released weights come from github.com/agrimgupta92/sgan (scripts/download_models.sh); "
    "set generator.checkpoint to a file such as sgan-models/zara1_12_model.pt."
)
_STATE, _EMBEDDING = 32, 16
_MAX_BYTES = 100 << 20
_SUPPORTED: dict[str, tuple[Any, ...]] = {
    "obs_len": (OBSERVED,),
    "pred_len": (PREDICTED,),
    "embedding_dim": (_EMBEDDING,),
    "encoder_h_dim_g": (_STATE,),
    "decoder_h_dim_g": (_STATE,),
    "num_layers": (1,),
    "mlp_dim": (64,),
    "noise_dim": ((NOISE,), [NOISE]),
    "noise_type": ("gaussian",),
    "noise_mix_type": ("global",),
    "pooling_type": ("none", None, "pool_net"),
    "pool_every_timestep": (False,),
    "batch_norm": (False,),
    "dropout": (0.0,),
}
_RENAMED = {
    "encoder.spatial_embedding": "encoder.embedding",
    "encoder.encoder": "encoder.lstm",
    "pool_net.spatial_embedding": "encoder.offsets",
    "pool_net.mlp_pre_pool": "encoder.pool",
    "mlp_decoder_context": "encoder.context",
    "decoder.spatial_embedding": "decoder.embedding",
    "decoder.decoder": "decoder.cell",
    "decoder.hidden2pos": "decoder.output",
}


def _two_layers(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs), nn.ReLU())


class SceneEncoder(nn.Module):
    """All that does not depend on the noise: contexts -> [B, N, 28], as (context, last step, position)."""

    def __init__(self, pooled: bool, skip: int) -> None:
        super().__init__()
        self.skip, self.pooled = skip, pooled
        self.embedding = nn.Linear(2, _EMBEDDING)
        self.lstm = nn.LSTM(_EMBEDDING, _STATE, batch_first=True)
        if pooled:
            self.offsets = nn.Linear(2, _EMBEDDING)
            self.pool = _two_layers(_EMBEDDING + _STATE, 512, 8)
        self.context = _two_layers(_STATE + 8 * pooled, 64, _STATE - NOISE)

    def forward(self, contexts: Tensor) -> Tensor:
        tracks = contexts[:, self.skip :].reshape(len(contexts), -1, OBSERVED, 2)
        steps, position = tracks.diff(dim=2, prepend=tracks[:, :, :1]), tracks[:, :, -1]
        state = self.lstm(self.embedding(steps.flatten(0, 1)))[0][:, -1].unflatten(0, tracks.shape[:2])
        if self.pooled:
            offsets = self.offsets(position[:, None] - position[:, :, None])  # [B, n, m, 16]
            neighbours = state[:, None].expand(-1, state.shape[1], -1, -1)
            state = torch.cat([state, self.pool(torch.cat([offsets, neighbours], -1)).amax(2)], -1)
        return torch.cat([self.context(state), steps[:, :, -1], position], -1)


class TrackDecoder(nn.Module):
    """The decoder, with its LSTM cell written out so that vmap can batch it and CUDA can differentiate it."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Linear(2, _EMBEDDING)
        self.cell = nn.LSTMCell(_EMBEDDING, _STATE)
        self.output = nn.Linear(_STATE, 2)

    def forward(self, noise: Tensor, encoding: Tensor) -> Tensor:
        samples, people = len(noise), len(encoding)
        context, step, position = encoding.T[:, None].split([_STATE - NOISE, 2, 2])
        # Features run along the first axis, so that each gate is one contiguous block.
        state = torch.cat([context.expand(-1, samples, -1), noise.T[..., None].expand(-1, -1, people)]).flatten(1)
        cell, ones = self.cell, torch.ones_like(state[:1])
        from_step = cell.weight_ih @ self.embedding.weight
        bias = (cell.weight_ih @ self.embedding.bias + cell.bias_ih + cell.bias_hh)[:, None]
        first = torch.cat([cell.weight_hh, from_step, bias], 1)
        # Later inputs are the output layer's own, so the whole recurrence folds into one matrix.
        later_bias = bias + from_step @ self.output.bias[:, None]
        later = torch.cat([cell.weight_hh + from_step @ self.output.weight, later_bias], 1)
        # tanh(x) = 2 sigmoid(2x) − 1, and torch's sigmoid is several times faster on a CPU.
        doubling = 1 + (torch.arange(4 * _STATE, device=noise.device)[:, None] // _STATE == 2)
        matrix, later = doubling * first, doubling * later
        inputs = torch.cat([state, step.expand(-1, samples, -1).flatten(1), ones])
        memory, steps = torch.zeros_like(state), []
        for _ in range(PREDICTED):
            enter, forget, candidate, leave = (matrix @ inputs).sigmoid().chunk(4)
            memory = forget * memory + enter * (2 * candidate - 1)
            state = leave * (2 * (2 * memory).sigmoid() - 1)
            steps.append(self.output.weight @ state)
            matrix, inputs = later, torch.cat([state, ones])
        moves = torch.stack(steps, -1).view(2, samples, people, PREDICTED) + self.output.bias[:, None, None, None]
        return (position[..., None] + moves.cumsum(-1)).transpose(0, 1).flatten(1)


def load_socialgan(path: str | Path, skip: int = 0) -> TorchGenerator:
    """A released checkpoint as a generator whose contexts have `skip` other numbers before the tracks."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no SocialGAN checkpoint at {path}. {WHERE_TO_GET}")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES >> 20} MB, too large for SocialGAN. {WHERE_TO_GET}")
    try:
        saved = torch.load(io.BytesIO(path.read_bytes()), map_location="cpu", weights_only=True)
        settings, weights = dict(saved["args"]), dict(saved["g_state"])
    except (pickle.UnpicklingError, RuntimeError, LookupError, TypeError, ValueError, EOFError):
        raise InputError(f"{path} is not a SocialGAN checkpoint of plain tensors. {WHERE_TO_GET}") from None
    for name, allowed in _SUPPORTED.items():
        if settings.get(name) not in allowed:
            raise InputError(f"{path} has {name}={settings.get(name)!r}, but only {allowed[0]!r} is supported.")
    encoder, decoder = SceneEncoder(settings.get("pooling_type") == "pool_net", skip), TrackDecoder()
    try:
        both = nn.ModuleDict({"encoder": encoder, "decoder": decoder})
        both.load_state_dict({_our_name(name): weight for name, weight in weights.items()})
    except RuntimeError as error:
        raise InputError(f"The tensors in {path} do not match its settings: {error}") from None
    return TorchGenerator(decoder, NOISE, encoder=encoder)


def _our_name(name: str) -> str:
    for theirs, ours in _RENAMED.items():
        if name.startswith(theirs + "."):
            renamed = ours + name.removeprefix(theirs)
            return renamed.removesuffix("_l0") if ours == "decoder.cell" else renamed
    return name
