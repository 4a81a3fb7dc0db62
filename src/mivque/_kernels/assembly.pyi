from mivque._arrays import Floats, Indices
from mivque._kernels.panels import Panels

class Items:
    def __init__(
        self,
        panels: Panels,
        equation_of: Indices,
        a: Indices,
        b: Indices,
        table: Indices,
        coefficient: Floats,
        shapes: Indices,
    ) -> None: ...
    def assemble(self, tables: Floats, out: Floats, begin: int, end: int) -> None: ...
    def collect(self, values: Floats, out: Floats, begin: int, end: int) -> None: ...
