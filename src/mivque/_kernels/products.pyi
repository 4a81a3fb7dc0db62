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
) -> None: ...
def block_product(blocks: Floats, which: Indices | None, scale: Floats | None, x: Floats, out: Floats) -> None: ...
def cross_products(x: Floats, y: Floats, which: Indices | None, scale: Floats | None, out: Floats) -> None: ...
def column_products(x: Floats, y: Floats) -> Floats: ...
def combine_columns(x: Floats, a: Floats, y: Floats, b: Floats) -> None: ...
