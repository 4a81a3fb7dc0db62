"""Running tasks on a user's executor, with the model sent to each worker once."""

import contextlib
import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any

from mivque._design.design import Design
from mivque._equations.forms import Forms
from mivque._runtime.threads import using_threads

Builder = Callable[[Design], Forms]
Task = Callable[[Any], Any]

RETRIES = 3
_held: dict[str, tuple[str, Any]] = {}  # in a worker: the latest model and the latest forms, by token
_lock = threading.Lock()


class _ModelNotHereError(Exception):
    """The worker shares no file system with the caller."""


def _kept(slot: str, token: str, make: Callable[[], Any]) -> Any:
    if _held.get(slot, ("",))[0] != token:
        _held.pop(slot, None)
        _held[slot] = token, make()
    return _held[slot][1]


def _load(source: Any) -> Design:
    if isinstance(source, str):
        try:
            with open(source, "rb") as file:
                source = file.read()
        except OSError:
            raise _ModelNotHereError from None
    design: Design = pickle.loads(source)
    return design


def _work(source: str | bytes, tokens: tuple[str, str], build: Builder, task: Task) -> Any:
    with using_threads(1):
        with _lock:
            design = _kept("model", tokens[0], lambda: _load(source))
            forms = _kept("forms", tokens[1], lambda: build(design))
        return task(forms)


class Workers(contextlib.ExitStack):
    """A Dask cluster is sent the pickled model. Other processes read it from a private temporary file."""

    def __init__(self, executor: Any, design: Design) -> None:
        super().__init__()
        self.executor, self.design, self.token = executor, design, uuid.uuid4().hex
        self.source: Any = None

    @property
    def share_memory(self) -> bool:
        return isinstance(self.executor, ThreadPoolExecutor)

    def _send(self) -> Any:
        payload = pickle.dumps(self.design)
        if hasattr(self.executor, "scatter"):
            return self.executor.scatter([payload], broadcast=True, hash=False)[0]
        path = os.path.join(self.enter_context(tempfile.TemporaryDirectory(prefix="mivque-")), "model")
        with open(path, "wb") as file:
            file.write(payload)
        return path

    def run(self, build: Builder, build_token: str, tasks: Sequence[Task]) -> list[Any]:
        """The results in order. Tasks that were lost with a worker are run again."""
        results: dict[int, Any] = {}
        extra = {"pure": False} if hasattr(self.executor, "scatter") else {}
        for attempt in range(RETRIES + 1):
            self.source = self._send() if self.source is None else self.source
            tokens, waiting = (self.token, build_token), [i for i in range(len(tasks)) if i not in results]
            futures = {i: self.executor.submit(_work, self.source, tokens, build, tasks[i], **extra) for i in waiting}
            try:
                for i, future in futures.items():
                    results[i] = future.result()
                break
            except _ModelNotHereError:
                self.source = pickle.dumps(self.design)
            except Exception as error:
                lost = type(error).__name__.endswith(("CancelledError", "KilledWorker"))
                if not lost or isinstance(error, BrokenExecutor) or attempt == RETRIES:
                    raise
                self.source = None
            finally:
                for i in set(futures) - set(results):
                    futures[i].cancel()
        return [results[i] for i in range(len(tasks))]
