"""Henderson's Method 1: the sums of squares of a balanced analysis of variance, whatever the balance."""

import numpy as np

from mivque._estimators.classical.common import check_mean_only, within
from mivque._traces.pairs import Pair, Quadratic


def between_classes(pair: Pair) -> dict[int, Quadratic]:
    total = within(np.zeros(len(pair.rows), int))
    return {s: total - within(pair.classes(s)) for s in pair.terms} | {len(pair.design.terms): total}


def quadratics(pair: Pair) -> dict[int, Quadratic]:
    check_mean_only(pair)
    return between_classes(pair)
