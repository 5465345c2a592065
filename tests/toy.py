"""A small experiment, named by import path, whose generator and loss can be told to misbehave."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import torch
import yaml

import gdro_dist as gd

RAY = str(Path(sys.executable).with_name("ray"))
GDRO = [sys.executable, "-m", "gdro_dist"]


def data(count=24, validation=48, test_shift=0.0):
    """Contexts are (index, volatility). Demand is wider than the sampler believes, the more so if volatile."""
    rng = np.random.default_rng(0)
    contexts = np.stack([np.arange(validation + count) - validation, rng.integers(2, size=validation + count)], 1)
    demand = 30 + (2 + 6 * contexts[:, 1:]) * rng.normal(size=(len(contexts), 3))
    return {
        "validation": (contexts[:validation], demand[:validation]),
        "test": (contexts[validation:], demand[validation:] + test_shift),
    }


def _die_once(marker):
    if marker and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), 9)


def _note_node(log):
    if log:
        import ray

        (Path(log) / ray.get_runtime_context().get_node_id()).touch()


def sampler(die=None, fail_while=None, nan_at=None, log=None):
    def sample(context, n):
        if context[0] == 13:
            _die_once(die)
            if fail_while and Path(fail_while).exists():
                raise ZeroDivisionError("no data for this store")
        _note_node(log)
        return 30 + 2 * np.random.standard_normal((n, 3)) + (np.nan if context[0] == nan_at else 0)

    return sample


class _Noting(torch.nn.Module):
    def forward(self, latent, context):
        import ray

        if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
            _die_once(self.die)
            _note_node(self.log)
        return 30 + 2 * latent


def module(die=None, log=None):
    """Unlike a plain sampler, it is given a GPU where there is one."""
    made = _Noting()
    made.die, made.log = die, log
    return gd.TorchGenerator(made, 3)


class _Troubled(gd.Newsvendor):
    def check(self, outcomes):
        _note_node(self.log)
        while self.hold and self.contexts[0, 0] >= 8 and Path(self.hold).exists():
            time.sleep(0.05)
        if 13 in self.contexts[:, 0]:
            _die_once(self.die)
            if self.fail:
                raise KeyError("unknown supplier")


def problem(die=None, hold=None, fail=False, log=None):
    """While the file `hold` exists, every context from 8 on waits."""
    made = _Troubled(9.0, 1.0)
    made.die, made.hold, made.fail, made.log = die, hold, fail, log
    return made


def volatility(problem, contexts, scenarios, decision):
    return torch.as_tensor(contexts[:, 1])


def write_config(folder):
    config = {
        "name": "toy",
        "data": {"kind": "custom", "factory": "toy:data"},
        "generator": {"kind": "custom", "factory": "toy:sampler"},
        "problem": {"kind": "custom", "factory": "toy:problem"},
        "risk": {"score": "toy:volatility", "samples": 32},
        "methods": {
            "nominal": {"samples": 32},
            "gdro": {"radius": 2, "samples": 32, "family": "affine", "budget": 16, "prove": False},
        },
        "tune": {"trials": 16, "path_points": 4},
        "ray": {"chunk_size": 4},
    }
    folder.mkdir(exist_ok=True)
    (folder / "toy.py").write_text(Path(__file__).read_text())
    (folder / "toy.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "toy.yaml"


def decisions(folder):
    results = pd.read_parquet(Path(folder) / "results.parquet")
    return {(row.context_id, row.method): list(row.decision) for row in results.itertuples()}


def start(*arguments, **options):
    command = [*GDRO, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def chunks_kept(folder):
    notes = (pq.read_metadata(path).metadata for path in Path(folder).glob("shards/0*.parquet"))
    return sum(len(json.loads(each[b"chunks"])) for each in notes)


def wait_for_shards(process, folder, count):
    deadline = time.monotonic() + 180
    while chunks_kept(folder) < count:
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.1)


class Heavy:
    """A sampler that notes each process that unpickles it."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        vars(self).update(state)
        Path(self.log, str(os.getpid())).touch()

    def __call__(self, context, n):
        return 30 + np.random.standard_normal((n, 3))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def head(options, environment=None):
    """A `ray start --head`, which ends with all the processes that it started."""
    import psutil

    process = subprocess.Popen(
        [RAY, "start", "--head", "--block", *options], stdout=subprocess.DEVNULL, env=environment
    )
    try:
        yield process
    finally:
        for each in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        process.wait()


def _misbehave(fault, release):
    if fault == "exit":
        os._exit(3)
    held = np.ones(2**30) if fault == "memory" else None  # noqa: F841
    while not (release and Path(release).exists()):
        time.sleep(0.1)


def faulty_sampler(fault, at=13, release=None):
    def sample(context, n):
        if context[0] == at:
            _misbehave(fault, release)
        return 30 + 2 * np.random.standard_normal((n, 3))

    return sample


class Faulty(gd.Newsvendor):
    def __init__(self, fault, at=13, release=None):
        super().__init__(9.0, 1.0)
        self.fault, self.at, self.release = fault, at, release

    def check(self, outcomes):
        if self.at in self.contexts[:, 0]:
            _misbehave(self.fault, self.release)
