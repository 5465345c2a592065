"""Draws and solutions between processes. Torch would pickle each tensor as a file, at a third of a solve's time."""

import io
import pickle
from typing import Any

import numpy as np
import torch
from ray import cloudpickle

_ARRAY_TYPES = (torch.float32, torch.float64, torch.int64, torch.bool)
_PIECE_BYTES = 2**19  # Ray copies an array of a megabyte or more with new threads, at four times the cost


def _joined(pieces: list[np.ndarray], shape: tuple[int, ...]) -> torch.Tensor:
    return torch.from_numpy(np.concatenate(pieces).reshape(shape))


class _TensorsAsArrays(cloudpickle.CloudPickler):
    def reducer_override(self, part: Any) -> Any:
        is_plain = type(part) is torch.Tensor and part.is_cpu and not part.requires_grad
        if is_plain and part.dtype in _ARRAY_TYPES and part.layout is torch.strided and part.is_contiguous():
            pieces = np.array_split(part.numpy().ravel(), 1 + part.nbytes // _PIECE_BYTES)
            return _joined, (pieces, tuple(part.shape))
        return super().reducer_override(part)


def packed(value: Any) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """The arrays stay apart, so that Ray writes them straight to its object store."""
    buffers: list[pickle.PickleBuffer] = []
    _TensorsAsArrays(content := io.BytesIO(), protocol=5, buffer_callback=buffers.append).dump(value)
    return content.getvalue(), buffers
