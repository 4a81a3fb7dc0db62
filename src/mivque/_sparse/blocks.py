"""The description of a sparse symmetric matrix that the analysis and the assembly work from."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse


@dataclass(frozen=True)
class BlockSum:
    """The sum over items of coefficient * (T at (a, b) + T' at (b, a)), for tables T given later.

    A node is a run of equations that are eliminated together, such as the traits of one animal. The items
    fix the pattern, so an element that is zero at one set of covariances keeps its place.
    """

    widths: Indices  # equations in each node
    a: Indices  # each item's node of rows
    b: Indices  # and of columns
    table: Indices  # the number of each item's T
    coefficient: Floats  # of each item
    shapes: Indices  # rows and columns of each table

    @classmethod
    def of_matrix(cls, matrix: Sparse) -> "BlockSum":
        """A scalar matrix, whose one table is the number 1."""
        a, b, coefficient = lower_items(matrix)
        return cls(
            widths=np.ones(matrix.shape[0], np.int32),
            a=a,
            b=b,
            table=np.zeros(len(a), np.int32),
            coefficient=coefficient,
            shapes=np.ones((1, 2), np.int32),
        )


def lower_items(matrix: Sparse) -> tuple[Indices, Indices, Floats]:
    """Rows, columns and values of a lower triangle, with the diagonal halved as an item counts twice."""
    lower = sparse.tril(matrix, format="coo")
    values = np.where(lower.row == lower.col, lower.data / 2, lower.data)
    return lower.row.astype(np.int32), lower.col.astype(np.int32), values
