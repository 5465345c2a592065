"""Runs device_cases.py in a process of its own, because registering a device changes torch for good."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gdro_dist as gd


@pytest.mark.slow
@pytest.mark.parametrize("cases", ["not actors", "actors"])
def test_on_a_device(cases, guarded_ray):
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    preload = {} if torch.cuda.is_available() else {"RAY_preload_python_modules": "second_device"}
    installed = [path.name for path in Path(gd.__file__).parent.glob("apps/*")]
    files = [Path(__file__).with_name("device_cases.py")]
    files += [path for name in installed for path in Path(__file__).parents[1].glob(f"apps/{name}/device_cases.py")]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *files, "-k", cases]
    done = subprocess.run(command, env=os.environ | preload | {"PYTHONPATH": paths}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]


BENCHMARK = "import runpy, second_device; runpy.run_path('jobs/benchmark.py', run_name='__main__')"


@pytest.mark.ci
@pytest.mark.parametrize(
    "arguments, shown",
    [
        (["-m", "pytest", "-q", "-m", "gpu", "-p", "second_device", "tests/test_gpu.py"], "8 passed"),
        (["-c", BENCHMARK, "gpu", "--count", "2"], "second contexts/s"),
    ],
    ids=["tests", "benchmark"],
)
def test_the_gpu_checks_pass_on_the_simulated_device(arguments, shown):
    root = Path(__file__).parents[2]
    paths = {"PYTHONPATH": os.pathsep.join([str(root / "tests"), str(root)]), "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=root, env=os.environ | paths, capture_output=True, text=True
    )
    assert done.returncode == 0 and shown in done.stdout, done.stdout[-6000:] + done.stderr[-2000:]
