"""Estimates on the edge of the parameter space: naming it, and the sampling covariance along it."""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, symmetrised
from mivque._design.parameters import Parameters
from mivque._errors import listed, quoted
from mivque._estimators.constrained import ZERO


def boundary_of(parameters: Parameters, x: Floats, residual_floor: float) -> tuple[list[str], Floats]:
    """What lies on the boundary, in words; and a basis of the directions that stay on it."""
    found, constraints = [], [np.zeros((0, len(x)))]
    for s, (structure, matrix) in enumerate(zip(parameters.structures, parameters.matrices(x), strict=True)):
        edge = 2 * max(ZERO, residual_floor * (s >= parameters.terms))
        values, vectors = np.linalg.eigh(matrix)
        null, zero = vectors[:, values < edge], np.diag(matrix) < edge
        if zero.any():
            labels = np.array(structure.labels)[zero]
            found.append(f"the variance of {quoted(structure.name)} is zero for {listed(labels, 10)}")
        if null.shape[1] > zero.sum():
            rank = len(matrix) - null.shape[1]
            found.append(f"the matrix of {quoted(structure.name)} is singular, of rank {rank} out of {len(matrix)}")
        basis = parameters.basis(s)
        held = np.hstack([(null.T @ basis @ null).reshape(len(basis), -1), basis[:, zero].reshape(len(basis), -1)])
        constraints.append(np.zeros((held.shape[1], len(x))))
        constraints[-1][:, parameters.of(s)] = held.T
    return found, linalg.null_space(np.vstack(constraints), rcond=1e-7) if found else np.eye(len(x))


def covariance_along(directions: Floats, information: Floats) -> Floats:
    """The inverse information, with what lies on the boundary held there."""
    directions = np.where(np.linalg.norm(directions, axis=1, keepdims=True) > 1e-7, directions, 0)
    return symmetrised(directions @ np.linalg.inv(directions.T @ information @ directions) @ directions.T)
