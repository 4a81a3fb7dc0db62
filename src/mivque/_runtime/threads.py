"""Threads over kernels that release the interpreter lock."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from mivque._kernels import recycling
from mivque._runtime.blas_limit import limit_this_thread, one_blas_thread

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Pool:
    executor: ThreadPoolExecutor
    threads: int


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_users_allocator: ContextVar[object | None] = ContextVar("users_allocator", default=None)  # while ours is in use
_recycling_fits: set[object] = set()


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """What every fit runs inside: `count` threads for `parallel_map`, one for BLAS, and recycled arrays."""
    with _recycling_arrays(), one_blas_thread(), _open_pool(count):
        yield


def thread_count() -> int:
    """The threads that `parallel_map` would use here."""
    pool = _pool.get()
    return pool.threads if pool else 1


def stop_if_abandoned() -> None:
    """End a long task whose fit has been interrupted."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise CancelledError


def parallel_map(function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """The results in order. Inside another parallel map, or outside `using_threads`, this is a loop."""
    pool = _pool.get()
    pending = list(tasks)
    if pool is None or len(pending) < 2:
        return [function(task) for task in pending]
    futures = [pool.executor.submit(function, task) for task in pending]
    while wait(futures, timeout=0.2).not_done:  # on Windows, Ctrl-C cannot end an untimed wait
        pass
    return [future.result() for future in futures]


@contextlib.contextmanager
def _open_pool(count: int) -> Iterator[None]:
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(count, "mivque", _start_thread, (abandoned,))
    process = os.getpid()
    token = _pool.set(_Pool(executor, count) if count > 1 else None)
    try:
        yield
    finally:
        _pool.reset(token)
        if os.getpid() == process:
            # A task that is still running owns its arrays, so Ctrl-C need not wait for it.
            abandoned.set()
            executor.shutdown(wait=False, cancel_futures=True)


def _start_thread(abandoned: threading.Event) -> None:
    _abandoned.set(abandoned)
    limit_this_thread()
    recycling.adopt()


@contextlib.contextmanager
def _recycling_arrays() -> Iterator[None]:
    fit = object()
    allocator_before = recycling.begin()
    _recycling_fits.add(fit)
    token = _users_allocator.set(_users_allocator.get() or allocator_before)
    try:
        yield
    finally:
        _users_allocator.reset(token)
        if fit in _recycling_fits:  # in a forked child it has been ended already
            _recycling_fits.remove(fit)
            recycling.end(allocator_before)


def _leave_fits_in_child() -> None:
    """A process pool forks its workers at its first task, inside a fit, and they go on to run the user's tasks."""
    _pool.set(None)
    _abandoned.set(None)
    if _recycling_fits:
        allocator = _users_allocator.get() or recycling.adopt()  # the fits may all be other threads'
        _users_allocator.set(None)
        while _recycling_fits:
            _recycling_fits.pop()
            recycling.end(allocator)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_fits_in_child)
