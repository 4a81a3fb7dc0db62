"""The options of a fit that concern how it is computed."""

import contextlib
import dataclasses
from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

from mivque._errors import InputError, check_choice
from mivque._runtime.limits import available_cores, machine_memory
from mivque._runtime.memory import USABLE_SHARE
from mivque._runtime.progress import showing_progress
from mivque._runtime.threads import using_threads

MOST_THREADS = 1024


def _check_count(name: str, value: object, least: int) -> None:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Options:
    """They are those of `Model.fit`, checked."""

    traces: str = "auto"
    solver: str = "auto"
    threads: int | None = None
    memory: float | None = None
    seed: int = 0
    progress: bool | None = None
    executor: Any = None
    residual_from: str = "mivque"
    max_iterations: int = 200

    def __post_init__(self) -> None:
        check_choice("traces option", self.traces, ["auto", "exact", "sampled"])
        check_choice("solver", self.solver, ["auto", "cholesky", "iterative"])
        check_choice("residual_from option", self.residual_from, ["mivque", "ols"])
        if (self.solver, self.traces) == ("iterative", "exact"):
            raise InputError('Exact traces need the factor. Use solver="cholesky", or traces="sampled".')
        if self.threads is not None:
            _check_count("threads", self.threads, 1)
        _check_count("seed", self.seed, 0)
        _check_count("max_iterations", self.max_iterations, 1)
        if self.memory is not None and not (isinstance(self.memory, Real) and self.memory > 0):
            raise InputError(f"memory must be a positive number of bytes, such as 8e9, not {self.memory!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a dask.distributed Client or a concurrent.futures executor.")

    @property
    def budget(self) -> float:
        """The bytes that a fit may add to those of its model."""
        return USABLE_SHARE * machine_memory() if self.memory is None else float(self.memory)

    @property
    def thread_count(self) -> int:
        return min(int(self.threads or available_cores()), MOST_THREADS)

    def for_later(self) -> "Options":
        """What a result keeps. An executor may be closed by then, and cannot be pickled."""
        return dataclasses.replace(self, executor=None)

    def for_blup(self, changes: dict[str, Any]) -> "Options":
        """Sampled traces for the components are no reason to give up exact error variances."""
        for name in changes:
            check_choice("option of blup", name, ["solver", "threads", "memory", "seed", "progress"])
        return dataclasses.replace(self, traces="auto", **changes)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Show the progress, and lend the threads, for the length of a block."""
        with showing_progress(self.progress), using_threads(self.thread_count):
            yield
