"""An approximate inverse of S, the Schur complement on the hubs, for conjugate gradients.

Each hub's own block of S accounts for nearly all of it. What is left are a few directions that the records say
little about: above all the level of each generation's sires, which their progeny's contemporary groups take up.
Those directions are solved for exactly, as in Mandel's (1993) balancing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, scale_rows
from mivque._design.design import Design
from mivque._design.memo import once_per_design
from mivque._equations.system import hubs_by_block, partition_system, set_up_system
from mivque._kernels.pedigree import parents_first
from mivque._sparse.schur import SchurComplement

ALLOWANCE = 1000  # numbers of the factor that are read for each link: about as far as a family reaches
MOST_DIRECTIONS = 48  # of a block
FEW_HUBS = 4  # in a block, so that each is a direction of its own
DEPENDENT = 1e-10


@dataclass(frozen=True, kw_only=True)
class Preconditioner:
    """With W the slow directions, X = W N is such that X'S X = I."""

    own_inverse: Sparse  # of each hub's own block of S
    directions: Sparse  # W
    normaliser: Floats  # N
    images: Floats  # S X

    def times(self, residual: Floats) -> Floats:
        """X X'r + (I - X X'S) D^-1 (I - S X X') r."""
        along = self.normaliser.T @ (self.directions.T @ residual)
        result = self.own_inverse @ (residual - self.images @ along)
        result += self.directions @ (self.normaliser @ (along - self.images.T @ result))
        return np.asarray(result)


def _classes_of_hubs(design: Design, block: int, most: int) -> Indices:
    """For each of a block's hubs, a number that it shares with those of about its generation."""
    first, last = set_up_system(design).first_node[block : block + 2]
    hubs = partition_system(design).hubs
    levels = hubs[(hubs >= first) & (hubs < last)] - first
    if len(levels) <= FEW_HUBS:
        return np.arange(len(levels))
    kinship = design.terms[block - len(design.fixed)].kinship if block >= len(design.fixed) else None
    if kinship is None or kinship.parents is None or kinship.loadings is not None:
        return np.zeros(len(levels), int)
    _, generations = parents_first(np.ascontiguousarray(kinship.parents, np.int32))
    assert generations is not None  # a loop was refused when the pedigree was read
    distinct, rank = np.unique(generations[levels], return_inverse=True)
    return rank * min(most, len(distinct)) // len(distinct)


@once_per_design
def slow_directions(design: Design) -> Sparse:
    """Hub equations x directions: one for each class of hubs and each of their effects."""
    partition = partition_system(design)
    # Where the hubs are very many, the images of the directions must not outgrow the factor of the rest.
    affordable = np.clip(partition.size // (len(partition.hub_equations) + 1), 1, MOST_DIRECTIONS)
    direction = np.full(len(partition.hub_equations), -1)
    count = 0
    for block, equations in enumerate(hubs_by_block(design)):
        width = equations.shape[1]
        classes = _classes_of_hubs(design, block, max(1, affordable // width))
        direction[equations] = count + classes[:, None] * width + np.arange(width)
        count += (classes.max(initial=-1) + 1) * width
    return incidence(direction, count)


def precondition(design: Design, schur: SchurComplement) -> Preconditioner:
    own_inverse = schur.diagonal(ALLOWANCE).inverse
    directions = scale_rows(slow_directions(design), schur.hub_alive)
    # In these units a direction has an energy of 1 if the hubs are unrelated.
    variances = own_inverse.diagonal()
    own_energy = directions.T @ np.divide(1, variances, where=variances > 0, out=np.zeros(len(variances)))
    has_energy = np.flatnonzero(own_energy > 0)
    directions = compressed(directions[:, has_energy] @ sparse.diags(own_energy[has_energy] ** -0.5))
    images = schur.times(directions.toarray()) if len(has_energy) else np.zeros(directions.shape)
    values, vectors = np.linalg.eigh(directions.T @ images)
    is_kept = values > DEPENDENT
    normaliser = vectors[:, is_kept] / np.sqrt(values[is_kept])
    return Preconditioner(
        own_inverse=own_inverse, directions=directions, normaliser=normaliser, images=images @ normaliser
    )
