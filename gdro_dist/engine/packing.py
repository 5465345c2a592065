"""Draws and solutions between processes. Torch would pickle each tensor as a file, at a third of a solve's time."""

import io
import pickle
from typing import Any

import torch
from ray import cloudpickle

_ARRAY_TYPES = (torch.float32, torch.float64, torch.int64, torch.bool)


class _TensorsAsArrays(cloudpickle.CloudPickler):
    def reducer_override(self, part: Any) -> Any:
        is_plain = type(part) is torch.Tensor and part.is_cpu and not part.requires_grad
        if is_plain and part.dtype in _ARRAY_TYPES and part.layout is torch.strided and part.is_contiguous():
            return torch.tensor, (part.numpy(),)
        return super().reducer_override(part)


def packed(value: Any) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """The arrays stay apart, so that Ray writes them straight to its object store."""
    buffers: list[pickle.PickleBuffer] = []
    _TensorsAsArrays(content := io.BytesIO(), protocol=5, buffer_callback=buffers.append).dump(value)
    return content.getvalue(), buffers
