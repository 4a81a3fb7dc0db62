"""The highest point that the climbs reach, with its standard errors."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mivque._arrays import Floats, symmetrised
from mivque._building.priors import default_prior
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._estimators.estimate import Estimate
from mivque._estimators.reml.ascent import RISE_LOST_IN_ROUNDING, Ascent
from mivque._estimators.reml.boundary import boundary_in_words
from mivque._routes.choice import open_route
from mivque._routes.route import Purpose, SolvingRoute
from mivque._runtime.options import Options
from mivque._traces.inversion import balanced_inverse

# With fewer degrees of freedom than both of these, the likelihood may well have several maxima.
FEW_PER_PARAMETER = 40
FEW_IN_ALL = 500


@dataclass(frozen=True)
class ExpectedInformation:
    """What a finished fit needs to compute B, which is twice the expected information, when it is asked for."""

    design: Design
    options: Options
    full: bool

    def expectations(self, at: Matrices) -> Floats:
        with open_route(self.design, self.options, Purpose.MIVQUE, at) as route:
            assert isinstance(route, SolvingRoute)
            return route.expectations(route.equations(at, without_fixed=self.full)).matrix

    def covariance(self, at: Matrices) -> Floats:
        return 2 * balanced_inverse(self.expectations(at))


def _other_starts(design: Design) -> list[Matrices]:
    """Each term dominant in turn, and then the residual, all without covariances."""
    diagonals = [np.diag(np.diag(matrix)) for matrix in default_prior(design)]
    terms = len(design.terms)
    return [
        [matrix if min(number, terms) == dominant else 0.03 * matrix for number, matrix in enumerate(diagonals)]
        for dominant in range(terms + 1)
    ]


def _best_ascent(design: Design, start: Matrices, route: SolvingRoute, full: bool) -> Ascent:
    best = Ascent(route, start, full)
    best.climb()
    has_few_records = design.degrees_of_freedom < min(FEW_PER_PARAMETER * len(design.parameters), FEW_IN_ALL)
    if has_few_records and design.terms and route.has_exact_traces and best.converged:
        for other_start in _other_starts(design):
            other = Ascent(route, other_start, full)
            other.climb()
            if other.point.log_likelihood > best.point.log_likelihood + RISE_LOST_IN_ROUNDING:
                best = other
    return best


def reml(design: Design, start: Matrices, route: SolvingRoute, full: bool = False) -> Estimate:
    """With `full`, maximum likelihood."""
    ascent = _best_ascent(design, start, route, full)
    top = ascent.point
    boundary = boundary_in_words(ascent.free, ascent.x, ascent.residual_floor)
    jacobian = ascent.jacobian(ascent.phi)
    covariance = symmetrised(jacobian @ np.linalg.inv(ascent.information()) @ jacobian.T)
    expected = ExpectedInformation(design, route.options.for_later(), full)
    return Estimate(
        values=ascent.history[-1][1],
        covariance=covariance,
        covariance_at=expected.covariance,
        quadratics=top.quadratics,
        expectations=partial(expected.expectations, top.at),
        route=str(route),
        prior=start,
        monte_carlo_error=top.traces.error(lambda draws: draws @ covariance / 2),
        matrices=top.at,
        log_likelihood=top.log_likelihood,
        converged=ascent.converged,
        history=ascent.history,
        boundary=boundary,
    )
