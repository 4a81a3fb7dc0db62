"""Products with batches of vectors, laid out as rows x traits x vectors. Indices are int32."""

from mivque._arrays import Floats, Indices

def add_sparse_product(
    start: Indices,
    index: Indices,
    data: Floats,
    transpose: bool,
    x: Floats,
    x_first: int,
    out: Floats,
    out_first: int,
    traits: int,
    low: int,
    high: int,
) -> None:
    """out += M x, or M' x with `transpose`, for M in the compressed rows `start`, `index` and `data`.

    Only `traits` adjacent traits take part: from `x_first` in x, and from `out_first` in out. Only the rows of
    out from `low` up to `high` change.
    """

def block_product(
    blocks: Floats, which: Indices | None, scale: Floats | None, x: Floats, out: Floats, low: int, high: int
) -> None:
    """out[row] = scale[row] blocks[which[row]] x[row], for blocks of traits x traits and rows `low` to `high`.

    Without `which` the first block serves all rows, and without `scale` it is 1. out may be x.
    """

def cross_products(x: Floats, y: Floats, which: Indices | None, scale: Floats | None, out: Floats) -> None:
    """out[which[row], a, b] += scale[row] x[row, a] y[row, b], for traits a and b and for each vector.

    Without `which` all rows go to out[0], and without `scale` it is 1.
    """

def column_products(x: Floats, y: Floats) -> Floats:
    """The inner product of each column of the matrix x with that of y."""

def combine_columns(x: Floats, a: Floats, y: Floats, b: Floats) -> None:
    """x = a x + b y in place, for matrices x and y, with a factor in a and in b for each column."""
