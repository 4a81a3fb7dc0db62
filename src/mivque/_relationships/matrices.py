"""Relationship matrices that are given as numbers: dense and perhaps singular, or by a sparse inverse."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mivque._arrays import Floats, Sparse, compressed, symmetrised
from mivque._errors import InputError, quoted
from mivque._relationships.kinship import Kinship
from mivque._sparse.factor import Factor

DEPENDENT = 1e-9  # share of a level's variance below which the others determine it
INDEFINITE = 1e-6


class DenseKinship(Kinship):
    """Only a set of independent labels gets equations. The others are exact combinations of those."""

    def __init__(self, labels: pd.Index, matrix: Floats) -> None:
        self.labels, self._diagonal = labels, np.diag(matrix).copy()
        scale = self._diagonal.max()
        root, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=DEPENDENT * scale, lower=True)
        pivots -= 1
        if scale <= 0 or rank == 0:
            raise InputError("The relationship matrix has no positive diagonal element.")
        root = np.tril(root[:, :rank])
        core, rest = pivots[:rank], pivots[rank:]
        unexplained = np.abs(matrix[np.ix_(rest, rest)] - root[rank:] @ root[rank:].T)
        if unexplained.max(initial=0) > INDEFINITE * scale:
            worst = labels[rest[np.argmax(unexplained.max(axis=1))]]
            raise InputError(
                f"The relationship matrix is not positive semidefinite, as the row of {quoted(worst)} shows. "
                "If it was rounded, export it with more digits; else blend it, or use mivque.repair."
            )
        self._root = root[:rank]
        combinations = linalg.solve_triangular(self._root, root[rank:].T, lower=True, trans="T").T
        combinations[np.abs(combinations) < 1e-13] = 0
        self.loadings = compressed(sparse.vstack([sparse.identity(rank), compressed(combinations)]))[np.argsort(pivots)]
        self._matrix = matrix[np.ix_(core, core)]

    @cached_property
    def inverse(self) -> Sparse:
        lower = np.tril(linalg.lapack.dpotri(self._root, lower=True)[0])
        return compressed(lower + np.tril(lower, -1).T)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self._root)).sum())

    @property
    def diagonal(self) -> Floats:
        return self._diagonal

    def times(self, x: Floats) -> Floats:
        return self._matrix @ x

    def correlate(self, noise: Floats) -> Floats:
        return self._root @ noise


class InverseKinship(Kinship):
    """K is applied through the sparse factor of its inverse."""

    def __init__(self, labels: pd.Index, inverse: Sparse) -> None:
        self.labels, self._inverse = labels, inverse
        if not self._factor.alive.all():
            raise InputError(
                "The inverse relationship matrix is not positive definite, as the row of "
                f"{quoted(labels[np.argmin(self._factor.alive)])} shows. Check that it is whole and not rounded."
            )

    @cached_property
    def _factor(self) -> Factor:
        return Factor.of_matrix(self._inverse, floor=1e-12 * np.abs(self._inverse.diagonal()))

    @property
    def inverse(self) -> Sparse:
        return self._inverse

    @property
    def log_determinant(self) -> float:
        return -self._factor.log_determinant

    @cached_property
    def diagonal(self) -> Floats:
        each = np.arange(self.size)
        return self._factor.bilinear_forms(compressed(sparse.identity(self.size)), each, each)

    def times(self, x: Floats) -> Floats:
        return self._factor.solve(x)

    def correlate(self, noise: Floats) -> Floats:
        return self._factor.correlate(noise)


def dense_inverse(matrix: Floats) -> Floats:
    """Raises LinAlgError unless the matrix is positive definite by a clear margin."""
    root = linalg.cholesky(matrix, lower=True)
    if np.diag(root).min() ** 2 < DEPENDENT * np.diag(matrix).max():
        raise np.linalg.LinAlgError("the matrix is singular")
    return symmetrised(linalg.cho_solve((root, True), np.eye(len(matrix))))
