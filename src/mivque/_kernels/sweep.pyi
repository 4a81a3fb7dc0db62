from mivque._arrays import Floats
from mivque._kernels.panels import Panels

def eliminate(
    panels: Panels, values: Floats, inverse: Floats, fronts: Floats, begin: int, end: int, out: Floats
) -> None: ...
def update(
    panels: Panels,
    values: Floats,
    k: int,
    swept: Floats,
    begin: int,
    end: int,
    fronts: Floats,
    target_begin: int,
    target_end: int,
) -> None: ...
