"""The device that stands for a GPU: CUDA where there is one, and otherwise second_device.py."""

import torch

import gdro_dist as gd

DEVICE = "cuda"
if not torch.cuda.is_available():
    import second_device

    DEVICE = second_device.NAME


def same_on_both(problem, on, contexts, method):
    here, there = (gd.solve(problem, on(device), contexts, method=method) for device in ("cpu", DEVICE))
    assert there.decision.device.type == DEVICE
    torch.testing.assert_close(there.worst_case_loss.cpu(), here.worst_case_loss, rtol=0.02, atol=0)
    assert len(there.to_frame()) == len(here.decision)
