"""Products with batches of vectors, which are laid out as rows x traits x vectors. Threads share the rows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mivque._arrays import Floats, Indices, Sparse
from mivque._kernels import products
from mivque._runtime.threads import parallel_map, thread_count

NUMBERS_FOR_A_THREAD = 200_000
MOST_PIECES = 8  # memory, not arithmetic, bounds these products


def _by_rows(kernel: Callable[[int, int], None], rows: int, numbers: int) -> None:
    """Each row is written by one thread, in one order, so the result does not depend on their number."""
    pieces = min(thread_count(), MOST_PIECES, numbers // NUMBERS_FOR_A_THREAD)
    if pieces < 2:
        kernel(0, rows)
    else:
        parallel_map(lambda piece: kernel(rows * piece // pieces, rows * (piece + 1) // pieces), range(pieces))


def add_product(
    matrix: Sparse,
    x: Floats,
    out: Floats,
    *,
    transposed: bool = False,
    traits: int,
    x_first: int = 0,
    out_first: int = 0,
) -> None:
    """out += M x, or M' x, on a run of adjacent `traits` that starts at `x_first` in x and at `out_first` in out."""
    arrays = matrix.indptr, matrix.indices, matrix.data
    kernel = partial(products.add_sparse_product, *arrays, transposed, x, x_first, out, out_first, traits)
    _by_rows(kernel, len(out), len(matrix.data) * traits * x.shape[2])


def times_blocks(
    blocks: Floats, x: Floats, *, which: Indices | None = None, scale: Floats | None = None, out: Floats | None = None
) -> Floats:
    """Each row of x times `blocks[which[row]]` and `scale[row]`. `out` may be x."""
    result = np.empty(x.shape) if out is None else out
    kernel = partial(
        products.block_product, np.ascontiguousarray(blocks), which, scale, np.ascontiguousarray(x), result
    )
    _by_rows(kernel, len(x), x.size)
    return result
