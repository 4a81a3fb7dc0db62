"""How the panels are shared between threads.

Whole subtrees are independent tasks. Updates to the top of the tree are shared out by the panel that
receives them, so no two threads write to one place, and sums are taken in one order on any number of
threads.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from mivque._arrays import Floats, Indices
from mivque._runtime.threads import parallel_map

Span = tuple[int, int]

SMALLEST_TASK = 1e7  # flops
TASKS = 100
TARGET_SPANS = 24


def task_work(total: float) -> float:
    return max(total / TASKS, SMALLEST_TASK)


def _spans(work: Floats, ends: Indices, begin: int, each: float) -> list[Span]:
    """Cut the panels from `begin` at some of `ends`, into runs of about equal work."""
    if not len(ends):
        return []
    share = np.cumsum(work[begin:])[ends - 1 - begin] // each
    cuts = np.unique(np.append(ends[np.diff(share, prepend=0) > 0], ends[-1]))
    return list(itertools.pairwise([begin, *cuts.tolist()]))


class Schedule:
    def __init__(self, parent: Indices, work: Floats, offset: Indices, top: int) -> None:
        self.offset, self.top, self.count = offset, top, len(parent)
        roots = np.flatnonzero((parent[:top] < 0) | (parent[:top] >= top))
        self.subtrees = _spans(work, roots + 1, 0, task_work(work.sum()))
        self.stages = _spans(work, np.arange(top, self.count) + 1, top, SMALLEST_TASK)

    def size(self, span: Span) -> int:
        return int(self.offset[span[1]] - self.offset[span[0]])

    def waves(self, size: float) -> list[list[Span]]:
        """The subtrees in groups that hold about `size` numbers."""
        groups = itertools.groupby(self.subtrees, lambda span: self.offset[span[0]] // size)
        return [list(group) for _, group in groups]

    def targets(self, first_stage: int = 0) -> list[Span]:
        """The top from one stage on, in a few runs."""
        stages = self.stages[first_stage:]
        step = max(1, len(stages) // TARGET_SPANS)
        return [(stages[i][0], stages[i : i + step][-1][1]) for i in range(0, len(stages), step)]

    def eliminate_top(self, eliminate: Callable[[Span], None], update: Callable[[Span, Span], None]) -> None:
        """One stage after another. The next is eliminated while the rest still receive their updates."""

        def look_ahead(source: Span, target: Span) -> None:
            update(source, target)
            eliminate(target)

        if self.stages:
            eliminate(self.stages[0])
        for i, (source, following) in enumerate(itertools.pairwise(self.stages)):
            rest = [partial(update, source, target) for target in self.targets(i + 2)]
            parallel_map(lambda task: task(), [partial(look_ahead, source, following), *rest])
