"""A cluster that starts as a head without CPUs, and changes while the work runs."""

import collections
import contextlib
import os
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
import toy
import yaml

from gdro_dist.config.schema import Ray
from gdro_dist.core.datasets import Split
from gdro_dist.engine.placement import Node, gpu_slots, window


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


def demand(cluster):
    """The CPUs that waiting tasks ask for, as the autoscaler reads them."""
    from ray._raylet import GcsClient
    from ray.core.generated.autoscaler_pb2 import GetClusterResourceStateReply

    state = GetClusterResourceStateReply.FromString(GcsClient(address=cluster.address).get_cluster_resource_state())
    assert not any(each.resource_requests for each in state.cluster_resource_state.cluster_resource_constraints)
    waiting = state.cluster_resource_state.pending_resource_requests
    return sum(each.count * each.request.resources_bundle.get("CPU", 0) for each in waiting)


@contextlib.contextmanager
def running(*arguments):
    driver = toy.start(*arguments)
    try:
        yield driver
        output = driver.communicate(timeout=240)[0]
        assert driver.returncode == 0, output
    finally:
        driver.kill()


@pytest.mark.slow
def test_work_is_requested_and_spreads_over_new_nodes(cluster, tmp_path):
    def nodes(role):
        return {path.name for path in (tmp_path / role).iterdir()}

    for role in ("actors", "tasks"):
        (tmp_path / role).mkdir()
    (tmp_path / "hold").touch()
    logs = [f"generator.options.log={tmp_path / 'actors'}", f"problem.options.log={tmp_path / 'tasks'}"]
    settings = ["data.options.count=480", "methods=[nominal]", f"problem.options.hold={tmp_path / 'hold'}", *logs]
    settings += ["generator.factory=toy:module", "ray.sample_in_tasks=false"]
    config = toy.write_config(tmp_path / "project")
    with running("run", config, *settings, "--address", cluster.address, "--out", tmp_path / "run") as driver:
        assert "waits for CPUs" in next(line for line in driver.stdout if "Notice" in line)
        until(lambda: demand(cluster) >= 40, driver)
        first = cluster.add_node(num_cpus=1).node_id
        until(lambda: nodes("tasks"), driver)
        second, gpu = cluster.add_node(num_cpus=1).node_id, cluster.add_node(num_cpus=0, num_gpus=1).node_id
        until(lambda: second in nodes("tasks"), driver)
        time.sleep(2)  # for the driver's next look at the cluster
        (tmp_path / "hold").unlink()
    assert nodes("tasks") == {first, second} and {first, gpu} <= nodes("actors") <= {first, second, gpu}
    assert len(toy.decisions(tmp_path / "run")) == 480


@pytest.mark.slow
def test_real_solve_tuning_survives_losing_its_gpu_node(cluster, tmp_path):
    cluster.add_node(num_cpus=1)
    gpu_node = cluster.add_node(num_cpus=1, num_gpus=1)
    settings = [
        "generator.factory=toy:module",
        "tune.solves=real",
        "tune.variants=[]",
        "tune.trials=8",
        "ray.chunk_size=16",
        "methods.kl.radius=0",
        "methods.gdro.budget=8",
    ]
    command = ["tune", toy.write_config(tmp_path), *settings, "--address", cluster.address, "--out"]
    with running(*command, tmp_path / "run") as driver:
        assert next(line for line in driver.stdout if "trials" in line)
        cluster.remove_node(gpu_node, allow_graceful=False)
    costs = pd.read_csv(tmp_path / "run/summary.csv", index_col="method")["mean_cost"]
    assert max(costs["gdro"], costs["kl"]) < costs["nominal"]


@pytest.mark.slow
def test_rays_autoscaler_starts_a_run_and_ends_its_workers_once_the_driver_is_killed(guarded_ray, tmp_path):
    head_id, port = "f" * 51 + "00000", 6379  # the only port that Ray's local provider joins
    if toy.is_listening(port):
        pytest.skip("another server has Ray's default port")
    provider = {"type": "external", "use_node_id_as_ip": True, "disable_node_updaters": True, "head_node_id": head_id}
    provider |= {"module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"}
    provider |= {"disable_launch_config_check": True, "launch_multiple": True}
    solver = {"resources": {"CPU": 1, "object_store_memory": 10**8}, "node_config": {}, "max_workers": 2}
    types = {"ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}, "solvers": solver}
    config = yaml.safe_load((Path(__file__).parents[2] / "cluster.yaml").read_text())
    config |= {
        "provider": provider,
        "available_node_types": types,
        "head_node_type": "ray.head.default",
        "max_workers": 2,
    }
    config |= {"idle_timeout_minutes": 0.05, "docker": {}, "file_mounts": {}, "auth": {}}
    config |= {key: [] for key in ("cluster_synced_files", "rsync_exclude", "rsync_filter")}  # `ray up` fills these in
    config |= {"file_mounts_sync_continuously": False, "upscaling_speed": 1.0}
    (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(config))
    fake = {"RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    fake |= {"RAY_CLOUD_INSTANCE_ID": head_id, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head_id}
    options = [
        "--num-cpus=0",
        f"--port={port}",
        "--include-dashboard=false",
        f"--autoscaling-config={tmp_path}/cluster.yaml",
    ]
    (tmp_path / "hold").touch()
    with toy.head(options, os.environ | fake) as head:

        def workers():
            from ray._raylet import GcsClient

            nodes = GcsClient(address=f"127.0.0.1:{port}").get_all_node_info().values()
            return sum(node.state == 0 and not node.is_head_node for node in nodes)

        until(lambda: toy.is_listening(port), head)
        settings = ["data.options.count=4000", "methods=[nominal]", f"problem.options.hold={tmp_path / 'hold'}"]
        driver = toy.start(
            "run", toy.write_config(tmp_path), *settings, "--address", f"127.0.0.1:{port}", "--out", tmp_path / "run"
        )
        try:
            until(lambda: workers() == 2, driver)  # a thousand chunks, on a cluster that can have two CPUs
            (tmp_path / "hold").unlink()
            toy.wait_for_shards(driver, tmp_path / "run", 1)
        finally:
            driver.kill()
        until(lambda: not workers(), head)


@pytest.mark.slow
def test_a_job_that_asked_for_no_gpu_does_not_wait_for_anothers(cluster, tmp_path):
    import ray

    cluster.add_node(num_cpus=1, num_gpus=1)
    ray.init(cluster.address)
    try:
        other_job = ray.remote(num_gpus=1, num_cpus=0)(type("Holder", (), {"ready": lambda self: 1})).remote()
        ray.get(other_job.ready.remote())
        with running(
            "run",
            toy.write_config(tmp_path),
            "methods=[nominal]",
            "--address",
            cluster.address,
            "--out",
            tmp_path / "a",
        ):
            pass
        asking = ["methods=[nominal]", "ray.generator_gpus=1", "--address", cluster.address, "--out", tmp_path / "b"]
        with running("run", tmp_path / "toy.yaml", *asking) as driver:
            assert "waits for a free GPU" in next(line for line in driver.stdout if "Notice" in line)
            ray.kill(other_job)
    finally:
        ray.shutdown()
    assert toy.decisions(tmp_path / "a") == toy.decisions(tmp_path / "b")


@pytest.mark.parametrize(
    ("cpus", "most", "tasks"), [(0, None, 64), (520, None, 1560), (0, 2, 2), (16, 20, 20), (50, 20, 50)]
)
def test_waiting_tasks_ask_for_no_more_than_max_cpus(cpus, most, tasks):
    assert window(cpus, Ray(max_cpus=most), can_grow=True) == tasks


@pytest.mark.parametrize("actors", [None, 1, 2, 7])
@pytest.mark.parametrize("asked", [None, 0.3, 1.0])
@pytest.mark.parametrize("solver", [0.0, 0.25, 1.0])
def test_actors_never_take_more_of_a_gpu_than_solves_leave(actors, asked, solver):
    settings = Ray(generator_actors=actors, generator_gpus=asked, solver_gpus=solver)
    found = gpu_slots(1, [Node("head", 0, 0), Node("worker", 4, 1)], settings, 100)
    assert len(found) == ((actors or 1) if solver < 1 else 0)
    assert sum(slot.gpus for slot in found) + solver <= 1


@pytest.mark.parametrize(
    ("cpus", "chunks_left", "chunks"),
    [(2, 1000, 32), (2, 24, 4), (2, 3, 1), (2000, 1_000_000, 32), (2000, 1000, 16), (8000, 1000, 64)],
)
def test_tasks_shrink_towards_the_end_but_never_outrun_the_driver(cpus, chunks_left, chunks):
    from gdro_dist.engine.requests import Source

    split = Split(range(4000), torch.zeros(4000, 1), None)
    waiting = collections.deque(range(1000))
    source = Source(None, None, None, None, split, split.plan(4), waiting, False, seconds={"solving": 0.25})
    assert len(source.cut(chunks_left, cpus, False).chunks) == chunks
