"""Threads over kernels that release the interpreter lock, with BLAS held to one thread."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from mivque._kernels import recycling

Task = TypeVar("Task")
Result = TypeVar("Result")


class _BlasLimit:
    """BLAS threading is set for the whole process, so fits that overlap share one limit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limiter = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


_blas_limit = _BlasLimit()
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def available_cores() -> int:
    """The cores this process may use, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/cpu.max") as file:
        quota, period = map(int, file.read().split())
        cores = min(cores, -(-quota // period))
    return cores


def _start_thread(abandoned: threading.Event) -> None:
    _abandoned.set(abandoned)
    recycling.adopt()


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `parallel_map` use this many threads."""
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(count, "mivque", _start_thread, (abandoned,))
    allocator = recycling.begin()
    token = _pool.set((executor, count) if count > 1 else None)
    try:
        with _blas_limit:
            yield
    finally:
        # A task that is still running owns its arrays, so Ctrl-C need not wait for it.
        abandoned.set()
        executor.shutdown(wait=False, cancel_futures=True)
        _pool.reset(token)
        recycling.end(allocator)


def thread_count() -> int:
    pool = _pool.get()
    return pool[1] if pool else 1


def stop_if_abandoned() -> None:
    """End a long task whose fit has been interrupted."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise CancelledError


def parallel_map(function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """The results in order. Inside another parallel map, or outside `using_threads`, this is a loop."""
    pool, pending = _pool.get(), list(tasks)
    if pool is None or len(pending) < 2:
        return [function(task) for task in pending]
    futures = [pool[0].submit(function, task) for task in pending]
    while wait(futures, timeout=0.2).not_done:  # on Windows, Ctrl-C cannot end an untimed wait
        pass
    return [future.result() for future in futures]
