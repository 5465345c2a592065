"""The pool's decisions about lost and silent work, on real Ray but with flights that the test lays out."""

import collections
import time
from types import SimpleNamespace

import pytest
import torch

import gdro_dist as gd
from gdro_dist.config.schema import Ray
from gdro_dist.core.datasets import Split
from gdro_dist.engine.placement import ActorSlot
from gdro_dist.engine.watchdog import Late


@pytest.fixture
def bench(local_ray):
    import ray

    from gdro_dist.engine import pool, requests, workers

    pools, said = [], []

    def make(can_grow=False, **settings):
        pools.append(pool.Pool(Ray(**settings), can_grow, said.append))
        pools[-1].survey(1)
        return pools[-1]

    def flight(slot=None, chunk_seconds=None, **history):
        split, seconds = Split(range(2), torch.zeros(2, 1), None), {"solving": chunk_seconds} if chunk_seconds else {}
        source = requests.Source(
            None, None, [], None, split, [range(2)], collections.deque([0]), False, seconds=seconds
        )
        options = workers.TaskOptions(None, is_blind=not history.get("is_endless"))
        return pool._Flight(requests.Submission(source, source.cut(1, 1, False), **history), options, slot, None)

    yield SimpleNamespace(pool=make, flight=flight, said=said, ray=ray)
    for made in pools:
        made.close()


def test_a_private_ray_refuses_what_it_can_never_give_and_a_cluster_waits(bench):
    for settings, words in (
        ({"solver_gpus": 1}, "GPU"),
        ({"generator_gpus": 1}, "GPU"),
        ({"task_memory": "9TB"}, r"the \d{1,4}\.\d GB"),
    ):
        with pytest.raises(gd.InputError, match=words):
            bench.pool(**settings)
    assert (bench.pool().cpus, bench.pool().capacity, bench.pool(True).capacity, bench.said) == (2, 6, 64, [])
    with pytest.warns(gd.Notice, match="The run waits for a GPU: the cluster has none"):
        waiting = bench.pool(True, generator_gpus=1, generator_actors=2)
    for chunks, places in ((3, 5), (9, 5), (0, 0)):
        waiting._hold_places(chunks)
        assert len(waiting._placeholders) == places


def test_work_is_suspected_unless_its_machine_or_its_actor_was_taken_away(bench):
    pool, errors = bench.pool(), bench.ray.exceptions
    crash, gone = errors.WorkerCrashedError(), ActorSlot("gone", 0, 0)
    assert [part.work.contexts.ids for part in pool._lost(bench.flight(), crash).now] == [[0], [1]]
    for flight, error in ((bench.flight(), errors.NodeDiedError("")), (bench.flight(gone), crash)):
        assert pool._lost(flight, error).now == [flight.request]


@pytest.mark.parametrize(
    ("spent", "history", "timeout", "words"),
    [
        (70, {}, None, "has taken a minute"),
        (50, {}, None, None),
        (70, {}, 500, None),
        (70, {"chunk_seconds": 2, "bisection": True}, None, "may hang"),
        (50, {"chunk_seconds": 2, "bisection": True}, None, None),
    ],
)
@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
def test_silence_is_explained_once_it_has_lasted(bench, spent, history, timeout, words):
    pool = bench.pool(timeout=timeout)
    pool._flying["task"] = bench.flight(**history)
    pool._last_result = time.monotonic() - spent
    pool._look_into_silence()
    assert [words in message for message in bench.said] == [True] if words else bench.said == []


def test_work_that_has_not_begun_says_what_it_waits_for(bench):
    pool = bench.pool(True, task_memory="9TB")
    pool._flying["task"], pool._last_result = bench.flight(), time.monotonic() - 20
    pool._taken = pool._what_is_taken()
    with pytest.warns(gd.Notice, match=r" 9e\+03 GB of free memory\. Other jobs"):
        pool._look_into_silence()


def test_a_death_is_put_down_to_memory_only_if_ray_says_so(bench):
    from gdro_dist.engine.pool import _cause

    errors = bench.ray.exceptions.OutOfMemoryError(""), Exception("running low on memory"), Exception("killed")
    assert ["task_memory" in _cause(error) for error in errors] == [True, True, False]


@pytest.mark.parametrize(
    ("settings", "needs_actors", "uses"),
    [
        ({}, False, False),
        ({}, True, True),
        ({"generator_actors": 1}, False, True),
        ({"sample_in_tasks": True}, True, False),
    ],
)
def test_tasks_sample_for_themselves_unless_actors_are_needed_or_asked_for(bench, settings, needs_actors, uses):
    assert bench.pool(**settings)._uses_actors(SimpleNamespace(needs_actors=needs_actors, can_use_gpu=True)) == uses


@pytest.mark.parametrize("timeout", [None, 5])
@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
def test_a_late_context_is_waited_for_after_the_others_unless_there_is_a_timeout(bench, timeout):
    from gdro_dist.engine.workers import TaskResult

    def run(is_late):
        if is_late:
            raise Late(10)
        return TaskResult()

    def land(request, is_late):
        flight.request, reference = request, bench.ray.remote(run).remote(is_late)
        pool._flying[reference] = flight
        return pool._landed(reference)

    pool, flight = bench.pool(timeout=timeout), bench.flight()
    source = flight.request.source
    source.out = 1
    assert land(flight.request, True) is None
    quick, hanging = pool._again.popleft(), pool._again.popleft()
    assert quick.limit(timeout) == (timeout or 10) and land(quick, False) is None and not pool._again
    landed = land(hanging, True)
    assert [failure.context_id for failure in landed[1].failures] == [1] if timeout else landed is None
    assert [(rest.work.contexts.ids, rest.work.is_whole) for rest in pool._again] == [([0], False)]
    last = [(own.work.chunks, own.work.is_whole, own.is_endless, own.limit(timeout)) for own in pool._alone]
    assert last == ([] if timeout else [([(0, 2)], True, True, None)])
    assert source.out == len(pool._again) + len(pool._alone)
    assert any("context 1 takes far longer" in message for message in filter(None, bench.said)) == (not timeout)


@pytest.mark.parametrize("is_endless", [False, True])
def test_work_that_set_out_before_any_time_was_known_starts_again_unless_it_is_waited_for(bench, is_endless):
    from gdro_dist.engine.workers import cancel

    pool, reference = bench.pool(), bench.ray.remote(num_cpus=0, max_retries=0)(lambda: time.sleep(600)).remote()
    pool._flying[reference] = flight = bench.flight(chunk_seconds=2, is_endless=is_endless)
    pool._last_result = time.monotonic() - 70
    pool._look_into_silence()
    assert (list(pool._again), len(pool._flying)) == (([], 1) if is_endless else ([flight.request], 0))
    has_ended = bench.ray.wait([reference], timeout=1 if is_endless else 60)[0] == [reference]
    cancel([reference], force=True)
    assert has_ended != is_endless


def test_the_driver_outlives_cancelling_tasks_just_as_they_end(bench):
    from gdro_dist.engine.workers import cancel

    task = bench.ray.remote(lambda: 7)
    for _ in range(100):
        bench.ray.get(last := task.remote())
        cancel([last, *(task.remote() for _ in range(4))])
        assert bench.ray.get(last) == 7


def test_the_window_is_filled_and_the_rest_is_counted(bench, monkeypatch):
    from gdro_dist.engine.requests import Source

    pool, plan = bench.pool(), [range(row, row + 1) for row in range(10)]
    split = Split(range(10), torch.zeros(10, 1), None)
    source = Source(None, None, [], None, split, plan, collections.deque(range(10)), False)
    monkeypatch.setattr(pool, "_submit", lambda request: pool._flying.update({len(pool._flying): request}))
    assert pool._fill(iter([source]), [], 10) == 4 and (source.out, list(source.waiting)) == (6, [6, 7, 8, 9])


@pytest.mark.filterwarnings("ignore::gdro_dist.Notice")
def test_work_that_has_no_actor_yet_shows_the_autoscaler_what_it_needs(bench):
    pool = bench.pool(True, generator_gpus=1)
    source = bench.flight().request.source
    source.waiting.append(0)
    assert pool._fill(iter([source]), [], 0) == 0 and (len(pool._placeholders), pool._flying) == (2, {})
    pool._hold_places(0)


def test_an_actor_whose_work_starts_again_is_replaced(bench):
    pool = bench.pool()
    slot, actor = pool.actors.next(can_use_gpu=False)
    reference = bench.ray.remote(num_cpus=0)(lambda: None).remote()
    pool._flying[reference] = flight = bench.flight(slot, chunk_seconds=2)
    flight.actor, pool._last_result = actor, time.monotonic() - 70
    pool._look_into_silence()
    assert list(pool._again) == [flight.request] and pool.actors.next(can_use_gpu=False)[1] is not actor


def test_a_stream_looks_into_silence_while_it_waits(bench, monkeypatch):
    pool = bench.pool(True, task_memory="9TB")
    monkeypatch.setattr("gdro_dist.engine.pool._QUIET_SECONDS", 0)
    monkeypatch.setattr(pool, "_fill", lambda *_: pool._flying.clear())
    pool._flying["task"] = bench.flight()
    with pytest.warns(gd.Notice, match="Other jobs"):
        assert list(pool.stream([], 0)) == []
