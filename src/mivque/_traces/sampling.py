"""Averages over draws, taken until they are precise enough.

How many draws are taken, and what each is, depends on the seed and the model alone.
"""

import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mivque._arrays import Flags, Floats
from mivque._design.design import Design
from mivque._equations.forms import MOST_COLUMNS, Forms
from mivque._runtime.progress import stage
from mivque._runtime.threads import parallel_map, thread_count
from mivque._runtime.workers import Workers
from mivque._traces import probes

FEWEST_DRAWS = 4
MOST_DRAWS = 4096
TASK_BYTES = 2e8
FEWEST_COLUMNS = 12  # in a task, below which a solve is slow for its size


@dataclass(frozen=True)
class Statistic:
    """`draw` takes the forms, the seed and the probes' numbers, and gives a value for each probe."""

    draw: Callable[[Any, int, range], Floats]
    columns: int  # the solves in one draw
    group: int = 1  # draws that must be made together; those take care of the exact probes themselves
    fewest: int = FEWEST_DRAWS


@dataclass(frozen=True)
class Average:
    exact: Floats  # what needs no draws
    draws: Floats

    @classmethod
    def exactly(cls, value: Floats) -> "Average":
        return cls(value, np.zeros((0, *value.shape)))

    @property
    def mean(self) -> Floats:
        return self.exact + self.draws.mean(axis=0) if len(self.draws) else self.exact

    def where(self, kept: Flags) -> "Average":
        """With the elements that are known to be zero made so."""
        return Average(self.exact * kept, self.draws * kept)

    def error(self, transform: Callable[[Floats], Floats]) -> Floats:
        """The Monte Carlo error of a linear function of the mean. `transform` is applied to the draws."""
        values = transform(self.draws)
        if not len(values):
            return np.zeros(values.shape[1:])
        return np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


Excess: TypeAlias = Callable[[Average], float]  # an average's error, as a multiple of the error allowed


def vector_bytes(design: Design) -> float:
    """The working memory for one right-hand side."""
    return 8.0 * (3 * design.observed.size + 4 * design.equation_count)


def _draw(statistic: Statistic, seed: int, numbers: range, forms: Forms) -> Floats:
    return statistic.draw(forms.for_draws(), seed, numbers)


class Sampler:
    """Shares draws out over the threads, within `spare_bytes`, or over a user's workers."""

    def __init__(self, seed: int, workers: Workers[Design] | None, spare_bytes: float) -> None:
        self.seed = seed
        self.workers = workers
        self.spare_bytes = spare_bytes
        self._tokens: weakref.WeakKeyDictionary[Forms, str] = weakref.WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[int, None, float]]:
        """A result keeps its route, but workers cannot be pickled."""
        return Sampler, (self.seed, None, self.spare_bytes)

    def _run(self, forms: Forms, statistic: Statistic, numbers: range) -> list[Floats]:
        draw_bytes = statistic.columns * vector_bytes(forms.design)
        fitting = max(int(TASK_BYTES / draw_bytes), FEWEST_COLUMNS // statistic.columns)
        step = max(1, min(MOST_COLUMNS // statistic.columns, fitting, len(numbers) // 2))
        step = statistic.group if statistic.group > 1 else step
        tasks = [partial(_draw, statistic, self.seed, numbers[i : i + step]) for i in range(0, len(numbers), step)]
        if self.workers is not None and self.workers.share_memory:
            return list(self.workers.executor.map(lambda task: task(forms), tasks))
        if self.workers is not None:
            return self.workers.run(forms.recipe, self._tokens.setdefault(forms, uuid.uuid4().hex), tasks)
        lanes = max(1, int(self.spare_bytes / (2 * step * draw_bytes)))
        if lanes >= thread_count():
            return parallel_map(lambda task: task(forms), tasks)
        waves = [tasks[i : i + lanes] for i in range(0, len(tasks), lanes)]
        return [result for wave in waves for result in parallel_map(lambda task: task(forms), wave)]

    def average(self, what: str, forms: Forms, statistic: Statistic, excess: Excess | None = None) -> Average:
        """Without `excess`, the statistic's fewest draws are enough. `what` is for the progress line."""
        stage(what)
        probes.record_places(forms.design)  # now, and not by each thread
        exact_probes = sum(probes.exact_probe_counts(forms.design)) if statistic.group == 1 else 0
        exact = np.asarray(sum(part.sum(axis=0) for part in self._run(forms, statistic, range(-exact_probes, 0))))
        draws: list[Floats] = []
        done = 0
        wanted = statistic.fewest
        while True:
            stage(f"{what}: {wanted} draws")
            draws += self._run(forms, statistic, range(done, wanted))
            done = wanted
            average = Average(exact, np.concatenate(draws))
            # The spread of a few draws is itself uncertain, so they must clear the bar by more.
            needed = 0 if excess is None else excess(average) ** 2 * (done + 4)
            if needed <= done or done >= MOST_DRAWS:
                return average
            unit = max(FEWEST_DRAWS, 2 * statistic.group)
            wanted = min(MOST_DRAWS, 4 * done, unit * int(np.ceil(min(needed, MOST_DRAWS) / unit)))
