"""The sampling covariance of a finished fit's estimates, at other true values."""

from dataclasses import dataclass

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import Recipe
from mivque._routes.choice import open_route
from mivque._routes.route import Purpose
from mivque._runtime.options import Options


@dataclass(frozen=True, kw_only=True)
class Dispersion:
    """For estimates that are `inverse` times the quadratics. The forms are made again, and not kept."""

    design: Design
    options: Options
    purpose: Purpose
    prior: Matrices | None
    build: Recipe
    inverse: Floats

    def __call__(self, at: Matrices) -> Floats:
        with open_route(self.design, self.options, self.purpose, self.prior) as route:
            return route.sampling_covariance(self.build(self.design), self.inverse, at)
