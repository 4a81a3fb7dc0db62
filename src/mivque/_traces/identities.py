"""Products of B that are known from s, each of which saves a direction of the sweep.

A trait may be rescaled, and one that is recorded whenever another is may be added to that other. Either
changes every covariance matrix S to T S T', and log det V + log det X'V^-1 X by a constant. With L the
derivative of that change, s' L theta is then constant, and differentiating gives B L theta = L' s.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, Indices
from mivque._design.design import Design
from mivque._design.parameters import Matrices, Structure

INDEPENDENT = 0.05  # the least by which an identity must differ from the others, lest it magnify rounding


class KnownProducts(NamedTuple):
    implied: Indices  # the parameters that need no sweep
    directions: Floats  # U, whose rows for those parameters are the identity
    images: Floats  # B U


def _allowed_changes(design: Design) -> list[tuple[int, int]]:
    """The pairs (a, b) for which the model is the same after adding a multiple of trait a to trait b."""
    recorded = design.patterns.traits
    traits = len(design.traits)
    has_b_without_a = ~recorded[:, :, None] & recorded[:, None, :]
    allowed = ~has_b_without_a.any(axis=0)
    for block in design.blocks:
        is_in_block = np.isin(np.arange(traits), block.traits)
        allowed &= ~is_in_block[:, None] | is_in_block
    if not all(structure.free.all() for structure in design.parameters.structures):
        allowed &= np.eye(traits, dtype=bool)
    return list(zip(*np.nonzero(allowed), strict=True))


def _generator(structure: Structure, a: int, b: int) -> Floats:
    """The derivative of T, for adding trait a to trait b."""
    result = np.zeros(structure.free.shape)
    if a in structure.trait:
        result[structure.trait == b, structure.trait == a] = 1
    return result


def swept_directions(design: Design) -> int:
    """At most this many directions remain, at any positive definite prior."""
    changes = {frozenset(pair) for pair in _allowed_changes(design)}
    return max(len(design.parameters) - len(changes), 0)


def _identities(design: Design, at: Matrices, s: Floats) -> tuple[Floats, Floats]:
    """L theta and L's, with a column for each allowed change."""
    parameters = design.parameters
    slopes = parameters.matrices(s / np.where(parameters.row == parameters.column, 1, 2))
    moves = []
    images = []
    for a, b in _allowed_changes(design):
        generators = [_generator(structure, a, b) for structure in parameters.structures]
        changes = [generator @ matrix for generator, matrix in zip(generators, at, strict=True)]
        moves.append(parameters.vector([change + change.T for change in changes]))
        images.append(
            parameters.derivatives([2 * slope @ generator for generator, slope in zip(generators, slopes, strict=True)])
        )
    return np.transpose(moves), np.transpose(images)


def known_products(design: Design, at: Matrices, s: Floats) -> KnownProducts:
    parameters = design.parameters
    unit = parameters.scales(parameters.units_at(at))[:, None]
    moves, images = _identities(design, at, s)
    lengths = np.linalg.norm(moves / unit, axis=0)
    directions = moves / unit / lengths

    triangle, order = linalg.qr(directions, mode="r", pivoting=True)
    independent = order[: int((np.abs(np.diag(triangle)) > INDEPENDENT).sum())]
    directions = directions[:, independent]
    images = (images / lengths)[:, independent]
    implied = linalg.qr(directions.T, mode="r", pivoting=True)[1][: len(independent)]
    normaliser = np.linalg.inv(directions[implied]) / unit[implied].T
    return KnownProducts(implied, unit * directions @ normaliser, images @ normaliser)
