"""BLAS held to one thread while a fit runs, since the fit shares out its work itself.

Most BLAS libraries have one setting for the whole process. Fits that overlap share it: the first to begin
lowers it, and the last to end restores it. MKL and builds on OpenMP have a setting for each thread.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import LibController, ThreadpoolController

ThreadCounts = dict[LibController, int]

_lock = threading.Lock()
_holders: set[object] = set()
_process_counts: ThreadCounts = {}  # as they were before the holders lowered them
_thread_counts: ContextVar[tuple[ThreadCounts, ...]] = ContextVar("thread_counts", default=())


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, whichever thread enters the block and whichever leaves its own block last."""
    holder = object()
    thread_counts: ThreadCounts = {}
    token = _thread_counts.set((*_thread_counts.get(), thread_counts))
    try:
        with _lock:
            _holders.add(holder)
            for library in _libraries():
                _lower(library, thread_counts if _is_set_by_thread(library) else _process_counts)
        yield
    finally:
        with _lock:
            _holders.discard(holder)
            _restore(thread_counts)
            if not _holders:
                _restore(_process_counts)
        _thread_counts.reset(token)


def limit_this_thread() -> None:
    """For a thread that ends with its fit, and so has nothing to restore."""
    for library in filter(_is_set_by_thread, _libraries()):
        library.set_num_threads(1)


@functools.cache
def _libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_set_by_thread(library: LibController) -> bool:
    is_on_openmp = library.internal_api == "openblas" and getattr(library, "threading_layer", None) == "openmp"
    return is_on_openmp or library.internal_api == "mkl"


def _lower(library: LibController, counts_before: ThreadCounts) -> None:
    count = library.get_num_threads()
    if count is not None and count > 1:
        counts_before[library] = count
        _set_count(library, 1)


def _restore(counts_before: ThreadCounts) -> None:
    while counts_before:
        _set_count(*counts_before.popitem())


def _set_count(library: LibController, count: int) -> None:
    """From version 3.8, threadpoolctl obeys only the thread that controls OpenBLAS. Take control, and give it up."""
    clear_control = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_control(force=True)
    library.set_num_threads(count)
    clear_control(force=False)


def _release_in_child() -> None:
    """A forked child runs none of its parent's fits, and lacks the thread that may have held the lock."""
    global _lock
    _lock = threading.Lock()
    _holders.clear()
    for counts_before in (_process_counts, *reversed(_thread_counts.get())):
        _restore(counts_before)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)
