"""Work that depends on a design alone, such as the ordering of its equations, done once for all its fits."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from mivque._design.design import Design

Result = TypeVar("Result")


def once_per_design(work: Callable[[Design], Result]) -> Callable[[Design], Result]:
    """Keep the result of the first call while the design lives. The result must not refer to the design."""
    results: weakref.WeakKeyDictionary[Design, Result] = weakref.WeakKeyDictionary()

    @functools.wraps(work)
    def remembered(design: Design) -> Result:
        if design not in results:
            results[design] = work(design)
        return results[design]

    return remembered
