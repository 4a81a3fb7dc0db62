"""Henderson's Method 3, fitting constants: each term's reduction after all others that are not nested in it.

Searle (1973), section 4.3.
"""

import numpy as np

from mivque._arrays import Indices, Sparse
from mivque._traces.pairs import Pair, Quadratics, residual_of


def quadratics(pair: Pair) -> Quadratics:
    """The reduction of each term, and the residual of the whole model, with every effect taken as fixed."""
    z = {term: pair.z(term) for term in pair.terms}
    classes = {term: pair.classes(term) for term in pair.terms}
    return reductions(x=pair.x(), z=z, classes=classes, residual=pair.residual)


def reductions(*, x: Sparse, z: dict[int, Sparse], classes: dict[int, Indices], residual: int) -> Quadratics:
    """The same for any rows, from the incidence and the classes of each term."""
    result = {residual: residual_of([x, *z.values()])}
    for term in z:
        # A term counts as nested in itself.
        others = [z[other] for other in z if not _is_nested(classes[other], classes[term])]
        result[term] = residual_of([x, *others]) - residual_of([x, *others, z[term]])
    return result


def _is_nested(inner: Indices, outer: Indices) -> bool:
    """Whether each inner class lies within one outer class."""
    combinations = np.unique(inner * (outer.max() + 1) + outer)
    return len(combinations) == inner.max() + 1
