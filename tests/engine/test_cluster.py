"""A real cluster of several nodes, with logical GPUs, and things killed in the middle of a run."""

import signal
import time

import pytest
import torch
import toy


@pytest.fixture(scope="module")
def cluster(guarded_ray):
    from ray.cluster_utils import Cluster

    health = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000, "health_check_failure_threshold": 8}
    nodes = Cluster(
        initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, "_system_config": health}
    )
    nodes.gpu_node, nodes.cpu_node = nodes.add_node(num_cpus=0, num_gpus=1), nodes.add_node(num_cpus=2)
    yield nodes
    nodes.shutdown()


def finish(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output
    return output


@pytest.mark.slow
def test_no_kill_changes_a_decision(cluster, tmp_path):
    command = ["run", toy.write_config(tmp_path), "generator.factory=toy:module", "--address", cluster.address]
    (tmp_path / "nodes").mkdir()
    output = finish(toy.start(*command, f"generator.options.log={tmp_path / 'nodes'}", "--out", tmp_path / "calm"))
    assert [path.name for path in (tmp_path / "nodes").iterdir()] == [cluster.gpu_node.node_id]
    assert "no CUDA device" in output or torch.cuda.is_available()
    undisturbed = toy.decisions(tmp_path / "calm")

    # The actor and a task each kill their own process once.
    deaths = [f"generator.options.die={tmp_path / 'actor'}", f"problem.options.die={tmp_path / 'task'}"]
    finish(toy.start(*command, *deaths, "--out", tmp_path / "workers"))
    assert (tmp_path / "actor").exists() and (tmp_path / "task").exists()
    assert toy.decisions(tmp_path / "workers") == undisturbed

    hold = tmp_path / "hold"
    held = [*command, f"problem.options.hold={hold}", f"problem.options.log={tmp_path / 'tasks'}"]
    (tmp_path / "tasks").mkdir()
    hold.touch()
    for stop, status in ((signal.SIGKILL, -9), (signal.SIGINT, 1)):
        driver = toy.start(
            *held,
            "--out",
            tmp_path / "driver",
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        toy.wait_for_shards(driver, tmp_path / "driver", 2)
        assert "chunks to solve" in next(line for line in driver.stdout if "chunks" in line)
        driver.send_signal(stop)
        assert driver.wait(60) == status

    # While it resumes, both worker nodes go, and only a CPU node comes in their place.
    (tmp_path / "tasks" / cluster.cpu_node.node_id).unlink()
    driver = toy.start(*held, "--out", tmp_path / "driver")
    while not any((tmp_path / "tasks").iterdir()):
        assert driver.poll() is None, driver.stdout.read()
        time.sleep(0.1)
    cluster.add_node(num_cpus=1)
    for node in (cluster.cpu_node, cluster.gpu_node):
        cluster.remove_node(node, allow_graceful=False)
    hold.unlink()
    assert "4 of 6 chunks" in finish(driver)
    assert toy.decisions(tmp_path / "driver") == undisturbed
