"""One context that hangs, kills its process or exhausts memory is named, and all the others are kept."""

import json
import os
import subprocess
import threading
import time

import psutil
import pytest
import toy

import gdro_dist as gd
from gdro_dist.engine import watchdog

pytestmark = pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
ONE_METHOD = ["methods=[nominal]"]


def faulty(role, fault, **options):
    factory = {"generator": "toy:faulty_sampler", "problem": "toy:Faulty"}[role]
    return [f"{role}.factory={factory}", f"{role}.options={json.dumps({'fault': fault} | options)}", *ONE_METHOD]


@pytest.mark.parametrize("role", ["generator", pytest.param("problem", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("fault", "cause"), [("hang", "longer than ray.timeout"), ("exit", "its process ended")])
def test_a_bad_context_is_named_and_the_others_are_kept(local_ray, gdro, tmp_path, role, fault, cause):
    config = toy.write_config(tmp_path)
    status, output = gdro("run", config, *faulty(role, fault), "ray.timeout=2", "--out", tmp_path / "run")
    assert status == 1 and "Context 13 failed" in output and cause in output and "ids: 13." in output
    assert "Unhandled" not in output
    assert fault != "hang" or "_misbehave" in (tmp_path / "run/shards/failures.txt").read_text()
    assert gdro("run", config, *ONE_METHOD, "--out", tmp_path / "calm")[0] == 0
    calm = toy.decisions(tmp_path / "calm")
    assert toy.decisions(tmp_path / "run") == {key: value for key, value in calm.items() if key[0] != 13}
    assert "Failed contexts: 1 (13)" in gdro("status", tmp_path / "run")[1]


@pytest.mark.slow
@pytest.mark.parametrize("role", ["generator", "problem"])
def test_with_no_timeout_a_slow_context_is_named_and_waited_for(local_ray, gdro, tmp_path, role):
    seen = {}

    def watch():
        from gdro_dist.report.status import status_text
        from gdro_dist.runs.store import Store

        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and not (
            "context 2 takes far longer" in seen.get("text", "") and toy.chunks_kept(tmp_path / "run") == 6
        ):
            time.sleep(0.5)
            seen["text"] = (
                status_text(Store.at(str(tmp_path / "run"))) if (tmp_path / "run/status.json").exists() else ""
            )
        seen["text"] = status_text(Store.at(str(tmp_path / "run")))
        (tmp_path / "release").touch()

    (watcher := threading.Thread(target=watch)).start()
    settings = faulty(role, "hang", at=2, release=str(tmp_path / "release"))
    status, output = gdro("run", toy.write_config(tmp_path), *settings, "--out", tmp_path / "run")
    watcher.join()
    assert all(
        words in seen["text"]
        for words in ("context 2 takes far longer", "Phase: Test contexts", "Time left", "nominal        23")
    )
    assert status == 0 and len(toy.decisions(tmp_path / "run")) == 24, output
    assert "Phase: Finished" in gdro("status", tmp_path / "run")[1]
    assert json.loads((tmp_path / "run/manifest.json").read_text())["timings"]["Test contexts"] > watchdog._LEAST_WAIT


@pytest.mark.slow
def test_a_context_that_exhausts_memory_is_not_retried_for_ever(tmp_path):
    """Ray is told that the machine is full a little above what the run needs without that context."""
    script = """
import ray, sys, toy
from gdro_dist.cli import main
from gdro_dist.engine.session import Session
with Session(None, 1) as session:
    session.connect()
    main(sys.argv[1:])
"""
    toy.write_config(tmp_path)
    memory = psutil.virtual_memory()
    if memory.available < 12e9:
        pytest.skip("this needs 12 GB of free memory")
    threshold = {"RAY_memory_usage_threshold": str((memory.total - memory.available + 5e9) / memory.total)}
    command = [
        toy.GDRO[0],
        "-c",
        script,
        "run",
        "toy.yaml",
        *faulty("problem", "memory"),
        "ray.timeout=60",
        "--out",
        "run",
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | threshold, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 1 and "used up its machine's memory" in done.stderr and "ids: 13." in done.stderr, (
        done.stderr[-3000:]
    )
    assert len(toy.decisions(tmp_path / "run")) == 23


def test_a_missing_checkpoint_is_never_replaced_in_silence(local_ray, gdro, tmp_path, monkeypatch):
    small = ["data.train_contexts=40", "data.validation_contexts=8", "data.test_contexts=4", "generator.epochs=1"]
    command = ["run", "demo", *small, *ONE_METHOD, f"generator.checkpoint={tmp_path / 'mine.safetensors'}", "--out"]
    status, output = gdro(*command, tmp_path / "strict", "generator.require_checkpoint=true")
    assert status == 2 and "mine.safetensors, which does not exist" in output
    monkeypatch.setattr("gdro_dist.runs.checkpoints.in_ray_job", lambda: True)
    with pytest.warns(gd.Notice, match="mine.safetensors, which does not exist.*gitignore"):
        assert gdro(*command, tmp_path / "run")[0] == 0
    assert all(
        "which does not exist" in (tmp_path / "run" / name).read_text() for name in ("manifest.json", "report.html")
    )
    assert gdro(*command, tmp_path / "strict", "generator.require_checkpoint=true")[0] == 0


def test_a_resume_under_other_versions_says_so(local_ray, gdro, tmp_path):
    command = ["run", toy.write_config(tmp_path), *ONE_METHOD, "--out", tmp_path / "run"]
    assert gdro(*command)[0] == 0
    manifest = json.loads((tmp_path / "run/manifest.json").read_text())
    manifest["versions"]["torch"] = "2.6.0"
    (tmp_path / "run/manifest.json").write_text(json.dumps(manifest))
    next((tmp_path / "run/shards").iterdir()).unlink()
    with pytest.warns(gd.Notice, match="resumed across a change of version .torch 2.6.0 to"):
        assert gdro(*command)[0] == 0


def test_tasks_grow_to_many_chunks_and_change_no_decision(local_ray, gdro, tmp_path, monkeypatch):
    command = [
        "run",
        toy.write_config(tmp_path),
        "data.options.count=400",
        "methods={w2: {radius: 1, samples: 8}}",
        "--out",
    ]
    assert gdro(*command, tmp_path / "grouped")[0] == 0
    monkeypatch.setattr("gdro_dist.engine.requests._MOST_CONTEXTS", 1)
    assert gdro(*command, tmp_path / "single")[0] == 0
    assert [len(os.listdir(tmp_path / name / "shards")) < 50 for name in ("grouped", "single")] == [True, False]
    assert toy.decisions(tmp_path / "grouped") == toy.decisions(tmp_path / "single")
