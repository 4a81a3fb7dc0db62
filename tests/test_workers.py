"""A model is sent to each worker once, and is gone from it after the fit."""

import multiprocessing
import os
import time
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

from mivque._runtime import workers
from mivque._runtime.workers import Workers

unpickled = weakref.WeakSet()


class Model:
    """It notes its copies, and what is built from each."""

    def __init__(self, value):
        self.value = value
        self.builds = 0

    def __setstate__(self, state):
        vars(self).update(state)
        self.cycle = self
        unpickled.add(self)


def build(model):
    model.builds += 1
    return model


def multiply(factor, model):
    return factor * model.value, model.builds


def copies_held():
    return len(unpickled)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def check_two_builds(pool):
    tasks = [partial(multiply, factor) for factor in (1, 2, 3)]
    assert pool.run(build, "first", tasks) == [(7, 1), (14, 1), (21, 1)]
    assert pool.run(build, "first", tasks[:1]) == [(7, 1)]
    assert pool.run(build, "second", tasks[:1]) == [(7, 2)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pool_drops_the_model_after_the_fit():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        with Workers(executor, Model(7)) as pool, workers._shelf._lock:  # the lock is held at the fork
            check_two_builds(pool)
            assert executor.submit(copies_held).result() == 1
        assert eventually(lambda: executor.submit(copies_held).result() == 0)


def test_workers_that_cannot_see_the_file_are_sent_the_model_and_drop_it_when_idle(monkeypatch):
    monkeypatch.setattr(Workers, "_write", lambda *_: workers._OnDisk("token", "no such file"))
    with ThreadPoolExecutor(1) as executor, Workers(executor, Model(7)) as pool:
        check_two_builds(pool)
    assert copies_held() == 1
    monkeypatch.setattr(workers, "IDLE_SECONDS", 0)
    assert eventually(lambda: copies_held() == 0)


def test_the_error_of_a_task_is_raised_and_not_retried():
    calls = []

    def fail(model):
        calls.append(model.value)
        raise TimeoutError("of the task's own")

    with ThreadPoolExecutor(1) as executor, Workers(executor, Model(7)) as pool, pytest.raises(TimeoutError):
        pool.run(build, "first", [fail])
    assert calls == [7]


def test_an_adaptive_cluster_starts_from_no_workers_and_returns_to_none():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        for _ in range(2):
            with Workers(client, Model(7)) as pool:
                check_two_builds(pool)
                (worker,) = cluster.workers.values()
                assert any(isinstance(value, workers._Parcel) for value in worker.data.values())
            assert eventually(lambda: not worker.data and not client.nthreads())  # noqa: B023
