"""Henderson's Method 3, fitting constants: each term's reduction after all others that are not nested in it."""

from mivque._arrays import Indices, Sparse
from mivque._estimators.classical.common import is_nested
from mivque._traces.pairs import Pair, Quadratic, residual_of


def reductions(x: Sparse, z: dict[int, Sparse], classes: dict[int, Indices], residual: int) -> dict[int, Quadratic]:
    result = {residual: residual_of([x, *z.values()])}
    for s in z:
        before = [x, *(z[other] for other in z if not is_nested(classes[other], classes[s]))]
        result[s] = residual_of(before) - residual_of([*before, z[s]])
    return result


def quadratics(pair: Pair) -> dict[int, Quadratic]:
    z, classes = ({s: part(s) for s in pair.terms} for part in (pair.z, pair.classes))
    return reductions(pair.x, z, classes, len(pair.design.terms))
