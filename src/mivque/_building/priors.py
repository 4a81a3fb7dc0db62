"""Values for the covariance matrices: a user's, checked, or the default prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mivque._arrays import Floats, symmetrised
from mivque._building.specification import RESIDUAL, aligned
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.parameters import Matrices, Parameters, Structure
from mivque._errors import InputError, listed, quoted, unknown_name, warn

RANDOM_SHARE = 1 / 3  # of a trait's variance, as is usual for a heritability
CLOSEST_TO_SINGULAR = 0.05  # the smallest eigenvalue of the default prior's correlations


def stated_matrices(parameters: Parameters, values: Any, what: str) -> Matrices:
    """`what` is the name of the argument, for messages."""
    names = [structure.name for structure in parameters.structures]
    if not isinstance(values, Mapping):
        raise InputError(f"The {what} must map each of {listed(names, 30)} to a matrix or a number.")
    for name in values:
        if name not in (*names, RESIDUAL):
            raise unknown_name("term", name, names, f" in the {what}")
    matrices = []
    for s, structure in enumerate(parameters.structures):
        key = RESIDUAL if s >= parameters.terms and structure.name not in values else structure.name
        if key not in values:
            raise InputError(f"The {what} has no value for {quoted(structure.name)}. Give one for every term.")
        matrices.append(_checked(structure, values[key], f"The {what} for {quoted(structure.name)}"))
    if not any(matrix.any() for matrix in matrices):
        raise InputError(f"The {what} has no positive variance. Give one to {quoted(names[-1])} at least.")
    return matrices


def _checked(structure: Structure, value: Any, what: str) -> Floats:
    matrix = aligned(value, structure.labels, what)
    gaps = np.isnan(matrix)
    if not np.isfinite(matrix[~(gaps & (structure.unknown | ~structure.free))]).all():
        raise InputError(f"{what} has a missing or infinite element. Give a number for each.")
    matrix[gaps] = 0
    units = definiteness.own_units(matrix)
    if np.abs((matrix - matrix.T) / np.outer(units, units)).max() > 1e-8:
        raise InputError(f"{what} is not symmetric. Give the same covariance above and below the diagonal.")
    if matrix[~structure.free].any():
        warn(f"{what} has covariances that its structure fixes at zero. They were set to zero.")
    matrix = definiteness.completed(symmetrised(matrix) * structure.free, gaps & structure.free, units)
    variances = np.diag(matrix)
    if (variances < 0).any() or matrix[variances == 0].any() or not definiteness.is_semidefinite(matrix, units):
        raise InputError(
            f"{what} is indefinite: a covariance matrix must be positive definite or semidefinite. "
            "Check for a negative variance or correlations too large together, or use mivque.repair."
        )
    return matrix


def phenotypic_correlations(design: Design) -> Floats:
    """Of the least-squares residuals, over the records that have both traits, shrunk if nearly singular."""
    y, observed = design.y, design.observed.astype(float)
    squares, together = (y**2).T @ observed, observed.T @ observed
    spread = np.sqrt(squares * squares.T)
    # Two more records than there are keep a correlation from a handful of them modest.
    correlations = np.divide(y.T @ y, spread, where=spread > 0, out=np.zeros_like(spread))
    correlations *= together / (together + 2)
    np.fill_diagonal(correlations, 1)
    return correlations


def default_prior(design: Design) -> Matrices:
    """A trait's random effects share a third of its least-squares variance, and the rest is residual."""
    parameters, traits = design.parameters, len(design.traits)
    effects = sum((np.bincount(s.trait, minlength=traits) for s in parameters.structures[: parameters.terms]), 0)
    correlations = phenotypic_correlations(design)
    matrices = []
    for s, (structure, units) in enumerate(zip(parameters.structures, parameters.units(design.variances), strict=True)):
        shares = (
            (1 - RANDOM_SHARE * (effects > 0)) * np.ones(traits)
            if s >= parameters.terms
            else RANDOM_SHARE / np.maximum(effects, 1)
        )
        effect = np.arange(len(units)) // len(np.unique(structure.trait))
        own = correlations[np.ix_(structure.trait, structure.trait)] * (effect[:, None] == effect) * structure.free
        smallest = np.linalg.eigvalsh(own)[0]
        if smallest < CLOSEST_TO_SINGULAR:
            identity = np.eye(len(own))
            own = identity + (own - identity) * (1 - CLOSEST_TO_SINGULAR) / (1 - smallest)
        deviations = units * np.sqrt(shares[structure.trait])
        matrices.append(own * np.outer(deviations, deviations))
    return matrices
