"""A user's own relationship matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import compressed, symmetrised
from mivque._errors import InputError, counted, listed, quoted
from mivque._io.columns import labels
from mivque._relationships.kinship import Kinship
from mivque._relationships.matrices import DenseKinship, InverseKinship

LARGEST_DENSE = 40_000


def id_labels(ids: Iterable[Any], what: str) -> pd.Index:
    """IDs as text, each present and none repeated."""
    codes, distinct = labels(pd.DataFrame({what: pd.Series(list(ids), dtype=object)}), what, ids=True)
    if (codes < 0).any():
        raise InputError(f"Row {np.argmax(codes < 0) + 1} of the {what} has no ID. Give every row one.")
    if len(distinct) < len(codes):
        repeated = distinct[np.bincount(codes) > 1]
        raise InputError(f"The {what} has the ID {listed(repeated)} more than once. Keep one row for each.")
    return distinct


def check_dense_size(count: int) -> None:
    if count > LARGEST_DENSE:
        raise InputError(
            f"A dense relationship matrix of {count:,} animals is past the limit of {LARGEST_DENSE:,}. "
            "Give a sparse inverse instead."
        )


class Relationship:
    """A relationship matrix, or with `inverse=True` its inverse, matched to the records by ID.

    `matrix` is a DataFrame labelled by ID, or an array or SciPy sparse matrix together with `ids`. The
    matrix may be singular; an inverse must be positive definite.
    """

    def __init__(self, matrix: Any, ids: Iterable[Any] | None = None, *, inverse: bool = False) -> None:
        self.cautions: list[str] = []
        if ids is None and not isinstance(matrix, pd.DataFrame):
            raise InputError("A relationship matrix needs IDs: pass a labelled DataFrame, or give ids=.")
        names = id_labels(matrix.index if ids is None else ids, "relationship matrix")
        if np.shape(matrix) != (len(names), len(names)) or not len(names):
            raise InputError(
                f"The relationship matrix has shape {np.shape(matrix)} and {counted(len(names), 'ID')}. "
                "It must be square, with a row and a column for each ID."
            )
        if ids is None:
            order = id_labels(matrix.columns, "relationship matrix").get_indexer(names)
            if (order < 0).any():
                raise InputError(
                    f"The relationship matrix has a row but no column for {listed(names[order < 0])}. "
                    "Label its rows and columns with the same IDs."
                )
            matrix = matrix.iloc[:, order]
        if not inverse:
            check_dense_size(len(names))
        matrix = _checked(matrix.toarray() if sparse.issparse(matrix) and not inverse else matrix, names)
        self._kinship: Kinship = InverseKinship(names, compressed(matrix)) if inverse else DenseKinship(names, matrix)

    @property
    def ids(self) -> pd.Index:
        return pd.Index(self._kinship.labels.to_numpy(), name="animal")

    def to_frame(self) -> pd.DataFrame:
        """The matrix itself, dense."""
        kinship = self._kinship
        check_dense_size(len(kinship.labels))
        loadings = compressed(sparse.identity(kinship.size)) if kinship.loadings is None else kinship.loadings
        return pd.DataFrame(loadings @ kinship.times(loadings.T.toarray()), self.ids, self.ids)

    def __repr__(self) -> str:
        return f"<Relationship of {counted(len(self._kinship.labels), 'animal')}, rank {self._kinship.size:,}>"


def kinship_of(relationship: Relationship) -> Kinship:
    """The operator that the equations work with."""
    return relationship._kinship  # noqa: SLF001


def _checked(matrix: Any, names: pd.Index) -> Any:
    try:
        matrix = compressed(matrix) if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The relationship matrix must hold numbers only: {error}.") from None
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError("The relationship matrix has missing or infinite elements. Write 0 for unrelated.")
    difference = abs(matrix - matrix.T)
    if difference.max() > 1e-6 * abs(matrix).max():
        row, column = divmod(int(difference.argmax()), len(names))
        raise InputError(
            f"The relationship matrix is not symmetric: {quoted(names[row])} with {quoted(names[column])} is "
            f"{matrix[row, column]:g} one way and {matrix[column, row]:g} the other. Give both triangles."
        )
    return (matrix + matrix.T) / 2 if sparse.issparse(matrix) else symmetrised(matrix)
