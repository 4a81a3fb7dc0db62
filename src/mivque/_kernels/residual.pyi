from mivque._arrays import Floats, Indices

def quadratic_blocks(
    inverses: Floats, pattern_class: Indices, parameter_class: Indices, rows: Indices, columns: Indices
) -> Floats: ...
