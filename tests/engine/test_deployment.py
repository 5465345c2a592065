"""The ways that the package is started: a Ray job, an installed wheel, its own Ray, and the autoscaler."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import toy
import yaml
from toy import RAY, free_port

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_a_submitted_job(guarded_ray, tmp_path):
    toy.write_config(tmp_path / "project")
    shutil.copytree(ROOT / "jobs", tmp_path / "project/jobs")
    dashboard = free_port()
    ports = [f"--{name}={free_port()}" for name in ("port", "ray-client-server-port", "dashboard-agent-listen-port")]
    ports += [f"--dashboard-port={dashboard}", "--min-worker-port=0", "--max-worker-port=0"]
    with toy.head(["--num-cpus=1", *ports]) as head:
        address = f"--address=http://127.0.0.1:{dashboard}"
        deadline = time.monotonic() + 120
        while subprocess.run([RAY, "job", "list", address], capture_output=True).returncode:
            assert head.poll() is None and time.monotonic() < deadline
        job = [sys.executable, "jobs/run.py", "toy.yaml", "--out", str(tmp_path / "run")]
        submit = [RAY, "job", "submit", address, "--working-dir", ".", "--", *job]
        done = subprocess.run(submit, cwd=tmp_path / "project", capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    costs = pd.read_csv(tmp_path / "run/summary.csv").set_index("method")["mean_cost"]
    assert costs["gdro"] < costs["nominal"] and len(toy.decisions(tmp_path / "run")) == 48


@pytest.mark.slow
def test_the_wheel_tunes_the_demo_on_one_cpu_outside_the_checkout(tmp_path):
    install = [
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        ROOT,
    ]
    subprocess.run([sys.executable, *install], check=True)
    assert (tmp_path / "site/gdro_dist/configs/demo.yaml").exists()
    small = [
        "data.test_contexts=8",
        "data.validation_contexts=8",
        "generator.epochs=2",
        "methods=[w2]",
        "tune.trials=3",
    ]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    process = toy.start(
        "tune",
        "demo",
        *small,
        "ray.num_cpus=1",
        "tune.solves=real",
        "tune.recommend=false",
        cwd=tmp_path,
        env=environment,
    )
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0 and len(list(tmp_path.glob("runs/demo-tune-*/report.html"))) == 1, output


def test_the_embedded_ray_is_started_with_its_guard(tmp_path):
    """Reads the settings of the processes that the product started."""
    script = """
import json, pathlib, psutil
from gdro_dist.engine.session import Session
with Session(None, 1) as session:
    session.connect()
    heads = [p for p in psutil.Process().children(True) if p.name() in ("gcs_server", "raylet")]
    marked = [(pathlib.Path(p.environ()["HOME"]) / "ray_bootstrap_config.yaml").exists() for p in heads]
    print(json.dumps([[p.environ(), " ".join(p.cmdline()), mark] for p, mark in zip(heads, marked)]))
"""
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # stays on as a second guard
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    heads = json.loads(done.stdout.splitlines()[-1])
    assert len(heads) == 2 and os.listdir(tmp_path) == ["ray_bootstrap_config.yaml"]
    for environment, command, marked in heads:
        assert marked and "gdro-ray-" in environment["HOME"] and "ip-address=127.0.0.1" in command.replace("_", "-")
        assert len(environment["RAY_AUTH_TOKEN"]) >= 32


def test_the_guards_settings(tmp_path):
    from gdro_dist.engine.head import guard_environment

    settings = guard_environment(tmp_path)
    assert settings["RAY_USAGE_STATS_ENABLED"] == settings["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert Path(settings["HOME"], "ray_bootstrap_config.yaml").exists()


def test_cluster_yaml_fits_rays_schema():
    import jsonschema
    import ray

    config = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    jsonschema.validate(config, json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text()))
    start = config["head_start_ray_commands"][-1]
    assert "RAY_AUTH_MODE=token" in start and "--dashboard-host=127.0.0.1" in start
    assert all("ulimit -n" in config[f"{role}_start_ray_commands"][-1] for role in ("head", "worker"))
    assert "security_group" not in config["provider"]
    assert config["setup_commands"] == config["head_setup_commands"] == config["worker_setup_commands"] == []
    assert all(
        {"SecurityGroupIds", "ImageId"} <= node["node_config"].keys()
        for node in config["available_node_types"].values()
    )


def test_windows_is_pointed_to_wsl(monkeypatch):
    from gdro_dist.core.errors import InputError
    from gdro_dist.engine.session import Session

    with monkeypatch.context() as patch, pytest.raises(InputError, match="WSL"):
        patch.setattr(sys, "platform", "win32")
        Session(None, 1)


def test_uv_run_uploads_nothing_even_if_ray_was_imported_first(tmp_path):
    script = """
import os, ray, gdro_dist as gd
with gd.cluster(num_cpus=1):
    print(ray.get(ray.remote(lambda: os.getcwd()).remote()))
"""
    (tmp_path / "run").write_text(f'"{sys.executable}" main.py; exit $?')  # Ray looks for a parent called `uv run`
    (tmp_path / "main.py").write_text(script)
    environment = {name: value for name, value in os.environ.items() if "UV_RUN" not in name}
    done = subprocess.run(
        ["uv", "run"], executable="bash", cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.stdout.strip() == str(tmp_path), done.stderr[-2000:]


def test_the_private_ray_ends_with_a_driver_that_is_killed():
    script = "import gdro_dist as gd\nwith gd.cluster(num_cpus=1):\n    input('ready\\n')"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        assert driver.stdout.readline() == b"ready\n"
        started = psutil.Process(driver.pid).children(recursive=True)
        servers = [process for process in started if process.name() in ("gcs_server", "raylet")]
        driver.kill()
    assert len(servers) == 2 and not psutil.wait_procs(servers, timeout=60)[1]


def test_the_private_ray_leaves_the_environment_and_the_token_as_they_were(tmp_path):
    script = """
import os, gdro_dist as gd
from gdro_dist.engine.session import Session
before = dict(os.environ)
with Session(None, 1) as session:
    session.connect()
from ray._raylet import AuthenticationTokenLoader
assert "the-clusters-own" in str(AuthenticationTokenLoader.instance().get_token_for_http_header(ignore_auth_mode=True))
print([name for name in ("HOME", "RAY_AUTH_TOKEN", "GDRO_USER_HOME") if os.environ.get(name) != before.get(name)])
"""
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    (tmp_path / ".ray").mkdir()
    (tmp_path / ".ray/auth_token").write_text("the-clusters-own")
    environment = {
        name: value for name, value in os.environ.items() if name not in ("RAY_AUTH_TOKEN", "GDRO_USER_HOME")
    }
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment | {"HOME": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.stdout.strip() == "[]", done.stderr[-2000:]


@pytest.mark.parametrize("in_tasks", [False, True])
def test_workers_that_lack_the_package_end_the_run_with_the_remedy(guarded_ray, tmp_path, in_tasks):
    script = f"""
import os, numpy as np, gdro_dist as gd
os.environ["PYTHONPATH"] = {str(tmp_path / "node")!r}
with gd.cluster("local", num_cpus=1, sample_in_tasks={in_tasks}):
    gd.solve(gd.Newsvendor(9, 1), lambda x, n: np.ones((n, 1)), np.zeros((64, 1)), method=gd.Nominal())
"""
    (tmp_path / "node").mkdir()
    (tmp_path / "node/gdro_dist.py").write_text("raise ImportError('an unfinished install')")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert "RunError: A worker cannot load its work: ImportError: an unfinished install" in done.stderr
    assert done.stderr.endswith("`gdro doctor` checks each of them.\n")
