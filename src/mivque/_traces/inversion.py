"""The inverse of B, whose rows and columns may differ in scale by any amount."""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._errors import InputError, listed

DEPENDENT = 1e-10


def balanced_inverse(matrix: Floats, units: Floats | None = None) -> Floats:
    """`units` are the parameters' own. Without them the matrix must be symmetric with a positive diagonal."""
    columns = 1 / np.sqrt(np.diag(matrix)) if units is None else units
    rows = columns if units is None else 1 / np.abs(matrix * columns).max(axis=1)
    return columns[:, None] * np.linalg.inv(rows[:, None] * matrix * columns) * rows


def separating_inverse(design: Design, expectations: Floats) -> Floats:
    """B^-1, or an error that names the components which the forms do not separate."""
    parameters = design.parameters
    units = parameters.scales(parameters.units(design.variances))
    scaled = expectations * units
    _, values, vectors = np.linalg.svd(scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300))
    is_null = values <= DEPENDENT * values[0]
    if is_null.any():
        involved = np.flatnonzero(np.abs(vectors[is_null]).max(axis=0) > 1e-4)
        raise InputError(
            f"This method's quadratics cannot separate {listed(map(parameters.name, involved.tolist()), 12)} in "
            'these records. Use method="mivque" or method="reml", which use all that the records hold.'
        )
    return balanced_inverse(expectations, units)
