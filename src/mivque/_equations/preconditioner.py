"""An approximate inverse of S, the Schur complement on the hubs, for conjugate gradients.

Each hub's own block of S accounts for nearly all of it. What is left are a few directions that the records say
little about: above all the level of each generation's sires, which their progeny's contemporary groups take up.
Those directions are solved for exactly, as in Mandel's (1993) balancing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, scale_rows
from mivque._design.block import Block
from mivque._design.design import Design
from mivque._design.memo import once_per_design
from mivque._design.term import Term
from mivque._equations.system import hub_levels, hubs_by_block, partition_system, set_up_system
from mivque._kernels.pedigree import parents_first
from mivque._sparse.schur import SchurComplement

ALLOWANCE = 1000  # numbers of the factor that are read for each link: about as far as a family reaches
MOST_DIRECTIONS = 96  # of a block
MOST_GENERATIONS = 16  # beyond which they are taken in runs
BUSIEST = 6  # hubs of a block that are taken singly, where not all can be
DEPENDENT = 1e-13


@dataclass(frozen=True, kw_only=True)
class Preconditioner:
    """With W the slow directions, X = W N is such that X'S X = I."""

    own_inverse: Sparse  # of each hub's own block of S
    directions: Sparse  # W
    normaliser: Floats  # N
    images: Floats  # S X

    @property
    def basis(self) -> Floats:
        """X."""
        return np.asarray(self.directions @ self.normaliser)

    def times(self, residual: Floats) -> Floats:
        """X X'r + (I - X X'S) D^-1 (I - S X X') r."""
        along = self.normaliser.T @ (self.directions.T @ residual)
        result = self.own_inverse @ (residual - self.images @ along)
        result += self.directions @ (self.normaliser @ (along - self.images.T @ result))
        return np.asarray(result)


def _generations(block: Block) -> Indices | None:
    """Of each level of a term that has a pedigree."""
    if not isinstance(block, Term) or block.kinship.parents is None or block.kinship.loadings is not None:
        return None
    return parents_first(np.ascontiguousarray(block.kinship.parents, np.int32))[1]


def _generations_of_records(design: Design, block: Block) -> Indices:
    """For each level of a block that has no pedigree, the mean generation of the animals on its records."""
    for term in design.terms:
        if (generations := _generations(term)) is not None:
            weights = abs(block.incidences[0]).T
            totals = weights @ (abs(term.incidences[0]) @ generations)
            return np.rint(totals / np.maximum(weights.sum(axis=1), 1e-300)).astype(int)
    return np.zeros(block.size, int)


def _in_runs(generations: Indices, most: int) -> Indices:
    """Classes of adjacent generations, numbered from 0."""
    distinct, rank = np.unique(generations, return_inverse=True)
    return rank * min(most, len(distinct), MOST_GENERATIONS) // len(distinct)


def _classes_of_hubs(design: Design, number: int, most: int) -> Indices:
    """For each of a block's hubs a number, which it shares with those of about its generation."""
    block = design.blocks[number]
    levels = hub_levels(design, number)
    generations = _generations(block)
    if len(levels) <= BUSIEST or (generations is None and len(levels) <= most):
        return np.arange(len(levels))
    if generations is not None:
        return _in_runs(generations[levels], most)

    # The hubs with most items, such as an intercept, are each a class.
    system = set_up_system(design)
    first, last = system.first_node[number : number + 2]
    items = sum(np.bincount(ends, minlength=last)[first + levels] for ends in (system.matrix.a, system.matrix.b))
    rank = np.argsort(np.argsort(-items, kind="stable"))
    is_other = rank >= BUSIEST
    rank[is_other] = BUSIEST + _in_runs(_generations_of_records(design, block)[levels[is_other]], most)
    return rank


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
