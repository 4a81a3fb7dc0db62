"""A factor of X'X that leaves out each column that the columns before it explain.

Elimination in the order of the columns does just that, but on a large matrix it fills in. There the order is
chosen for sparsity, and the columns to leave out are found apart from it.
"""

import numpy as np

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, symmetrised
from mivque._sparse.factor import Factor

SMALL = 1000  # columns up to which fill does not matter
BATCH = 64
MOST_SEARCH_WORK = 3e7  # dependencies times the numbers in the factor
STEPS_PER_DEPENDENCY = 20
NEGLIGIBLE = 1e-6  # a column's part in a dependency, beside the largest part


def factor_in_order(gram: Sparse, floor: Floats, trailing: int = 0) -> Factor:
    """The last `trailing` columns keep the rule at any size. The others do, unless thousands are aliased."""
    leading = gram.shape[0] - trailing
    if gram.shape[0] <= SMALL or not leading:
        return Factor.of_matrix(gram, floor, keep_order=True)
    if not trailing:
        return _sparse_factor_in_order(gram, floor)
    of_leading = factor_in_order(compressed(gram[:leading][:, :leading]), floor[:leading])
    of_trailing = Factor.of_matrix(_absorbed(gram, of_leading, leading), floor[leading:], keep_order=True)
    return _factor_of_chosen(gram, floor, np.concatenate([of_leading.alive, of_trailing.alive]))


def _factor_of_chosen(gram: Sparse, floor: Floats, chosen: Flags) -> Factor:
    return Factor.of_matrix(gram, np.where(chosen, floor, np.inf))


def _absorbed(gram: Sparse, of_leading: Factor, leading: int) -> Sparse:
    """The normal equations of the trailing columns, once the leading ones are absorbed."""
    cross = compressed(gram[leading:][:, :leading])
    result = gram[leading:][:, leading:].toarray()
    for start in range(0, len(result), BATCH):
        batch = slice(start, start + BATCH)
        result[:, batch] -= cross @ of_leading.solve(cross[batch].T.toarray())
    return compressed(symmetrised(result))


def _sparse_factor_in_order(gram: Sparse, floor: Floats) -> Factor:
    factor = Factor.of_matrix(gram, floor)
    has_records = gram.diagonal() > floor
    aliased = np.flatnonzero(has_records & ~factor.alive)
    if not len(aliased) or len(aliased) * factor.analysis.size > MOST_SEARCH_WORK:
        return factor
    latest = _latest_of_dependencies(gram, factor, aliased)
    if np.array_equal(latest, aliased) or len(latest) < len(aliased):
        return factor
    chosen = has_records.copy()
    chosen[latest] = False
    in_order = _factor_of_chosen(gram, floor, chosen)
    return in_order if in_order.alive.sum() == factor.alive.sum() else factor


def _latest_of_dependencies(gram: Sparse, factor: Factor, aliased: Indices) -> Indices:
    """Reduce the null vectors of X until each ends in a column of its own. Fewer are returned on giving up."""
    lengths = np.sqrt(gram.diagonal())
    ending_in: dict[int, tuple[Indices, Floats]] = {}  # a null vector's columns, and its values with 1 in the last
    steps_left = STEPS_PER_DEPENDENCY * len(aliased) + SMALL
    for start in range(0, len(aliased), BATCH):
        batch = aliased[start : start + BATCH]
        vectors = factor.solve(gram[batch].T.toarray())
        vectors[batch, np.arange(len(batch))] = -1
        for vector in np.ascontiguousarray(vectors.T) * lengths:
            noise = NEGLIGIBLE * np.abs(vector).max()
            while steps_left and len(columns := np.flatnonzero(np.abs(vector) > noise)):
                last = int(columns[-1])
                if last not in ending_in:
                    ending_in[last] = columns, vector[columns] / vector[last]
                    break
                others, values = ending_in[last]
                vector[others] -= vector[last] * values
                steps_left -= 1
    return np.array(sorted(ending_in), np.int64)
