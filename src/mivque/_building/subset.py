"""A design on some of its records, with the same effects, levels and covariance matrices."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import linalg

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._design.design import Design
from mivque._design.patterns import Patterns
from mivque._design.term import Term

ROUNDING = 1e-11  # of a column's largest element: what undoing a whitening leaves of a zero

RowChoice = Callable[[Sparse], Sparse]


def on_records(design: Design, kept: Flags) -> Design:
    """A fixed effect that loses all its records keeps its place, and is then not estimated."""
    rows = np.flatnonzero(kept)
    whitening, choose = _row_choice(design.whitening, kept)
    patterns = design.patterns
    return dataclasses.replace(
        design,
        index=design.index[rows],
        records=design.records[rows],
        observed=design.observed[rows],
        patterns=Patterns.find(design.observed[rows], patterns.class_of_record[rows], patterns.weights[rows]),
        fixed=[block.with_rows(choose, block.observed[kept]) for block in design.fixed],
        terms=[_term(term, kept, choose) for term in design.terms],
        means=None if design.means is None else design.means[rows],
        whitening=whitening,
    )


def _row_choice(whitening: Sparse | None, kept: Flags) -> tuple[Sparse | None, RowChoice]:
    """The new whitening, and what takes a matrix to its kept rows. Whitened rows are mixed, so it is undone first."""
    rows = np.flatnonzero(kept)
    if whitening is None:
        return None, lambda matrix: compressed(matrix[rows])
    root = _triangular_inverse(whitening.toarray())[rows]
    renewed = compressed(_triangular_inverse(linalg.cholesky(root @ root.T, lower=True)))

    def choose(matrix: Sparse) -> Sparse:
        plain = np.asarray(root @ matrix)
        plain[np.abs(plain) < ROUNDING * abs(matrix).max(axis=0).toarray().ravel()] = 0
        return compressed(renewed @ compressed(plain))

    return renewed, choose


def _triangular_inverse(lower: Floats) -> Floats:
    return np.asarray(linalg.solve_triangular(lower, np.eye(len(lower)), lower=True))


def _term(term: Term, kept: Flags, choose: RowChoice) -> Term:
    regression = term.slopes.regression
    if regression is not None:
        regression = dataclasses.replace(regression, values=regression.values[kept])
    slopes = dataclasses.replace(term.slopes, basis=term.slopes.basis[kept], regression=regression)
    incidences = list(map(choose, term.incidences))
    memberships = [
        each if each.weights is None else dataclasses.replace(each, weights=each.weights[:, kept])
        for each in term.memberships
    ]
    return dataclasses.replace(
        term, incidences=incidences, memberships=memberships, codes=term.codes[:, kept], slopes=slopes
    )
