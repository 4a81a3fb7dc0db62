"""Names for the array types, and small array helpers that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array


def offsets(sizes: Any, dtype: type = np.int64) -> Indices:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(dtype)


def runs(starts: Indices, sizes: Indices) -> Indices:
    """The ranges from each start, of each size, end to end."""
    ends = offsets(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def compressed(matrix: Any) -> Sparse:
    """A matrix in compressed rows with the index and value types that the kernels take."""
    result = sparse.csr_array(matrix, dtype=float)
    result.indices = result.indices.astype(np.int32, copy=False)
    result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def incidence(codes: Indices, levels: int, values: Floats | None = None) -> Sparse:
    """One entry a row, in the column that its code gives. A negative code leaves the row empty."""
    known = codes >= 0
    data = np.ones(int(known.sum())) if values is None else values[known]
    return compressed(sparse.csr_array((data, codes[known], offsets(known)), shape=(len(codes), levels)))


def scale_rows(matrix: Sparse, factors: Any) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)


def symmetrised(matrix: Floats) -> Floats:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2
