"""The device that stands for a GPU: CUDA where there is one, and otherwise second_device.py."""

import torch

import gdro_dist as gd

DEVICE = "cuda"
if not torch.cuda.is_available():
    import second_device

    DEVICE = second_device.NAME


def same_on_both(problem, on, contexts, method, is_local=False):
    """A local search that is cut short ends elsewhere after a change in the last digit, on the CPU too.

    So for one that `is_local`, the device's own answer is valued again on the CPU.
    """
    here, there = (gd.solve(problem, on(device), contexts, method=method) for device in ("cpu", DEVICE))
    assert there.decision.device.type == DEVICE
    if is_local:
        valued = problem.bind(contexts).expected_loss(there.decision.cpu(), there.scenarios.cpu())
        torch.testing.assert_close(there.claimed("worst_case_loss").cpu(), valued, rtol=1e-3, atol=0)
        assert (there.worst_case_loss > there.nominal_loss).all() and (there.divergence <= method.radius).all()
    else:
        torch.testing.assert_close(there.worst_case_loss.cpu(), here.worst_case_loss, rtol=0.02, atol=0)
    assert len(there.to_frame()) == len(here.decision)
