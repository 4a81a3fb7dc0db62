"""Koch's symmetric sums: the squared differences between all records that share a level, and between all."""

import numpy as np

from mivque._arrays import Indices
from mivque._estimators.classical.common import check_mean_only, within
from mivque._traces.pairs import Pair, Quadratic


def _differences(classes: Indices) -> Quadratic:
    """Within a class of n, the squared differences add up to n times its sum of squares."""
    sizes, inside = np.bincount(classes)[classes], within(classes)
    return Quadratic(lambda y: sizes[:, None] * inside.times(y), float((sizes - 1).sum()))


def quadratics(pair: Pair) -> dict[int, Quadratic]:
    check_mean_only(pair)
    everything = _differences(np.zeros(len(pair.rows), int))
    return {s: _differences(pair.classes(s)) for s in pair.terms} | {len(pair.design.terms): everything}
