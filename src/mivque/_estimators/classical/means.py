"""The analysis of unweighted means: cell means are analysed as if each were one record.

Searle (1973), section 4.4. An interaction that the model lacks is pooled with the sum of squares within the cells.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mivque._arrays import Floats, Indices, scale_rows
from mivque._estimators.classical.common import check_unweighted, indicators, refusal, within
from mivque._estimators.classical.henderson3 import reductions
from mivque._traces.pairs import Pair, Quadratic, Quadratics


def quadratics(pair: Pair) -> Quadratics:
    """The reductions among the cell means, each weighted by the harmonic mean of the cells' counts."""
    check_unweighted(pair)
    cells = _cells([pair.one_class(), *map(pair.classes, pair.terms), *_fixed_classes(pair)])
    _, first_records, counts = np.unique(cells, return_index=True, return_counts=True)
    averaging = scale_rows(indicators(cells), 1 / counts[cells])  # its transpose takes records to cell means
    harmonic_mean = 1 / np.mean(1 / counts)

    def on_records(among_means: Quadratic) -> Quadratic:
        def times(y: Floats) -> Floats:
            return np.asarray(harmonic_mean * (averaging @ among_means.times(averaging.T @ y)))

        return Quadratic(times)

    table = reductions(
        x=pair.x()[first_records],
        z={term: pair.z(term)[first_records] for term in pair.terms},
        classes={term: pair.classes(term)[first_records] for term in pair.terms},
        residual=pair.residual,
    )
    result = {source: on_records(quadratic) for source, quadratic in table.items()}
    lack_of_fit = result[pair.residual]
    within_cells = within(cells)
    result[pair.residual] = Quadratic(lambda y: within_cells.times(y) + lack_of_fit.times(y))
    return result


def _fixed_classes(pair: Pair) -> list[Indices]:
    """Each record's class in each fixed effect of either trait."""
    has_groups = any(term.kinship.groups for term in pair.design.terms)
    classifications: list[Indices] = []
    for block in pair.design.fixed:
        if has_groups or block.is_covariate.any():
            raise refusal("covariates and unknown-parent groups have no cells", instead="henderson3")
        if np.isin(block.traits, pair.traits).any():
            # A row of X has one entry for each effect.
            columns = block.incidences[0][pair.rows].indices.reshape(len(pair.rows), -1)
            classifications += [np.unique(of_effect, return_inverse=True)[1] for of_effect in columns.T]
    return classifications


def _cells(classifications: list[Indices]) -> Indices:
    """Each record's cell. Two factors may be nested, but where they cross every combination must occur."""
    cells = np.zeros(len(classifications[0]), np.int64)
    for classes in sorted(classifications, key=np.max):  # the coarsest first
        possible = _possible_combinations(cells, classes)
        combinations, cells = np.unique(cells * (classes.max() + 1) + classes, return_inverse=True)
        if possible > len(combinations):
            raise refusal(f"{possible - len(combinations):,} of {possible:,} cells are empty", instead="henderson3")
    return cells


def _possible_combinations(first: Indices, second: Indices) -> int:
    """The records link the classes of two factors into sets. Within each set the two factors cross."""
    first_count = first.max() + 1
    both_count = first_count + second.max() + 1
    links = sparse.coo_array((np.ones(len(first)), (first, first_count + second)), shape=(both_count, both_count))
    sets, set_of_class = connected_components(links.tocsr(), directed=False)
    of_first = np.bincount(set_of_class[:first_count], minlength=sets)
    of_second = np.bincount(set_of_class[first_count:], minlength=sets)
    return int(of_first @ of_second)
