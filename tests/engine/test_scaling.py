"""A cluster that starts as a head without CPUs, and changes while the work runs."""

import contextlib
import json
import time

import pandas as pd
import pytest
import toy

from gdro_dist.config.schema import Ray
from gdro_dist.engine.placement import Node, seats


@pytest.fixture
def cluster(guarded_ray):
    from ray.cluster_utils import Cluster

    health = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000, "health_check_failure_threshold": 8}
    nodes = Cluster(True, head_node_args={"num_cpus": 0, "include_dashboard": False, "_system_config": health})
    yield nodes
    nodes.shutdown()


def until(condition, driver):
    deadline = time.monotonic() + 150
    while not (found := condition()):
        assert driver.poll() is None, driver.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def requested(cluster):
    """What the driver has asked of the autoscaler, which reads it from here."""
    from ray._private.ray_constants import AUTOSCALER_RESOURCE_REQUEST_CHANNEL
    from ray._raylet import GcsClient

    return json.loads(GcsClient(address=cluster.address).internal_kv_get(AUTOSCALER_RESOURCE_REQUEST_CHANNEL) or "[]")


@contextlib.contextmanager
def running(*arguments):
    driver = toy.start(*arguments)
    try:
        yield driver
        output = driver.communicate(timeout=240)[0]
        assert driver.returncode == 0, output
    finally:
        driver.kill()


def test_work_is_requested_and_spreads_over_new_nodes(cluster, tmp_path):
    def nodes(role):
        return {path.name for path in (tmp_path / role).iterdir()}

    for role in ("actors", "tasks"):
        (tmp_path / role).mkdir()
    (tmp_path / "hold").touch()
    logs = [f"generator.options.log={tmp_path / 'actors'}", f"problem.options.log={tmp_path / 'tasks'}"]
    settings = ["data.options.count=160", "methods=[nominal]", f"problem.options.hold={tmp_path / 'hold'}", *logs]
    config = toy.write_config(tmp_path / "project")
    with running("run", config, *settings, "--address", cluster.address, "--out", tmp_path / "run") as driver:
        assert until(lambda: requested(cluster), driver) == [{"CPU": 1}] * 40
        first = cluster.add_node(num_cpus=1).node_id
        until(lambda: nodes("tasks"), driver)
        second, gpu = cluster.add_node(num_cpus=1).node_id, cluster.add_node(num_cpus=0, num_gpus=1).node_id
        until(lambda: second in nodes("tasks"), driver)
        time.sleep(2)  # for the driver's next look at the cluster
        (tmp_path / "hold").unlink()
    assert nodes("tasks") == {first, second} and {first, gpu} <= nodes("actors") <= {first, second, gpu}
    assert len(toy.decisions(tmp_path / "run")) == 160 and not requested(cluster)


def test_real_solve_tuning_survives_losing_its_gpu_node(cluster, tmp_path):
    cluster.add_node(num_cpus=1)
    gpu_node = cluster.add_node(num_cpus=1, num_gpus=1)
    settings = [
        "tune.solves=real",
        "tune.trials=8",
        "ray.chunk_size=16",
        "methods.kl.radius=0",
        "methods.gdro.budget=8",
    ]
    command = ["tune", toy.write_config(tmp_path), *settings, "--address", cluster.address, "--out"]
    with running(*command, tmp_path / "run") as driver:
        assert next(line for line in driver.stdout if "side by side" in line)
        cluster.remove_node(gpu_node, allow_graceful=False)
    costs = pd.read_csv(tmp_path / "run/summary.csv", index_col="method")["mean_cost"]
    assert max(costs["gdro"], costs["kl"]) < costs["nominal"]


@pytest.mark.parametrize("actors", [None, 1, 2, 7])
@pytest.mark.parametrize("asked", [None, 0.3, 1.0])
@pytest.mark.parametrize("solver", [0.0, 0.25, 1.0])
def test_actors_never_take_more_of_a_gpu_than_solves_leave(actors, asked, solver):
    settings = Ray(generator_actors=actors, generator_gpus=asked, solver_gpus=solver)
    found = seats([Node("head", 0, 0), Node("worker", 4, 1)], settings, 100)
    assert len(found) == (actors or 1) and {seat.node for seat in found} == {"worker"}
    assert sum(seat.gpus for seat in found) + solver <= 1
