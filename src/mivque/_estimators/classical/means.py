"""The analysis of unweighted means: cell means are analysed as if each were one record."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mivque._arrays import Floats, Indices, incidence, scale_rows
from mivque._estimators.classical.common import check_unweighted, refusal, within
from mivque._estimators.classical.henderson3 import reductions
from mivque._traces.pairs import Pair, Quadratic


def _cells(factors: list[Indices]) -> Indices:
    """Each record's cell. Two factors may be nested, but where they cross every combination must occur."""
    cells = np.zeros(len(factors[0]), np.int64)
    for factor in sorted(factors, key=np.max):
        rows, columns = cells.max() + 1, factor.max() + 1
        links = sparse.coo_array((np.ones(len(cells)), (cells, rows + factor)), shape=(rows + columns,) * 2)
        count, component = connected_components(links.tocsr(), directed=False)
        cells = np.unique(cells * columns + factor, return_inverse=True)[1]
        possible = np.bincount(component[:rows], minlength=count) @ np.bincount(component[rows:], minlength=count)
        if possible > cells.max() + 1:
            raise refusal(f"{possible - cells.max() - 1:,} of {possible:,} cells are empty", "henderson3")
    return cells


def quadratics(pair: Pair) -> dict[int, Quadratic]:
    check_unweighted(pair)
    factors = [np.zeros(len(pair.rows), int), *map(pair.classes, pair.terms)]
    for block in pair.design.fixed:
        if block.is_covariate.any() or any(term.kinship.groups for term in pair.design.terms):
            raise refusal("covariates and unknown-parent groups have no cells", "henderson3")
        if np.isin(block.traits, pair.traits).any():
            columns = block.incidences[0][pair.rows].indices.reshape(len(pair.rows), -1)
            factors += [np.unique(own, return_inverse=True)[1] for own in columns.T]
    cells = _cells(factors)
    counts, first = np.bincount(cells), np.unique(cells, return_index=True)[1]
    average = scale_rows(incidence(cells, len(counts)), 1 / counts[cells])
    harmonic_mean, residual = 1 / (1 / counts).mean(), len(pair.design.terms)

    def of_means(quadratic: Quadratic) -> Quadratic:
        def times(y: Floats) -> Floats:
            return np.asarray(harmonic_mean * (average @ quadratic.times(average.T @ y)))

        return Quadratic(times, None)

    z, classes = ({s: part(s)[first] for s in pair.terms} for part in (pair.z, pair.classes))
    result = {s: of_means(quadratic) for s, quadratic in reductions(pair.x[first], z, classes, residual).items()}
    lack_of_fit, inside = result[residual], within(cells)
    return result | {residual: Quadratic(lambda y: inside.times(y) + lack_of_fit.times(y))}
