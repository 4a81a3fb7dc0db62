"""Koch's symmetric sums: the squared differences between all records that share a level, and between all.

Searle (1973), section 4.5.
"""

import numpy as np

from mivque._arrays import Indices
from mivque._estimators.classical.common import check_mean_only, check_unweighted, within
from mivque._traces.pairs import Pair, Quadratic, Quadratics


def quadratics(pair: Pair) -> Quadratics:
    """The sum of the squared differences within the classes of each term, and that over all the records."""
    check_mean_only(pair)
    check_unweighted(pair)
    result = {term: _squared_differences(pair.classes(term)) for term in pair.terms}
    result[pair.residual] = _squared_differences(pair.one_class())
    return result


def _squared_differences(classes: Indices) -> Quadratic:
    """Within a class of n, the squared differences add up to n times its sum of squares."""
    class_size = np.bincount(classes)[classes]  # for each record
    within_classes = within(classes)
    return Quadratic(lambda y: class_size[:, None] * within_classes.times(y), trace=float((class_size - 1).sum()))
