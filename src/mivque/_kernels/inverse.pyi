from mivque._arrays import Floats, Indices
from mivque._kernels.panels import Panels

def invert(panels: Panels, values: Floats, inverse: Floats, begin: int, end: int, part: int, parts: int) -> None: ...
def bilinear_forms(
    panels: Panels,
    inverse: Floats,
    start: Indices,
    equation: Indices,
    data: Floats,
    left: Indices,
    right: Indices,
    out: Floats,
) -> None: ...
