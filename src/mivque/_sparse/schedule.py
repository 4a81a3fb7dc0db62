"""How the panels are shared between threads.

Whole subtrees are independent tasks. Updates to the top of the tree are shared out by the panel that
receives them, so no two threads write to one place, and sums are taken in one order on any number of
threads.
"""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mivque._arrays import Floats, Indices
from mivque._runtime.threads import parallel_map

SMALLEST_TASK = 1e7  # flops
TASKS = 100  # into which the work is cut, if they are large enough
TARGET_SPANS = 24  # into which the top is cut, at least, to receive updates


class Span(NamedTuple):
    """The panels from `begin` up to, but not including, `end`."""

    begin: int
    end: int


def task_work(total: float) -> float:
    """The flops of one task."""
    return max(total / TASKS, SMALLEST_TASK)


class Schedule:
    """The panels before `top` fall into `subtrees`, which are independent. The rest fall into `stages`, in turn."""

    def __init__(self, parent: Indices, work: Floats, offset: Indices, top: int) -> None:
        self.offset = offset
        self.top = top
        self.count = len(parent)
        is_root = (parent[:top] < 0) | (parent[:top] >= top)
        self.subtrees = _spans(work, begin=0, ends=np.flatnonzero(is_root) + 1, work_each=task_work(work.sum()))
        self.stages = _spans(work, begin=top, ends=np.arange(top, self.count) + 1, work_each=SMALLEST_TASK)

    @property
    def spans(self) -> list[Span]:
        """All the panels, from the leaves up."""
        return self.subtrees + self.stages

    def size(self, span: Span) -> int:
        """The numbers in these panels of a factor."""
        return int(self.offset[span.end] - self.offset[span.begin])

    def waves(self, size: float) -> list[list[Span]]:
        """The subtrees in groups that hold about `size` numbers."""
        groups = itertools.groupby(self.subtrees, lambda span: self.offset[span.begin] // size)
        return [list(group) for _, group in groups]

    def targets(self, first_stage: int = 0) -> list[Span]:
        """The top from one stage on, in a few runs."""
        stages = self.stages[first_stage:]
        stages_each = max(1, len(stages) // TARGET_SPANS)
        return [joined(stages[start : start + stages_each]) for start in range(0, len(stages), stages_each)]

    def eliminate_top(self, eliminate: Callable[[Span], None], update: Callable[[Span, Span], None]) -> None:
        """One stage after another. The next is eliminated while the rest still receive their updates."""

        def look_ahead(source: Span, target: Span) -> None:
            update(source, target)
            eliminate(target)

        if self.stages:
            eliminate(self.stages[0])
        for number, (source, following) in enumerate(itertools.pairwise(self.stages)):
            tasks = [partial(look_ahead, source, following)]
            tasks += [partial(update, source, target) for target in self.targets(first_stage=number + 2)]
            parallel_map(operator.call, tasks)


def joined(spans: list[Span]) -> Span:
    """Consecutive spans as one."""
    return Span(spans[0].begin, spans[-1].end)


def _spans(work: Floats, *, begin: int, ends: Indices, work_each: float) -> list[Span]:
    """Cut the panels from `begin` at some of `ends`, into runs of about equal work."""
    if not len(ends):
        return []
    work_before_end = np.cumsum(work[begin:])[ends - 1 - begin]
    completes_a_run = np.diff(work_before_end // work_each, prepend=0) > 0
    cuts = np.unique(np.append(ends[completes_a_run], ends[-1]))
    return [Span(*bounds) for bounds in itertools.pairwise([begin, *cuts.tolist()])]
