"""Products of B that are known from s, each of which saves a direction of the sweep.

A trait may be rescaled, and one that is recorded whenever another is may be added to that other. Either
changes every covariance matrix S to T S T', and log det V + log det X'V^-1 X by a constant. With L the
derivative of that change, s' L theta is then constant, and differentiating gives B L theta = L' s.
"""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, Indices
from mivque._design.design import Design
from mivque._design.parameters import Matrices, Structure

INDEPENDENT = 0.05  # the least by which an identity must differ from the others, lest it magnify rounding


def _allowed_changes(design: Design) -> list[tuple[int, int]]:
    """The pairs (a, b) for which the model is the same after adding a multiple of trait a to trait b."""
    recorded, traits = design.patterns.traits, len(design.traits)
    allowed = ~(~recorded[:, :, None] & recorded[:, None, :]).any(axis=0)
    for block in design.blocks:
        has = np.isin(np.arange(traits), block.traits)
        allowed &= ~has[:, None] | has
    if not all(structure.free.all() for structure in design.parameters.structures):
        allowed &= np.eye(traits, dtype=bool)
    return list(zip(*np.nonzero(allowed), strict=True))


def _generator(structure: Structure, a: int, b: int) -> Floats:
    result = np.zeros(structure.free.shape)
    if a in structure.trait:
        result[structure.trait == b, structure.trait == a] = 1
    return result


def swept_directions(design: Design) -> int:
    """At most this many directions remain, at any positive definite prior."""
    changes = {frozenset(pair) for pair in _allowed_changes(design)}
    return max(len(design.parameters) - len(changes), 0)


def known_products(design: Design, at: Matrices, s: Floats) -> tuple[Indices, Floats, Floats]:
    """Parameters that need no sweep, directions U whose rows for them are the identity, and B U."""
    parameters = design.parameters
    units = parameters.units_at(at)
    unit = parameters.scales(units)[:, None]
    slopes = parameters.matrices(s / np.where(parameters.row == parameters.column, 1, 2))
    moves, images = [], []
    for a, b in _allowed_changes(design):
        generators = [_generator(structure, a, b) for structure in parameters.structures]
        moves.append(parameters.vector([g @ m + m @ g.T for g, m in zip(generators, at, strict=True)]))
        images.append(parameters.derivatives([2 * slope @ g for g, slope in zip(generators, slopes, strict=True)]))
    directions = np.transpose(moves) / unit
    lengths = np.linalg.norm(directions, axis=0)
    triangle, order = linalg.qr(directions / lengths, mode="r", pivoting=True)
    chosen = order[: int((np.abs(np.diag(triangle)) > INDEPENDENT).sum())]
    directions, known = (directions / lengths)[:, chosen], (np.transpose(images) / lengths)[:, chosen]
    implied = linalg.qr(directions.T, mode="r", pivoting=True)[1][: len(chosen)]
    normaliser = np.linalg.inv(directions[implied]) / unit[implied].T
    return implied, unit * directions @ normaliser, known @ normaliser
