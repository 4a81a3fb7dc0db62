"""Estimates on the edge of the parameter space, named in words."""

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Parameters, Structure
from mivque._errors import listed, quoted
from mivque._estimators.reml.constrained import ZERO


def boundary_in_words(parameters: Parameters, standardised: Floats, residual_floor: float) -> list[str]:
    """The zero variances and singular matrices, for components in units of the traits' variances."""
    phrases = []
    for number, matrix in enumerate(parameters.matrices(standardised)):
        floor = ZERO if number < parameters.terms else max(ZERO, residual_floor)
        phrases += _phrases(parameters.structures[number], matrix, edge=2 * floor)
    return phrases


def _phrases(structure: Structure, matrix: Floats, edge: float) -> list[str]:
    name = quoted(structure.name)
    is_zero = np.diag(matrix) < edge
    rank = int((np.linalg.eigvalsh(matrix) >= edge).sum())
    phrases = []
    if is_zero.any():
        phrases.append(f"the variance of {name} is zero for {listed(np.array(structure.labels)[is_zero], 10)}")
    if rank < np.count_nonzero(~is_zero):
        phrases.append(f"the matrix of {name} is singular, of rank {rank} out of {len(matrix)}")
    return phrases
