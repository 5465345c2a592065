"""The run directory's files, on a disk and on moto's S3."""

import contextlib
import io
import json
import os
import signal
import threading
import time
import types
from unittest import mock

import pyarrow as pa
import pytest
from moto.core import enable_iam_authentication
from moto.s3.exceptions import AccessForbidden
from moto.s3.models import S3Backend
from pyarrow import fs

import gdro_dist as gd
from gdro_dist.core.errors import RunError
from gdro_dist.runs import lock, shards
from gdro_dist.runs.shard_files import encode
from gdro_dist.runs.store import Store


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    return Store.at(str(tmp_path) if request.param == "disk" else request.getfixturevalue("s3")(tmp_path.name))


def rows(index, method="a", **more):
    return pa.table({"context_id": [2 * index, 2 * index + 1], "method": [method] * 2, **more})


def ids(folder, methods=("a",)):
    return pa.concat_tables(folder.tables(methods))["context_id"].to_pylist()


def test_many_chunks_share_a_file_and_come_back_in_order(store):
    with shards.Writer(store.is_local) as writer:
        folder = shards.Shards(store)
        for first in reversed(range(20)):
            writer.add(folder, *encode([((index, True), rows(index)) for index in range(first, 600, 20)]))
    assert len(store.names()) == 20 and ids(folder) == ids(shards.Shards(store)) == list(range(1200))


def test_a_complete_chunk_replaces_a_partial_one_and_format_1_mixes_in(store):
    store.write_table("0000000.parquet", rows(0))
    store.write_table("0000001.incomplete.parquet", rows(1).slice(1))
    folder = shards.Shards(store)
    assert ids(folder) == [0, 1, 3] and [folder.lacking(index, ["a"]) for index in (0, 1)] == [(), ("a",)]
    folder.write(*encode([((1, True), rows(1, newer=[5, 6]))]))
    assert pa.concat_tables(shards.Shards(store).tables(["a"]))["newer"].to_pylist() == [None, None, 5, 6]


def test_methods_that_were_solved_apart_come_back_chunk_by_chunk(store):
    folder = shards.Shards(store)
    folder.write(*encode([((index, True), pa.concat_tables([rows(index), rows(index, "b")])) for index in (0, 1)]))
    folder.write(*encode([((1, True), rows(1, "c"))]))
    assert folder.lacking(0, "cab") == ("c",) and ids(shards.Shards(store), ["c", "a"]) == [0, 1, 2, 3, 2, 3]
    assert "".join(pa.concat_tables(folder.tables(["c", "a"]))["method"].to_pylist()) == "aaccaa"


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:30] + b"?" + b[31:]])
def test_a_damaged_shard_does_not_count(store, damage):
    for index in range(2):
        shards.Shards(store).write(*encode([((index, True), rows(index))]))
    store.write(min(store.names()), damage(store.read(min(store.names()))))
    with pytest.warns(gd.Notice, match="damaged"):
        assert ids(shards.Shards(store)) == [2, 3]


class Flaky:
    """A store that is away while the clock, which only sleeping moves, is between two times."""

    def __init__(self, away):
        self.away, self.now = away, 0.0

    def sleep(self, seconds):
        self.now += seconds

    def __getattr__(self, name):
        if self.away[0] <= self.now < self.away[1]:
            raise OSError("AWS Error NETWORK_CONNECTION: Couldn't connect to server")
        return getattr(fs.LocalFileSystem(), name)


@pytest.mark.filterwarnings("ignore::gdro_dist.core.errors.Notice")
@pytest.mark.parametrize(("away", "returns"), [((1, 70), True), ((1, 999), False), ((0, 5), False)])
def test_a_store_that_has_answered_may_be_away_for_a_minute(tmp_path, monkeypatch, away, returns):
    flaky = Flaky(away)
    monkeypatch.setattr(
        "gdro_dist.runs.store.time", types.SimpleNamespace(sleep=flaky.sleep, monotonic=lambda: flaky.now)
    )
    monkeypatch.setattr(lock, "_SETTLE_SECONDS", 0.0)
    store = Store(str(tmp_path), flaky, str(tmp_path))
    with (
        contextlib.nullcontext() if returns else pytest.raises((RunError, gd.InputError), match="reached"),
        lock.exclusive(store),
    ):
        flaky.now = 1.0
        store.write("file", b"x")
    assert (tmp_path / "file").exists() == returns and (flaky.now > 60 or not away[0])


def test_ctrl_c_does_not_cut_an_upload_short(s3):
    class Interrupted(io.BytesIO):
        parts = [b"first", b"second", b""]

        def read(self, size):
            if len(self.parts) == 2:
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.2)
            return self.parts.pop(0)

    store, usual = Store.at(s3("interrupted")), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            store._upload("file", Interrupted())
    finally:
        signal.signal(signal.SIGINT, usual)
    assert store.read("file") == b"firstsecond"


def test_a_large_file_goes_up_in_parts_and_is_never_copied(s3, monkeypatch):
    parts, upload_part = [], S3Backend.upload_part
    monkeypatch.setattr(S3Backend, "upload_part", lambda *a, **k: parts.append(1) or upload_part(*a, **k))
    monkeypatch.setattr(S3Backend, "copy_object", lambda *a, **k: pytest.fail("S3 refuses this past 5 GiB"))
    store, content = Store.at(s3("large")), os.urandom(40 * 2**20)
    with store.writing("file") as file:
        file.write(content)
    assert len(parts) > 1 and store.read("file") == content and store.names() == {"file"}


def test_a_403_asks_about_credentials(s3):
    store = Store.at(s3("denied"))
    with enable_iam_authentication(), pytest.raises(RunError, match="credentials") as error:
        store.write("file", b"x")
    assert "room" not in str(error.value)


@pytest.mark.parametrize("successor_has_ended", [False, True])
def test_a_driver_that_paused_past_its_lease_stops(s3, monkeypatch, successor_has_ended):
    monkeypatch.setattr(lock, "_SETTLE_SECONDS", 0.0)
    store, successor = Store.at(s3(f"lease-{successor_has_ended}")), Store.at(s3(f"lease-{successor_has_ended}"))
    with lock.exclusive(store):
        child = store.child("shards")
        child.write("before", b"x")
        monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.0)  # as if a minute had passed
        taking_over = lock.exclusive(successor)
        taking_over.__enter__()
        token = json.loads(successor.read(".lease"))["token"]
        if successor_has_ended:
            taking_over.__exit__(None, None, None)
        with pytest.raises(RunError, match="took over"):
            child.write("after", b"x")
    assert child.names() == {"before"}
    if not successor_has_ended:
        assert json.loads(successor.read(".lease"))["token"] == token
        taking_over.__exit__(None, None, None)


def test_adding_a_chunk_does_not_wait_for_the_store(tmp_path, monkeypatch):
    release, folder = threading.Event(), shards.Shards(Store.at(str(tmp_path)))
    write = shards.Shards.write
    monkeypatch.setattr(shards.Shards, "write", lambda *arguments: release.wait(30) and write(*arguments))
    with shards.Writer(is_local=False) as writer:
        for index in range(20):
            writer.add(folder, *encode([((index, True), rows(index))]))
        assert not list(tmp_path.iterdir())
        release.set()
    assert len(ids(folder)) == 40


def test_of_two_drivers_that_found_no_lease_one_gets_it(s3, monkeypatch):
    monkeypatch.setattr(lock, "_SETTLE_SECONDS", 0.0)  # so only the write's condition can refuse the second
    first, second = (lock._Lease(Store.at(s3("race"))) for _ in range(2))
    assert first.holder() == second.holder() == {}
    assert first.take() and not second.take() and first.is_own()


def test_unfinished_uploads_are_aborted(s3, monkeypatch):
    store = Store.at(s3("aborted"))
    client = store.bucket._client
    client.create_multipart_upload(Bucket="runs", Key="aborted/results.parquet")
    with lock.exclusive(store):
        store.clear_leftovers()
        assert "Uploads" not in client.list_multipart_uploads(Bucket="runs")
        monkeypatch.setattr("gdro_dist.runs.store._PATIENCE_SECONDS", 0.0)
        monkeypatch.setattr(S3Backend, "upload_part", mock.Mock(side_effect=AccessForbidden("no")))
        with pytest.raises(RunError):
            store.write("large", bytes(24 * 2**20))
        assert "Uploads" not in client.list_multipart_uploads(Bucket="runs") and not store.names()
