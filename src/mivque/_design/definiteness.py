"""Small covariance matrices that may be singular, indefinite or incomplete. `units` are the standard
deviations on whose scale a matrix is judged, so that nothing depends on the traits' own units."""

from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, symmetrised
from mivque._errors import InputError

ROUNDING = 1e-9


def standardised(matrix: Floats, units: Floats) -> Floats:
    return matrix / np.outer(units, units)


def spectrum(matrix: Floats, units: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(standardised(matrix, units))
    return values, vectors


def own_units(matrix: Floats) -> Floats:
    variances = np.abs(np.diag(matrix))
    return np.sqrt(np.where(variances > 0, variances, 1))


def is_semidefinite(matrix: Floats, units: Floats) -> bool:
    values = spectrum(matrix, units)[0]
    return bool(values[0] >= -ROUNDING * max(values[-1], 1))


def with_spectrum(values: Floats, vectors: Floats, units: Floats) -> Floats:
    return symmetrised((vectors * values) @ vectors.T) * np.outer(units, units)


def floored(matrix: Floats, units: Floats, floor: float) -> Floats:
    values, vectors = spectrum(matrix, units)
    return matrix if values[0] >= floor else with_spectrum(np.maximum(values, floor), vectors, units)


def square_root(matrix: Floats, units: Floats) -> Floats:
    """A factor that changes smoothly with the matrix, so that seeded draws do too."""
    values, vectors = spectrum(matrix, units)
    return units[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def repaired(matrix: Floats, units: Floats) -> Floats:
    if is_semidefinite(matrix, units):
        return matrix
    values, vectors = spectrum(matrix, units)
    return with_spectrum(np.where(values < 0, np.minimum(values**2, 1) / 10_000, values), vectors, units)


def completed(matrix: Floats, unknown: Flags, units: Floats) -> Floats:
    """The unknown elements filled so that the matrix is semidefinite, if it can be: zero where that will do."""
    if not unknown.any():
        return matrix
    start = np.where(unknown, np.diag(units**2), matrix)
    for margin in (1e-2, 1e-4, 0):
        result = start
        for _ in range(2000):
            if spectrum(result, units)[0][0] >= margin / 2 - ROUNDING / 10:
                return result
            previous, result = result, np.where(unknown, floored(result, units, margin), matrix)
            if np.abs((result - previous) / np.outer(units, units)).max() < 1e-14:
                break
    return result


def repair(matrix: Any, scale: Any = None) -> Any:
    """A positive semidefinite matrix near an indefinite one, which is otherwise returned as it is.

    The matrix is divided by the standard deviations in `scale`, by default those on its own diagonal. Each
    negative eigenvalue x then becomes min(x^2, 1) / 10,000. The result does not depend on the traits' units.
    """
    try:
        values = np.atleast_2d(np.array(matrix, dtype=float))
        units = own_units(values) if scale is None else np.array(scale, dtype=float).reshape(len(values))
        usable = values.shape == (len(units),) * 2 and np.isfinite(values).all() and (units > 0).all()
    except (TypeError, ValueError):
        usable = False
    if not usable or np.abs((values - values.T) / np.outer(units, units)).max() > 1e-8:
        raise InputError("repair takes a symmetric matrix of finite numbers, and a positive scale for each row.")
    if scale is None:
        # A trait with no variance has no unit to judge its covariances by, and they can only be zero.
        varies = np.diag(values) != 0
        values = values * np.outer(varies, varies)
    result = repaired(values, units)
    return pd.DataFrame(result, matrix.index, matrix.columns) if isinstance(matrix, pd.DataFrame) else result
