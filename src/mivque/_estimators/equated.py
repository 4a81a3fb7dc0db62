"""What every quadratic method does: forms are equated to their expectations, E(q) = B theta."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import synthesis
from mivque._equations.sampling import Average, Sampler
from mivque._errors import InputError, listed
from mivque._estimators.dispersion import Dispersion
from mivque._estimators.estimate import Estimate, balanced_inverse

DEPENDENT = 1e-10
NOTABLE_SE_ERROR = 0.03


def solver_of(design: Design, expectations: Floats) -> Floats:
    """B^-1, or an error that names the components which these forms do not separate."""
    parameters = design.parameters
    units = parameters.scales(parameters.units(design.variances))
    scaled = expectations * units
    _, values, vectors = np.linalg.svd(scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300))
    if values[-1] <= DEPENDENT * values[0]:
        involved = np.flatnonzero(np.abs(vectors[values <= DEPENDENT * values[0]]).max(axis=0) > 1e-4)
        raise InputError(
            f"This method's quadratics cannot separate {listed(map(parameters.name, involved.tolist()), 12)} in "
            'these records. Use method="mivque" or method="reml", which use all that the records hold.'
        )
    return balanced_inverse(expectations, units)


@dataclass
class Equated:
    """Estimates that still lack their sampling covariance. `solver` turns the quadratics into them."""

    sampler: Sampler
    quadratics: Floats
    expectations: Floats
    solver: Floats
    values: Floats
    route: str
    monte_carlo_error: Floats | None = None
    exact_covariance: Callable[[Design, Matrices], Floats] | None = None  # a quicker way than synthesis
    drawn: Average | None = None  # the expectations, where they were sampled

    @classmethod
    def exactly(cls, sampler: Sampler, expectations: Floats, route: str) -> "Equated":
        design = sampler.context.design
        q, solver = sampler.forms.quadratics(design.y[:, :, None])[0], solver_of(design, expectations)
        return cls(sampler, q, expectations, solver, solver @ q, route)

    def _cautions(self, covariance: Floats) -> list[str]:
        """Noise in B passes on part of one estimate's error to another, which matters if their scales are far apart."""
        if self.drawn is None:
            return []
        count = len(self.drawn.draws)
        leaks = self.solver @ (self.drawn.draws - self.expectations) / np.sqrt(count * (count - 1))
        passed = leaks @ covariance
        change = 2 * np.linalg.norm(np.diagonal(passed, axis1=1, axis2=2), axis=0) + (passed * leaks).sum(axis=(0, 2))
        if (change <= 2 * NOTABLE_SE_ERROR * np.diag(covariance)).all():
            return []
        return [
            f"Some standard errors have a Monte Carlo error above {NOTABLE_SE_ERROR:.0%}, and may be far too large. "
            'Use a prior nearer the scale of each trait, such as the default, or traces="exact".'
        ]

    def finish(self, prior: Matrices | None) -> Estimate:
        exact = self.exact_covariance or partial(synthesis.quadratic_covariance, self.sampler.build)
        dispersion = Dispersion.of(self.sampler, exact, self.solver)
        covariance = dispersion.using(self.sampler, dispersion.design.parameters.admissible(self.values))
        return Estimate(
            self.values, covariance, dispersion, self.quadratics, self.expectations, self.route, prior,
            self.monte_carlo_error, cautions=self._cautions(covariance),
        )  # fmt: skip
