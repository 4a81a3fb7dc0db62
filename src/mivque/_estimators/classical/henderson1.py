"""Henderson's Method 1: the sums of squares of a balanced analysis of variance, whatever the balance.

Searle (1973), section 4.1. An interaction's line of the table, and the residual's, are differences of the
sums of squares that are taken here, so the estimates are the same.
"""

from mivque._estimators.classical.common import check_mean_only, check_unweighted, within
from mivque._traces.pairs import Pair, Quadratics


def quadratics(pair: Pair) -> Quadratics:
    """The sum of squares between the classes of each term, and the total."""
    check_mean_only(pair)
    check_unweighted(pair)
    return between_classes(pair) | {pair.residual: within(pair.one_class())}


def between_classes(pair: Pair) -> Quadratics:
    """For each term, the sum of squares of its class means about the mean of all."""
    total = within(pair.one_class())
    return {term: total - within(pair.classes(term)) for term in pair.terms}
