"""Running tasks on a user's executor, with the model sent to each worker once and dropped after the fit.

A task works on something built from the model, such as factored equations. Each worker builds that for
itself, and keeps it until a task asks for another.
"""

import contextlib
import gc
import os
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mivque._runtime.threads import using_threads

Model = TypeVar("Model")
Built = TypeVar("Built")
Result = TypeVar("Result")

RETRIES = 3  # after the loss of a worker
WATCH_SECONDS = 0.25  # how often a pool's worker looks whether the fit has ended
IDLE_SECONDS = 60.0  # how long it keeps an unused model, if it cannot see the fit end


class Workers(contextlib.ExitStack, Generic[Model]):
    """A user's executor for the length of one fit, which is a `with` block.

    The executor is a dask.distributed Client, or anything with the `submit` of concurrent.futures.
    """

    def __init__(self, executor: Any, model: Model) -> None:
        super().__init__()
        self.executor = executor
        self.model = model
        self._is_dask = hasattr(executor, "scatter")
        self._source: object = None  # what tasks are given in place of the model, once it is sent

    @property
    def share_memory(self) -> bool:
        """Whether the workers are threads, which can use what the caller has built."""
        return isinstance(self.executor, ThreadPoolExecutor)

    def run(
        self, build: Callable[[Model], Built], build_token: str, tasks: Sequence[Callable[[Built], Result]]
    ) -> list[Result]:
        """`task(build(model))` for each task, in order. Calls with one `build_token` share what was built.

        Tasks that were lost with a worker are run again.
        """
        results: dict[int, Result] = {}
        losses = 0
        while len(results) < len(tasks):
            try:
                self._run_missing(build, build_token, tasks, results)
            except _ModelNotHereError:
                self._source = _Enclosed(uuid.uuid4().hex, pickle.dumps(self.model))
            except Exception as error:
                losses += 1
                if not _is_loss_of_worker(error) or losses > RETRIES:
                    raise
                self._source = None
        return [results[number] for number in range(len(tasks))]

    def _run_missing(
        self,
        build: Callable[[Model], Built],
        build_token: str,
        tasks: Sequence[Callable[[Built], Result]],
        results: dict[int, Result],
    ) -> None:
        if self._source is None:
            self._source = self._send()
        options = {"pure": False} if self._is_dask else {}
        futures = {}
        try:
            for number, task in enumerate(tasks):
                if number not in results:
                    futures[number] = self.executor.submit(_work, self._source, build, build_token, task, **options)
            for number, future in futures.items():
                results[number] = future.result()
        finally:
            for number in futures.keys() - results.keys():
                futures[number].cancel()

    def _send(self) -> object:
        pickled = pickle.dumps(self.model)
        return self._scatter(pickled) if self._is_dask else self._write(pickled)

    def _scatter(self, pickled: bytes) -> object:
        """Dask hands each task the worker's own copy of the parcel, and deletes the copies on release."""
        # Scattering needs a running worker, and an adaptive or queued cluster starts one only for a task.
        # While that task's result is held, the cluster does not retire its last worker.
        first_task = self.executor.submit(os.getpid, pure=False)
        first_task.result()
        try:
            (parcel,) = self.executor.scatter([_Parcel(pickled)], broadcast=True, hash=False)
        except TimeoutError as error:
            raise _WorkerLeftError("The cluster's workers left before they could be sent the model.") from error
        self.callback(parcel.release)
        return parcel

    def _write(self, pickled: bytes) -> "_OnDisk":
        """A pool cannot address its workers, so they read the model from a private temporary file."""
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="mivque-", ignore_cleanup_errors=True))
        path = os.path.join(folder, "model")
        with open(path, "wb") as file:
            file.write(pickled)
        return _OnDisk(uuid.uuid4().hex, path)


class _ModelNotHereError(Exception):
    """The worker shares no file system with the caller."""


class _WorkerLeftError(TimeoutError):
    """The cluster had a worker, and has none now."""


def _is_loss_of_worker(error: Exception) -> bool:
    """Dask's errors are known by name, since Dask need not be installed. A broken pool takes no more tasks."""
    is_from_dask = type(error).__name__.endswith(("CancelledError", "KilledWorker"))
    return isinstance(error, _WorkerLeftError) or (is_from_dask and not isinstance(error, BrokenExecutor))


# What follows runs in the workers.


class _Parcel:
    """A pickled model, with the latest thing built from it. Only the model travels."""

    def __init__(self, pickled: bytes, will_travel: bool = True) -> None:
        self._pickled = pickled
        self._will_travel = will_travel
        self._lock = threading.Lock()
        self._model: object = None
        self._built: object = None
        self._build_token: str | None = None

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._pickled,)

    def __sizeof__(self) -> int:
        """Dask weighs the cost of moving data by this."""
        return len(self._pickled)

    def built(self, build: Callable[[Any], object], build_token: str) -> object:
        with self._lock:
            if self._model is None:
                self._model = pickle.loads(self._pickled)
                if not self._will_travel:
                    self._pickled = b""
            if self._build_token != build_token:
                self._built = self._build_token = None  # so that two are never in memory together
                self._built = build(self._model)
                self._build_token = build_token
            return self._built


@dataclass(frozen=True)
class _OnDisk:
    """A model in a file, which the caller deletes when the fit ends."""

    token: str
    path: str

    def read(self) -> bytes:
        try:
            with open(self.path, "rb") as file:
                return file.read()
        except OSError:
            raise _ModelNotHereError from None


@dataclass(frozen=True)
class _Enclosed:
    """A model that comes with every task."""

    token: str
    pickled: bytes

    def read(self) -> bytes:
        return self.pickled


class _Shelf:
    """Where a pool's worker keeps the latest parcel between tasks. A thread clears it when the fit has ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._token: str | None = None
        self._parcel: _Parcel | None = None
        self._running_tasks = 0
        self._last_used = 0.0

    @contextlib.contextmanager
    def lending(self, source: _OnDisk | _Enclosed) -> Iterator[_Parcel]:
        with self._lock:
            if self._parcel is None or self._token != source.token:
                self._parcel = None  # so that two are never in memory together
                self._parcel = _Parcel(source.read(), will_travel=False)
                self._token = source.token
                path = source.path if isinstance(source, _OnDisk) else None
                threading.Thread(target=self._watch, args=(source.token, path), name="mivque", daemon=True).start()
            parcel = self._parcel
            self._running_tasks += 1
        try:
            yield parcel
        finally:
            with self._lock:
                self._running_tasks -= 1
                self._last_used = time.monotonic()

    def _watch(self, token: str, path: str | None) -> None:
        while self._token == token and self._is_needed(path):
            time.sleep(WATCH_SECONDS)
        with self._lock:
            if self._token == token:
                self._token = self._parcel = None
        gc.collect()  # an idle worker would never get round to it

    def _is_needed(self, path: str | None) -> bool:
        if path is not None:
            return os.path.exists(path)
        with self._lock:
            return self._running_tasks > 0 or time.monotonic() - self._last_used < IDLE_SECONDS


_shelf = _Shelf()


def _work(
    source: _Parcel | _OnDisk | _Enclosed,
    build: Callable[[Any], object],
    build_token: str,
    task: Callable[[Any], Result],
) -> Result:
    loan = contextlib.nullcontext(source) if isinstance(source, _Parcel) else _shelf.lending(source)
    with using_threads(1), loan as parcel:
        return task(parcel.built(build, build_token))


def _empty_shelf_in_child() -> None:
    """A forked child has neither the thread that watches the shelf nor the one that may hold its lock."""
    global _shelf
    _shelf = _Shelf()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_empty_shelf_in_child)
