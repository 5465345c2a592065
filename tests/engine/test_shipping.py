"""What a model finds on a worker."""

import functools
import os
import pickle
import sys
from unittest import mock

import numpy as np
import pytest
import torch

import gdro_dist as gd
from gdro_dist.core.datasets import file_digest
from gdro_dist.engine.shipping import Parcel
from gdro_dist.generators.seeds import global_seed


def through_the_object_store(parcel):
    buffers = []
    content = pickle.dumps(parcel, 5, buffer_callback=buffers.append)
    return pickle.loads(content, buffers=[buffer.raw().tobytes() for buffer in buffers])


def test_a_users_arrays_arrive_writable_and_lazy_imports_work(monkeypatch):
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    through_the_object_store(Parcel.of(np.ones(10**6), {"far_away.part": b"LEVEL = 7"})).opened()[0] = 2
    from far_away.part import LEVEL

    assert LEVEL == 7


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_large_frozen_weights_are_shared_and_never_copied():
    class Wide(torch.nn.Sequential):
        def forward(self, latent, context):
            return super().forward(latent)

    model = gd.TorchGenerator(Wide(torch.nn.Linear(4, 600), torch.nn.Linear(600, 600), torch.nn.Linear(600, 2)), 4)
    parcel = through_the_object_store(Parcel.of(model, {}, is_frozen=True))
    opened = parcel.opened()
    assert len(parcel.content) < 100_000 and opened.module[1].weight.data_ptr() == parcel.weights[0].ctypes.data
    assert torch.equal(
        *(gd.solve(gd.Newsvendor(3, 1), own, method=gd.GDRO(0.1, samples=16)).decision for own in (model, opened))
    )


def test_a_checkpoint_folder_has_a_fingerprint(tmp_path):
    (tmp_path / "inner").mkdir()
    digests = [(tmp_path / "inner/weights").write_text(text) and file_digest(tmp_path) for text in ("30", "300", "30")]
    assert digests[0] == digests[2] != digests[1]


def test_apples_generator_is_seeded_and_put_back():
    fakes = {name: mock.Mock() for name in ("manual_seed", "get_rng_state", "set_rng_state")}
    with (
        mock.patch("torch.backends.mps.is_available", lambda: True),
        mock.patch.multiple("torch.mps", **fakes),
        global_seed(5),
    ):
        fakes["manual_seed"].assert_called_once_with(5)
    fakes["set_rng_state"].assert_called_once_with(fakes["get_rng_state"].return_value)


class Counted(torch.nn.Module):
    """It notes each process that loads it."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.hidden, self.out = folder, torch.nn.Linear(4, 16), torch.nn.Linear(16, 3)

    def __setstate__(self, state):
        super().__setstate__(state)
        (self.folder / str(os.getpid())).touch()

    def forward(self, latent, context):
        return torch.nn.functional.softplus(self.out(self.hidden(latent).tanh() + context))


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
def test_a_task_gets_the_weights_only_to_move_them_all(local_ray, tmp_path):
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    torch.manual_seed(0)
    model, contexts = gd.TorchGenerator(Counted(tmp_path), 4), torch.rand(6, 1)
    methods = gd.GDRO(0.1, samples=32), gd.W2(0.1), gd.GDRO(0.1, samples=32, family=gd.Weights())
    for method, is_copied in zip(methods, (False, False, True)):
        solve = functools.partial(gd.solve, gd.Newsvendor(3, 1), model, contexts, method=method, chunk_size=2)
        with gd.cluster(sample_in_tasks=False):
            there = solve()
        assert torch.equal(there.decision, (here := solve()).decision)
        assert (len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) > 1) == is_copied
        assert method is methods[1] or torch.equal(*(own.sample(model, contexts, 8) for own in (here, there)))
