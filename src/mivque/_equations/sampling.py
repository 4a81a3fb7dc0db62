"""Traces as averages over probes, taken until they are precise enough.

How many draws are taken, and what each is, depends on the seed and the model alone.
"""

import contextlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import paired, probes
from mivque._equations.forms import Projector
from mivque._equations.route import vector_bytes
from mivque._equations.workers import Builder, Workers
from mivque._runtime.options import Options
from mivque._runtime.progress import stage
from mivque._runtime.threads import parallel_map, thread_count

Statistic = Callable[[Any, int, range], Floats]  # of the forms, the seed and the probes' numbers

FEWEST_DRAWS = 4
MOST_DRAWS = 4096
TASK_BYTES = 2e8
TASK_COLUMNS = 96


@dataclass(frozen=True)
class Average:
    exact: Any  # the sum over the exact probes
    draws: Floats

    @property
    def mean(self) -> Floats:
        return self.exact + self.draws.mean(axis=0)

    def where(self, kept: Any) -> "Average":
        """With the elements that are known to be zero made so."""
        return Average(self.exact * kept, self.draws * kept)

    def error(self, transform: Callable[[Floats], Floats]) -> Floats:
        """The Monte Carlo error of a linear function of the mean."""
        return np.std(transform(self.draws), axis=0, ddof=1) / np.sqrt(len(self.draws))


def on_probes(method: str, at: Matrices, *arguments: Any) -> Statistic:
    """The statistic that a method of the forms gives for probes with the covariances `at`."""
    return partial(_on_probes, method, at, arguments)


def _on_probes(method: str, at: Matrices, arguments: tuple[Any, ...], forms: Any, seed: int, numbers: range) -> Floats:
    result: Floats = getattr(forms, method)(probes.probes(forms.design, at, seed, numbers), *arguments)
    return result


def _call(statistic: Statistic, seed: int, numbers: range, forms: Any) -> Floats:
    return statistic(forms.for_draws(), seed, numbers)


@dataclass(frozen=True)
class Context:
    """One fit's design and options, with the workers that hold its model."""

    design: Design
    options: Options
    workers: Workers | None = None


@contextlib.contextmanager
def fitting(design: Design, options: Options) -> Iterator[Context]:
    with options.running(), contextlib.ExitStack() as stack:
        executor = options.executor
        yield Context(design, options, None if executor is None else stack.enter_context(Workers(executor, design)))


class Sampler:
    """Forms, built when they are first needed, and averages over them. `held` is the memory they take."""

    def __init__(self, context: Context, build: Builder, held: float = 0) -> None:
        self.context, self.build, self.held, self.token = context, build, held, uuid.uuid4().hex

    @cached_property
    def forms(self) -> Any:
        return self.build(self.context.design)

    def _run(self, statistic: Statistic, numbers: range, columns: int, group: int) -> list[Floats]:
        design, options, workers = self.context.design, self.context.options, self.context.workers
        each = columns * vector_bytes(design)
        fitting = min(TASK_COLUMNS // columns, max(int(TASK_BYTES / each), 12 // columns), len(numbers) // 2)
        step = group if group > 1 else max(1, fitting)
        tasks = [partial(_call, statistic, options.seed, numbers[i : i + step]) for i in range(0, len(numbers), step)]
        if workers is not None and not workers.share_memory:
            return workers.run(self.build, self.token, tasks)
        forms = self.forms
        if workers is not None:
            return list(workers.executor.map(lambda task: task(forms), tasks))
        lanes = max(1, int((options.budget - self.held) / (2 * step * each)))
        lanes = len(tasks) + 1 if lanes >= thread_count() else lanes
        groups = [tasks[i : i + lanes] for i in range(0, len(tasks), lanes)]
        return [result for group in groups for result in parallel_map(lambda task: task(forms), group)]

    def average(
        self,
        what: str,
        statistic: Statistic,
        columns: int,
        excess: Callable[[Average], float],
        least: int = FEWEST_DRAWS,
        group: int = 1,
    ) -> Average:
        """`columns` is the solves in one draw, and `excess` the error as a multiple of the error allowed.

        Draws that come in a `group` take care of the exact probes themselves.
        """
        stage(what)
        exact = range(-sum(probes.exact_probe_counts(self.context.design)) * (group == 1), 0)
        total = sum(part.sum(axis=0) for part in self._run(statistic, exact, columns, group))
        draws, done, wanted = [], 0, least
        while True:
            stage(f"{what}: {wanted} draws")
            draws += self._run(statistic, range(done, wanted), columns, group)
            done, average = wanted, Average(total, np.concatenate(draws))
            # The spread of a few draws is itself uncertain, so they must clear the bar by more.
            needed = done * excess(average) ** 2 * (1 + 4 / done)
            if needed <= done or done >= MOST_DRAWS:
                return average
            unit = max(FEWEST_DRAWS, 2 * group)
            wanted = min(MOST_DRAWS, 4 * done, unit * int(np.ceil(min(needed, MOST_DRAWS) / unit)))

    def double_traces(self, what: str, at: Matrices, is_variance: bool, excess: Callable[[Average], float]) -> Average:
        """Var(q) if `at` is the truth; or else the B of MIVQUE, whose prior is `at`."""
        design = self.context.design
        if isinstance(self.forms, Projector) and paired.is_worthwhile(self.forms):
            statistic = partial(paired.paired_draws, at, 1 + is_variance)
            return self.average(what, statistic, paired.PROBES, excess, paired.FEWEST_DRAWS, paired.GROUP)
        direct = on_probes("variance_draws", at, at) if is_variance else on_probes("information", at)
        return self.average(what, direct, len(design.parameters) + 1, excess)
