"""MIVQUE with an approximate inverse (Henderson's section 7).

The expectations are those of the approximation, so the estimates are still unbiased.
"""

from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.approximate import Approximate
from mivque._errors import InputError
from mivque._estimators.equated import Equated, quadratics_of_records
from mivque._routes.approximation import ApproximationRoute
from mivque._runtime.progress import stage

SINGULAR = 1e-6  # an eigenvalue of the prior, as a share of the variance of a record


def approximate(design: Design, prior: Matrices, route: ApproximationRoute, shape: str) -> Equated:
    if not design.terms or design.parameters.smallest_eigenvalues(prior).min() < SINGULAR:
        raise InputError(
            f'The method "{shape}" inverts the prior of every term, so it needs a random term and positive definite '
            'matrices. Use method="mivque", which takes singular ones, or method="mivque0".'
        )
    stage("The approximate inverse")
    forms = Approximate(design, prior, shape)
    q = quadratics_of_records(forms)
    b = route.expectations(forms, prior, f"{shape} inverse")
    return Equated(forms, q, b, b.solve(q))
