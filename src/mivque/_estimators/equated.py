"""What every quadratic method does: forms are equated to their expectations, E(q) = B theta."""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms
from mivque._estimators.dispersion import Dispersion
from mivque._estimators.estimate import Estimate
from mivque._routes.route import Route
from mivque._traces.expectations import Expectations, Solution
from mivque._traces.inversion import separating_inverse
from mivque._traces.sampling import Average

NOTABLE_SE_ERROR = 0.03


@dataclass(frozen=True)
class Equated:
    """Estimates that still lack their sampling covariance."""

    forms: Forms
    quadratics: Floats
    expectations: Expectations
    solution: Solution


def quadratics_of_records(forms: Forms) -> Floats:
    return forms.quadratics(forms.design.y[:, :, None])[0]


def exact_expectations(forms: Forms, b: Floats, route: str) -> Expectations:
    """From a B that a method has worked out for its own forms."""
    return Expectations(average=Average.exactly(b), inverse=separating_inverse(forms.design, b), route=route)


def _cautions(expectations: Expectations, covariance: Floats) -> list[str]:
    """Noise in B passes on part of one estimate's error to another, which matters if their scales are far apart."""
    draws = expectations.average.draws
    if len(draws) < 2:
        return []
    leaks = expectations.inverse @ (draws - draws.mean(axis=0)) / np.sqrt(len(draws) * (len(draws) - 1))
    passed_on = leaks @ covariance
    first_order = 2 * np.linalg.norm(np.diagonal(passed_on, axis1=1, axis2=2), axis=0)
    second_order = (passed_on * leaks).sum(axis=(0, 2))
    if (first_order + second_order <= 2 * NOTABLE_SE_ERROR * np.diag(covariance)).all():
        return []
    return [
        f"Some standard errors have a Monte Carlo error above {NOTABLE_SE_ERROR:.0%}, and may be far too large. "
        'Use a prior nearer the scale of each trait, such as the default, or traces="exact".'
    ]


def with_standard_errors(
    equated: Equated, prior: Matrices | None, route: Route, covariance: Floats | None = None
) -> Estimate:
    """Unless the covariance is known, it is taken at the estimates, repaired if they are not admissible."""
    design = route.design
    inverse = equated.expectations.inverse
    if covariance is None:
        at = design.parameters.admissible(equated.solution.values)
        covariance = route.sampling_covariance(equated.forms, inverse, at)
    dispersion = Dispersion(
        design=design,
        options=route.options.for_later(),
        purpose=route.purpose,
        prior=prior,
        build=equated.forms.recipe,
        inverse=inverse,
    )
    return Estimate(
        values=equated.solution.values,
        covariance=covariance,
        covariance_at=dispersion,
        quadratics=equated.quadratics,
        expectations=equated.expectations.matrix,
        route=equated.expectations.route,
        prior=prior,
        monte_carlo_error=equated.solution.monte_carlo_error,
        cautions=_cautions(equated.expectations, covariance),
    )
