from mivque._arrays import Flags, Floats
from mivque._kernels.panels import Panels

def eliminate(
    panels: Panels, values: Floats, alive: Flags, floor: Floats | None, roots: Floats, begin: int, end: int
) -> bool: ...
def update(panels: Panels, values: Floats, begin: int, end: int, target_begin: int, target_end: int) -> None: ...
