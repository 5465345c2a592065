"""A Ray head, an S3 server and workers that share no disk, joined by a private bridge. It needs root and iproute2."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import time
from pathlib import Path

import psutil
import pytest
from pyarrow import fs
from toy import RAY

HEAD = "10.77.0.1"
ADDRESS, DASHBOARD, S3 = f"{HEAD}:6379", "http://127.0.0.1:8265", "127.0.0.1:9000"
# A worker's /tmp is its own, and its home has the file that keeps Ray from asking which cloud it is on.
WORKER = """
mount -t tmpfs tmpfs /tmp && mkdir /tmp/home && echo '{{}}' > /tmp/home/ray_bootstrap_config.yaml
cd /tmp && hostname {name}
until ip link show {name}w >/dev/null 2>&1; do sleep 0.1; done
ip link set lo up && ip addr add {ip}/24 dev {name}w && ip link set {name}w up
export HOME=/tmp/home
exec {ray} start --block --address={head} --node-ip-address={ip} --num-cpus=1 --object-store-memory=200000000
"""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def wait_until(is_ready, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_ready():
        assert time.monotonic() < deadline
        time.sleep(0.3)


def answers(address):
    host, _, port = address.rpartition("/")[2].partition(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


class Hosts(contextlib.ExitStack):
    def __init__(self, folder, patch):
        super().__init__()
        if [name for _, name in socket.if_nameindex()] != ["lo"] or not shutil.which("minio"):
            pytest.skip("this needs minio, and a network namespace that has nothing but loopback")
        self.folder, self.running, self.count = folder, {}, 0
        keys = {"AWS_ACCESS_KEY_ID": "gdro", "AWS_SECRET_ACCESS_KEY": secrets.token_hex(8)}
        keys |= {"MINIO_ROOT_USER": "gdro", "MINIO_ROOT_PASSWORD": keys["AWS_SECRET_ACCESS_KEY"], "MINIO_UPDATE": "off"}
        for name, value in (keys | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(name, value)
        # Ray joins nodes off loopback only with this. The bridge leads nowhere, and the metadata guard stays.
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "1")
        ip("link add gdro0 type bridge")
        self.callback(ip, "link del gdro0")
        self.callback(lambda: [self.stop(name) for name in list(self.running)])
        ip(f"addr add {HEAD}/24 dev gdro0")
        ip("link set gdro0 up")

    def _start(self, name, *command):
        with Path(self.folder, f"{name}.log").open("a") as log:
            self.running[name] = subprocess.Popen(
                command, stdout=log, stderr=log, cwd="/", env=os.environ | {"PYTHONPATH": ""}
            )

    def stop(self, name):
        process = self.running.pop(name)
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()

    def start_s3(self):
        self._start("s3", "minio", "server", "--quiet", "--address", S3, str(self.folder / "bucket"))
        wait_until(lambda: answers(S3))
        fs.S3FileSystem(endpoint_override=S3, scheme="http", region="us-east-1", allow_bucket_creation=True).create_dir(
            "runs"
        )

    def uri(self, name):
        return f"s3://runs/{name}?endpoint_override={S3}&scheme=http&region=us-east-1"

    def start_ray(self):
        for name in set(self.running) - {"s3"}:
            self.stop(name)
        self._start(
            "head",
            RAY,
            "start",
            "--head",
            "--block",
            f"--node-ip-address={HEAD}",
            "--num-cpus=0",
            "--object-store-memory=200000000",
        )
        wait_until(lambda: answers(ADDRESS) and answers(DASHBOARD))
        return [self.add_worker(), self.add_worker()]

    def add_worker(self):
        self.count += 1
        name, address = f"worker{self.count}", f"10.77.0.{self.count + 1}"
        self._start(
            name,
            "unshare",
            "--net",
            "--mount",
            "--uts",
            "bash",
            "-c",
            WORKER.format(name=name, ip=address, ray=RAY, head=ADDRESS),
        )
        pid = self.running[name].pid
        wait_until(lambda: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        ip(f"link add {name} master gdro0 up type veth peer name {name}w netns {pid}")
        wait_until(lambda: "Ray runtime started" in Path(self.folder, f"{name}.log").read_text())
        return name

    def holder_of_the_actor(self):
        for name, process in self.running.items():
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    if "GeneratorActor" in " ".join(child.cmdline()):
                        return name
