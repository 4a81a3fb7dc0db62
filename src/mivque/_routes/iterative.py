"""The route that needs no factor of the whole equations."""

from dataclasses import dataclass

from mivque._design.parameters import Matrices
from mivque._equations.iterative import Iterative
from mivque._routes.route import SolvingRoute


@dataclass(frozen=True, kw_only=True)
class IterativeRoute(SolvingRoute):
    solver = "iterative"

    def mixed_model_equations(self, at: Matrices, without_fixed: bool = False) -> Iterative:
        return Iterative(self.design, at)
