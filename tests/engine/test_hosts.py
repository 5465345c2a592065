"""A user's own study on hosts that share nothing, whole and under faults, against the same study on one host."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import toy
from engine.hosts import ADDRESS, DASHBOARD, Hosts, ip, wait_until

from gdro_dist.runs.store import Store

pytestmark = pytest.mark.slow
FILES = {
    "helper.py": "MEAN = 30",
    "mine.py": """
import time, numpy as np, gdro_dist as gd
def data():
    table = np.loadtxt("demand.csv", delimiter=",")
    return {"validation": (table[:8, :1], table[:8, 1:]), "test": (table[16:, :1], table[16:, 1:])}
def draw(context, n):
    from helper import MEAN
    return MEAN + float(context[0]) + np.random.normal(size=(n, 2))
def model():
    return draw
def slow_model():
    return lambda context, n: time.sleep(0.06) or draw(context, n)
def problem():
    return gd.Problem(lambda w, y: (9 * (y - w).relu() + (w - y).relu()).sum(1), gd.Box(0), convex=True)
""",
    "demand.csv": "\n".join(f"{row % 5},{30 + row % 7},{31 + row % 4}" for row in range(64)),
    "study.yaml": """
data: {kind: "mine:data"}
generator: {kind: "mine:model"}
problem: {kind: "mine:problem"}
methods: {gdro: {radius: 2, samples: 16, family: affine, budget: 8, prove: false}}
tune: {trials: 4, path_points: 2, adaptive: false, recommend: false}
sweep: {grid: {seed: [0, 1], data.test_contexts: [8]}}
ray: {chunk_size: 4}
""",
    "script.py": """
import numpy as np, torch, gdro_dist as gd, mine
solve = lambda: gd.solve(mine.problem(), mine.draw, np.arange(8.0)[:, None], method=gd.KL(0.1), chunk_size=2).decision
with gd.cluster("auto"):
    there = solve()
assert torch.equal(there, solve())
""",
}


def decisions(location):
    table = Store.at(str(location)).read_table("results.parquet")
    return table.select(["context_id", "method", "decision"]).to_pylist()


@pytest.fixture(scope="module")
def study(tmp_path_factory, guarded_ray):
    folder = tmp_path_factory.mktemp("study")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return shutil.copytree(Path(__file__).parents[2] / "jobs", folder / "jobs").parent


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, study):
    with pytest.MonkeyPatch.context() as patch, Hosts(tmp_path_factory.mktemp("hosts"), patch) as running:
        running.start_s3()
        yield running


def on_one_host(study, command):
    if not (out := study.with_name(f"alone-{command}")).exists():
        driver = toy.start(command, "study.yaml", "--address", "local", "--out", out, cwd=study)
        assert driver.communicate()[0] and driver.returncode == 0
    return decisions(out)


def submit(study, *words):
    command = [toy.RAY, "job", "submit", f"--address={DASHBOARD}", "--working-dir", ".", "--", sys.executable, *words]
    done = subprocess.run(command, cwd=study, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr


def test_jobs_decide_as_on_one_host(hosts, study):
    expected = {command: on_one_host(study, command) for command in ("run", "tune", "sweep")}
    hosts.start_ray()
    for command, alone in expected.items():
        submit(study, f"jobs/{command}.py", "study.yaml", "--out", hosts.uri(command))
        assert decisions(hosts.uri(command)) == alone
    submit(study, "script.py")


@pytest.mark.parametrize("fault", ["cut", "worker", "actor", "head", "s3"])
def test_a_fault_ends_in_the_same_results(hosts, study, fault):
    expected, workers, out = on_one_host(study, "run"), hosts.start_ray(), hosts.uri(fault)
    words = ["run", "study.yaml", "generator.kind=mine:slow_model", "--address", ADDRESS, "--out", out]
    driver = toy.start(*words, cwd=study)
    wait_until(lambda: driver.poll() is not None or Store.at(out).child("shards").names())
    assert driver.poll() is None, driver.stdout.read()
    assert len(Store.at(out).child("shards").names()) < 12, "the fault must meet unfinished work"
    holder = hosts.holder_of_the_actor()
    assert holder in workers
    (other,) = set(workers) - {holder}
    if fault == "cut":
        ip(f"link set {other} down")
        time.sleep(60)
        ip(f"link set {other} up")
    else:
        hosts.stop({"worker": other, "actor": holder}.get(fault, fault))
    if fault == "s3":
        time.sleep(60)
        hosts.start_s3()
    if fault == "head":
        hosts.start_ray()
    said = driver.communicate(timeout=300)[0]
    if fault == "head":
        # A new head refuses a request that was under way, and Ray's native code then ends the process by itself.
        assert "resume" in said or "Unauthenticated" in said, said
        assert driver.returncode == 1 and "Traceback" not in said, said
        said = (driver := toy.start(*words, cwd=study)).communicate(timeout=300)[0]
    assert driver.returncode == 0, said
    assert decisions(out) == expected
