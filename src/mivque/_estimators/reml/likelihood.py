"""One round of REML: the likelihood at given covariances, with its score and its average information."""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices
from mivque._equations.variance import quadratics
from mivque._routes.route import SolvingRoute
from mivque._traces.sampling import Average

INFORMATION_TOLERANCE = 3e-3  # of an iterated solution; the information's error is its square


@dataclass(frozen=True, kw_only=True)
class Point:
    """All that a step from here needs. It holds no factor."""

    at: Matrices
    log_likelihood: float  # NaN where the route has no determinant
    quadratics: Floats
    traces: Average
    score: Floats
    information: Floats


class Trial:
    """The equations, solved at covariances that may yet be rejected.

    With `full`, the traces and the determinant are those of V^-1 in place of P, which gives ML.
    """

    def __init__(self, route: SolvingRoute, at: Matrices, full: bool) -> None:
        design = route.design
        self.route = route
        self.equations = route.equations(at)
        self.traced = route.equations(at, without_fixed=True) if full else self.equations
        self.py = self.equations.project(design.y[:, :, None])
        self.log_likelihood = -(route.log_determinant(self.traced) + float(np.vdot(design.y, self.py))) / 2
        if design.whitening is not None:
            self.log_likelihood += len(design.traits) * np.log(design.whitening.diagonal()).sum()

    def point(self) -> Point:
        route = self.route
        q = quadratics(route.design, self.py)[0]  # y'P V_i P y
        s, information = route.both(
            lambda: route.first_traces(self.traced),  # tr(P V_i)
            lambda: self.equations.with_tolerance(INFORMATION_TOLERANCE).information(self.py)[0],  # y'P V_i P V_j P y
        )
        s = route.precise_traces(self.traced, s, information)
        return Point(
            at=self.equations.at,
            log_likelihood=self.log_likelihood,
            quadratics=q,
            traces=s,
            score=(q - s.mean) / 2,
            information=information / 2,
        )
