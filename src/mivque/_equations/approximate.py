"""MIVQUE's quadratics in an approximate solution of the equations (Henderson's section 7).

With S the projector of R and X alone, u = C Z'S y, where C inverts only some elements of Z'SZ + G^-1.
"""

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

MOST_ELEMENTS = 3e7


def _main_effects(design: Design, first_level: Indices) -> Indices:
    """For each level of each term, the level of the main effect that it interacts with, or else itself."""
    parent = np.arange(first_level[-1])
    parts = [{part.strip() for part in term.columns[0].split(":")} for term in design.terms]
    for s, term in enumerate(design.terms):
        mains = [m for m, own in enumerate(parts) if own < parts[s]]
        if mains:
            m = max(mains, key=lambda m: design.terms[m].size)
            together = abs(term.incidences[0].T @ design.terms[m].incidences[0])
            parent[first_level[s] : first_level[s + 1]] = first_level[m] + np.ravel(together.argmax(axis=1))
    return parent


class Approximate(Forms):
    """`shape` is "diagonal", "block-diagonal" or "block-triangular"."""

    def __init__(self, design: Design, at: Matrices, shape: str) -> None:
        self.design, self.at, self.shape, terms = design, at, shape, len(design.terms)
        self.recipe = partial(Approximate, at=at, shape=shape)
        patterns, first = design.patterns, design.starts[len(design.fixed)]
        residual_inverses = patterns.inverses(at[terms:])[0]
        self.g_inverses = [np.linalg.inv(matrix) for matrix in at[:terms]]
        self.bounds = design.starts[len(design.fixed) :] - first
        self.fixed, self.z = Absorption(design, residual_inverses), design.matrix(design.terms)
        weighted = self.z.T @ patterns.matrix(residual_inverses, patterns.weights)
        self.inverse = self._approximate_inverse(compressed(weighted))

    def _elements(self, weighted: Sparse, rows: Indices, columns: Indices) -> Floats:
        """Of the symmetric matrix Z'SZ + G^-1."""
        lower, which = np.unique(
            np.maximum(rows, columns) * self.bounds[-1] + np.minimum(rows, columns), return_inverse=True
        )
        rows, columns = np.divmod(lower, self.bounds[-1])
        pairs = zip(self.design.terms, self.g_inverses, strict=True)
        penalty = sparse.block_diag([sparse.kron(term.kinship.inverse, g, format="coo") for term, g in pairs])
        values = np.ravel(compressed(weighted @ self.z + penalty)[rows, columns])
        if self.fixed.factor is not None:
            values -= self.fixed.factor.bilinear_forms(compressed(weighted @ self.fixed.x), rows, columns)
        return np.asarray(values[which])

    def _approximate_inverse(self, weighted: Sparse) -> Sparse:
        terms = self.design.terms
        first_level = offsets([term.size for term in terms])
        level = np.repeat(np.arange(first_level[-1]), np.repeat([t.width for t in terms], np.diff(first_level)))
        parent, lineage = _main_effects(self.design, first_level), [level]
        while (parent[lineage[-1]] != lineage[-1]).any():
            lineage.append(parent[lineage[-1]])
        block = np.arange(len(level)) if self.shape == "diagonal" else lineage[-1]
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        if sizes @ sizes > MOST_ELEMENTS:
            raise InputError(
                f"The blocks of a main effect with its interactions hold {sizes @ sizes:,} elements, past the limit "
                f'of {MOST_ELEMENTS:,.0f}. Use method="diagonal" or method="mivque".'
            )
        # The blocks of one size are inverted together.
        members = [
            order[runs(offsets(sizes)[:-1][sizes == size], sizes[sizes == size])].reshape(-1, size)
            for size in np.unique(sizes[sizes > 0])
        ]
        rows = np.concatenate([np.repeat(own, own.shape[1]) for own in members])
        columns = np.concatenate([np.tile(own, own.shape[1]).ravel() for own in members])
        values = self._elements(weighted, rows, columns)
        if self.shape == "block-triangular":
            values *= np.any([above[rows] == level[columns] for above in lineage], axis=0)
        parts = np.split(values, np.cumsum([own.size * own.shape[1] for own in members])[:-1])
        inverses = [
            np.linalg.inv(part.reshape(*own.shape, -1)).ravel() for part, own in zip(parts, members, strict=True)
        ]
        return compressed(sparse.csr_array((np.concatenate(inverses), (rows, columns)), shape=(len(level),) * 2))

    def _solve(self, y: Floats) -> tuple[list[Floats], list[Floats], Floats]:
        """For each term (I (x) G0^-1) u and G^-1 u; and R^-1 e."""
        flat = y.reshape(-1, y.shape[2])
        u = self.inverse @ (self.z.T @ self.fixed.project(flat))
        mixed, scores = [], []
        for term, g, part in zip(self.design.terms, self.g_inverses, np.split(u, self.bounds[1:-1]), strict=True):
            mixed.append(variance.mix(g, part.reshape(term.size, term.width, -1)))
            scores.append((term.kinship.inverse @ mixed[-1].reshape(term.size, -1)).reshape(mixed[-1].shape))
        return mixed, scores, self.fixed.project(flat - self.z @ u).reshape(y.shape)

    def quadratics(self, y: Floats) -> Floats:
        mixed, scores, residual_scores = self._solve(y)
        return variance.quadratics_of_scores(self.design, scores, mixed, residual_scores)

    def products(self, y: Floats) -> Floats:
        """S (w + Z C' (t - Z'S w)), with t = G^-1 G_i G^-1 u for a term's parameter, and else w = R_i R^-1 e."""
        parameters, (_, scores, residual_scores) = self.design.parameters, self._solve(y)
        t = np.zeros((self.bounds[-1], y.shape[2], len(parameters)))
        for s, (g, a) in enumerate(zip(self.g_inverses, scores, strict=True)):
            own = np.einsum("iab,lbm->lami", g @ parameters.basis(s), a, optimize=True)
            t[self.bounds[s] : self.bounds[s + 1], :, parameters.of(s)] = own.reshape(-1, *own.shape[2:])
        w = variance.derivatives(self.design, residual_scores)
        w[..., : parameters.residual.start] = 0
        flat = w.reshape(self.z.shape[0], -1)
        back = self.inverse.T @ (t.reshape(len(t), -1) - self.z.T @ self.fixed.project(flat))
        return self.fixed.project(flat + self.z @ back).reshape(w.shape)
