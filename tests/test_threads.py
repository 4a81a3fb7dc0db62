"""What a fit changes in its process is undone: after it, beside other fits, and in a forked child."""

import contextlib
import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from mivque._runtime import blas_limit, progress
from mivque._runtime.threads import parallel_map, thread_count, using_threads

BLAS = ThreadpoolController().select(user_api="blas")
needs_blas = pytest.mark.skipif(not BLAS.lib_controllers, reason="this BLAS has no setting for its threads")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")


def blas_threads():
    return {library["num_threads"] for library in BLAS.info()}


def allocator():
    core = np._core if hasattr(np, "_core") else np.core
    return core.multiarray.get_handler_name()


@contextlib.contextmanager
def blas_set_to(count):
    with BLAS.limit(limits=count):
        yield


@contextlib.contextmanager
def in_another_thread(block):
    """Enter a block in another thread, and yield that thread's executor."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(block.__enter__).result()
        try:
            yield thread
        finally:
            thread.submit(block.__exit__, None, None, None).result()


@needs_blas
def test_a_fit_in_another_thread_limits_blas_while_this_thread_controls_it():
    with BLAS.limit(limits=3):
        with in_another_thread(using_threads(2)) as thread:
            assert thread.submit(blas_threads).result() == {1}
        assert blas_threads() == {3}


@needs_blas
def test_the_last_of_overlapping_fits_restores_blas():
    with BLAS.limit(limits=3):
        with contextlib.ExitStack() as later_fit:
            with using_threads(1):
                thread = later_fit.enter_context(in_another_thread(using_threads(1)))
            assert thread.submit(blas_threads).result() == {1}
        assert blas_threads() == {3}


@needs_blas
def test_a_fit_leaves_other_threads_free_to_set_blas():
    with BLAS.limit(limits=3):
        with using_threads(1):
            pass
        with in_another_thread(blas_set_to(2)) as thread:
            assert thread.submit(blas_threads).result() == {2}


class BlasByThread:
    """A library with a setting for each thread, as MKL has."""

    internal_api = "mkl"

    def __init__(self):
        self.settings = threading.local()

    def get_num_threads(self):
        return getattr(self.settings, "count", 8)

    def set_num_threads(self, count):
        self.settings.count = count


def test_a_setting_for_each_thread_is_lowered_and_restored_in_each(monkeypatch):
    library = BlasByThread()
    monkeypatch.setattr(blas_limit, "_libraries", lambda: [library])
    library.set_num_threads(5)
    with in_another_thread(using_threads(1)) as thread:
        with using_threads(2):
            assert library.get_num_threads() == 1
            assert parallel_map(lambda _: library.get_num_threads(), range(4)) == [1] * 4
        assert library.get_num_threads() == 5
        assert thread.submit(library.get_num_threads).result() == 1


def state():
    return allocator(), blas_threads(), thread_count(), progress._display.get()


def states_around_a_fit():
    before = state()
    with using_threads(2):
        assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]
        during = blas_threads()
    return before, during, state()


def in_a_forked_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function).get(timeout=60)


@needs_fork
@needs_blas
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("fits", ["nested, in this thread", "in another thread", "holding the lock"])
def test_a_child_forked_during_fits_is_outside_them(fits):
    with BLAS.limit(limits=2), contextlib.ExitStack() as stack:
        outside = state()
        if fits == "nested, in this thread":
            stack.enter_context(progress.showing_progress(False))
            stack.enter_context(using_threads(1))
            stack.enter_context(using_threads(3))
            parallel_map(abs, range(3))
        else:
            stack.enter_context(in_another_thread(using_threads(2)))
        if fits == "holding the lock":
            stack.enter_context(in_another_thread(blas_limit._lock))
        inside = state()
        assert in_a_forked_child(states_around_a_fit) == (outside, {1}, outside)
        assert state() == inside
