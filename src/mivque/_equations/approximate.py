"""MIVQUE's quadratics in an approximate solution of the equations (Henderson's section 7).

With S the projector of R and X alone, u = C Z'S y, where C inverts only some elements of Z'SZ + G^-1.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, offsets, runs
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import variance
from mivque._equations.absorption import Absorption
from mivque._equations.forms import Forms
from mivque._errors import InputError

MOST_ELEMENTS = 3e7  # in all the blocks


@dataclass(frozen=True, kw_only=True)
class _Solution:
    """The approximate solution u, in the forms that the quadratics take."""

    related_scores: list[Floats]  # for each term, (I (x) G0^-1) u
    scores: list[Floats]  # for each term, G^-1 u
    residual_scores: Floats  # R^-1 e


class Approximate(Forms):
    """`shape` is "diagonal", "block-diagonal" or "block-triangular"."""

    def __init__(self, design: Design, at: Matrices, shape: str) -> None:
        self.design = design
        self.at = at
        self.shape = shape
        self.recipe = partial(Approximate, at=at, shape=shape)
        terms = len(design.terms)
        patterns = design.patterns
        residual_inverses, _, _ = patterns.inverses(at[terms:])
        self.g_inverses = [np.linalg.inv(matrix) for matrix in at[:terms]]
        term_starts = design.starts[len(design.fixed) :]
        self.bounds = term_starts - term_starts[0]  # of each term's unknowns in u
        self.fixed = Absorption(design, residual_inverses)
        self.z = design.matrix(design.terms)
        weighted_z = compressed(self.z.T @ patterns.matrix(residual_inverses, patterns.weights))  # Z'R^-1
        self.inverse = self._approximate_inverse(weighted_z)  # C

    def quadratics(self, y: Floats) -> Floats:
        solution = self._solve(y)
        return variance.quadratics_of_scores(
            self.design, solution.scores, solution.related_scores, solution.residual_scores
        )

    def products(self, y: Floats) -> Floats:
        """S (w + Z C' (t - Z'S w)), with t = G^-1 G_i G^-1 u for a term's parameter, and else w = R_i R^-1 e."""
        parameters = self.design.parameters
        solution = self._solve(y)

        t = np.zeros((self.bounds[-1], y.shape[2], len(parameters)))
        for number, (g_inverse, scores) in enumerate(zip(self.g_inverses, solution.scores, strict=True)):
            unknowns = slice(self.bounds[number], self.bounds[number + 1])
            by_level = np.einsum("iab,lbm->lami", g_inverse @ parameters.basis(number), scores, optimize=True)
            t[unknowns, :, parameters.of(number)] = by_level.reshape(-1, *by_level.shape[2:])

        w = variance.derivatives(self.design, solution.residual_scores)
        w[..., : parameters.residual.start] = 0
        w_columns = w.reshape(self.z.shape[0], -1)

        right = t.reshape(len(t), -1) - self.z.T @ self.fixed.project(w_columns)
        return self.fixed.project(w_columns + self.z @ (self.inverse.T @ right)).reshape(w.shape)

    def _solve(self, y: Floats) -> _Solution:
        columns = y.reshape(-1, y.shape[2])
        u = self.inverse @ (self.z.T @ self.fixed.project(columns))
        related_scores = []
        scores = []
        for number, term in enumerate(self.design.terms):
            effects = u[self.bounds[number] : self.bounds[number + 1]].reshape(term.size, term.width, -1)
            related = variance.mix(self.g_inverses[number], effects)
            related_scores.append(related)
            scores.append((term.kinship.inverse @ related.reshape(term.size, -1)).reshape(related.shape))
        residual_scores = self.fixed.project(columns - self.z @ u).reshape(y.shape)
        return _Solution(related_scores=related_scores, scores=scores, residual_scores=residual_scores)

    def _approximate_inverse(self, weighted_z: Sparse) -> Sparse:
        chain = _chain_of_main_effects(self.design)
        level = chain[0]
        unknowns = len(level)
        groups = _blocks_by_size(np.arange(unknowns) if self.shape == "diagonal" else chain[-1])

        # Every element of every block, row by row
        rows = np.concatenate([np.repeat(blocks, blocks.shape[1]) for blocks in groups])
        columns = np.concatenate([np.tile(blocks, blocks.shape[1]).ravel() for blocks in groups])
        values = self._elements(weighted_z, rows, columns)
        if self.shape == "block-triangular":
            # An equation keeps its own level and its main effects, and drops its interactions.
            values *= np.any([link[rows] == level[columns] for link in chain], axis=0)

        # The blocks of one size are inverted together.
        start = 0
        for blocks in groups:
            count, size = blocks.shape
            of_group = slice(start, start + count * size * size)
            values[of_group] = np.linalg.inv(values[of_group].reshape(count, size, size)).ravel()
            start = of_group.stop
        return compressed(sparse.csr_array((values, (rows, columns)), shape=(unknowns, unknowns)))

    def _elements(self, weighted_z: Sparse, rows: Indices, columns: Indices) -> Floats:
        """Of Z'SZ + G^-1. It is symmetric, so only those of its lower triangle are computed."""
        unknowns = self.bounds[-1]
        places = np.maximum(rows, columns) * unknowns + np.minimum(rows, columns)
        distinct_places, copy_of = np.unique(places, return_inverse=True)
        rows, columns = np.divmod(distinct_places, unknowns)

        # Z'R^-1 Z + G^-1
        precisions = [
            sparse.kron(term.kinship.inverse, g_inverse, format="coo")
            for term, g_inverse in zip(self.design.terms, self.g_inverses, strict=True)
        ]
        values = np.ravel(compressed(weighted_z @ self.z + sparse.block_diag(precisions))[rows, columns])

        # less Z'R^-1 X (X'R^-1 X)^-1 X'R^-1 Z
        if self.fixed.factor is not None:
            values -= self.fixed.factor.bilinear_forms(compressed(weighted_z @ self.fixed.x), rows, columns)
        return np.asarray(values[copy_of])


def _chain_of_main_effects(design: Design) -> list[Indices]:
    """For each unknown: its level, then that level's main effect, and so on. Levels are numbered through all terms."""
    level_counts = [term.size for term in design.terms]
    first_level = offsets(level_counts)
    width_of_level = np.repeat([term.width for term in design.terms], level_counts)
    main_effect = _main_effects(design, first_level)
    chain = [np.repeat(np.arange(first_level[-1]), width_of_level)]
    while (main_effect[chain[-1]] != chain[-1]).any():
        chain.append(main_effect[chain[-1]])
    return chain


def _main_effects(design: Design, first_level: Indices) -> Indices:
    """For each level of each term, the level of the main effect that it interacts with, or else itself."""
    terms = design.terms
    main_effect = np.arange(first_level[-1])
    factors = [set(map(str.strip, term.columns[0].split(":"))) for term in terms]
    for number, term in enumerate(terms):
        contained = [other for other in range(len(terms)) if factors[other] < factors[number]]
        if contained:
            main = max(contained, key=lambda other: terms[other].size)
            shared_records = abs(term.incidences[0].T @ terms[main].incidences[0])
            levels = slice(first_level[number], first_level[number + 1])
            main_effect[levels] = first_level[main] + np.ravel(shared_records.argmax(axis=1))
    return main_effect


def _blocks_by_size(block_of_unknown: Indices) -> list[Indices]:
    """For each size of block, the unknowns of those blocks, as blocks x size."""
    sizes = np.bincount(block_of_unknown)
    elements = sizes @ sizes
    if elements > MOST_ELEMENTS:
        raise InputError(
            f"The blocks of a main effect with its interactions hold {elements:,} elements, past the limit "
            f'of {MOST_ELEMENTS:,.0f}. Use method="diagonal" or method="mivque".'
        )
    by_block = np.argsort(block_of_unknown, kind="stable")
    starts = offsets(sizes)[:-1]
    groups: list[Indices] = []
    for size in np.unique(sizes[sizes > 0]):
        has_size = sizes == size
        groups.append(by_block[runs(starts[has_size], sizes[has_size])].reshape(-1, size))
    return groups
