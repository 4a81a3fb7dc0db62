"""What every method returns, and the solution of the equations E(q) = B theta that most share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mivque._arrays import Floats, symmetrised
from mivque._design.parameters import Matrices


@dataclass
class Estimate:
    values: Floats
    covariance: Floats  # of the estimates
    covariance_at: Callable[[Matrices], Floats]
    quadratics: Floats
    expectations: Floats | Callable[[], Floats]
    route: str
    prior: Matrices | None = None
    monte_carlo_error: Floats | None = None  # of each estimate
    matrices: Matrices | None = None  # whole, where the method kept them inside the parameter space
    log_likelihood: float | None = None
    converged: bool = True
    history: list[tuple[float, Floats]] = field(default_factory=list)  # log-likelihood and values by round
    boundary: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def balanced_inverse(matrix: Floats, units: Floats | None = None) -> Floats:
    """The inverse of a matrix whose rows and columns may differ in scale by any amount.

    `units` are the parameters' own. Without them the matrix must be symmetric with a positive diagonal.
    """
    columns = 1 / np.sqrt(np.diag(matrix)) if units is None else units
    rows = columns if units is None else 1 / np.abs(matrix * columns).max(axis=1)
    return columns[:, None] * np.linalg.inv(rows[:, None] * matrix * columns) * rows


def sandwich(solver: Floats, quadratic_covariance: Floats) -> Floats:
    """Eqs. 54 and 55, for estimates that are `solver` times the quadratics."""
    return symmetrised(solver @ quadratic_covariance @ solver.T)
