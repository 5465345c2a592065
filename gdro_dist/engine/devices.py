"""Which device a worker uses."""

import os

import ray
import torch

from gdro_dist.core.errors import notice


def accelerator() -> str | None:
    """The kind of device that torch can use beside the CPU, such as cuda."""
    device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return None if device is None else device.type


def has_reserved_gpu() -> bool:
    """Ray does not hide a machine's GPUs from work that reserved none."""
    return ray.get_runtime_context().get_assigned_resources().get("GPU", 0) > 0


def worker_device() -> str:
    """The accelerator if this work reserved a GPU, else the CPU. Apple's has no float64, so it is a choice."""
    if not has_reserved_gpu() or (accelerator() == "mps" and os.environ.get("GDRO_USE_MPS") != "1"):
        return "cpu"
    if accelerator() is None:
        notice("Ray offers a GPU but torch finds no CUDA device, so the work runs on the CPU.")
    return accelerator() or "cpu"


def device_name(device: str) -> str:
    return torch.cuda.get_device_name() if device == "cuda" else device
