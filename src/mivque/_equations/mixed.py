"""The mixed model equations at given covariances, whichever way they are solved.

Each term's effects are written u = (I (x) Lambda) v with Lambda Lambda' = G0, so that v has covariance
K (x) I. The equations in v need no inverse of G0, which may therefore be singular.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, symmetrised
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.absorption import Absorption
from mivque._equations.forms import Projector
from mivque._equations.system import set_up_system
from mivque._equations.variance import mix
from mivque._kernels.products import add_sparse_product, block_product

# A null direction of G0 keeps a column of this squared length in Lambda. It is far below rounding in V,
# but the elements of C^-1 that are proportional to it keep all their digits, and give the derivative.
TRACER = 1e-30


class Equations(Projector):
    def __init__(self, design: Design, at: Matrices) -> None:
        super().__init__(design, at)
        self.system = set_up_system(design)
        self.roots, self.inverse_roots = [], []
        for matrix, units in zip(at[: len(design.terms)], design.parameters.units_at(at), strict=False):
            values, vectors = definiteness.spectrum(matrix, units)
            lengths = np.sqrt(np.maximum(values, TRACER))
            self.roots.append(units[:, None] * vectors * lengths)
            self.inverse_roots.append((vectors / lengths).T / units)
        self.residual_inverses, _, self.residual_log_determinant = design.patterns.inverses(at[len(design.terms) :])

        self.loadings = np.zeros((len(self.system.kinds), len(design.traits), self.system.order))
        factors = [np.eye(block.width) for block in design.fixed] + self.roots
        for loading, (b, effect) in zip(self.loadings, self.system.kinds, strict=True):
            traits = design.blocks[b].traits
            loading[traits, : len(factors[b])] = factors[b][effect * len(traits) :][: len(traits)]

    def record_tables(self, blocks: Floats) -> Floats:
        """The tables of W' M W, for M given as patterns x matrices x traits x traits."""
        system = self.system
        left, right = self.loadings[system.left, None], self.loadings[system.right, None]
        tables = np.zeros((len(system.matrix.shapes), blocks.shape[1], system.order, system.order))
        tables[: len(system.pattern)] = left.swapaxes(2, 3) @ blocks[system.pattern] @ right
        return tables

    def tables(self) -> Floats:
        """The tables of C."""
        tables = self.record_tables(self.residual_inverses[:, None])[:, 0]
        tables[len(self.system.pattern) :] = np.eye(self.system.order)
        return tables

    def weigh(self, y: Floats) -> Floats:
        """R^-1 y."""
        return self.design.patterns.times(self.residual_inverses, self.design.patterns.weights, y)

    def totals(self, y: Floats) -> Floats:
        """W' y."""
        design = self.design
        parts = [block.totals(y) for block in design.fixed]
        parts += [mix(root.T, term.totals(y)) for term, root in zip(design.terms, self.roots, strict=True)]
        return np.concatenate([part.reshape(-1, y.shape[2]) for part in parts])

    def effects(self, x: Floats) -> list[Floats]:
        """b and u of each block, from a solution."""
        parts, fixed = self.design.split(x), len(self.design.fixed)
        return parts[:fixed] + list(map(mix, self.roots, parts[fixed:]))

    def fitted(self, x: Floats) -> Floats:
        """W x."""
        result = np.zeros((*self.design.observed.shape, x.shape[1]))
        for block, effect in zip(self.design.blocks, self.effects(x), strict=True):
            block.add_fitted(effect, result)
        return result

    @cached_property
    def diagonal_inverses(self) -> list[Floats]:
        """For each block, the inverse of each level's own part of C: the preconditioner."""
        matrix, design = self.system.matrix, self.design
        own = matrix.a == matrix.b
        shape = (len(matrix.widths), len(matrix.shapes))
        weights = sparse.csr_array((matrix.coefficient[own], (matrix.a[own], matrix.table[own])), shape=shape)
        tables, result = 2 * symmetrised(self.tables()), []
        for b, (block, living) in enumerate(zip(design.blocks, design.split(design.alive), strict=True)):
            alive = living.astype(bool)
            rows = weights[self.system.first_node[b] : self.system.first_node[b + 1]]
            blocks = rows @ tables[:, : block.width, : block.width].reshape(len(tables), -1)
            pairs = alive & alive.swapaxes(1, 2)
            blocks = blocks.reshape(pairs.shape) * pairs + np.eye(block.width) * ~alive
            scale = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
            scale = scale[:, :, None] * scale[:, None, :]
            result.append(np.linalg.inv(blocks / scale) / scale * pairs)
        return result

    def precondition(self, x: Floats) -> Floats:
        result = np.empty(x.shape)
        for inverses, part, out in zip(
            self.diagonal_inverses, self.design.split(x), self.design.split(result), strict=True
        ):
            block_product(inverses, np.arange(len(part), dtype=np.int32), None, part, out)
        return result

    def add_penalty(self, x: Floats, out: Floats) -> None:
        """out += (K^-1 (x) I) v, for each term."""
        design, fixed = self.design, len(self.design.fixed)
        for term, v, part in zip(design.terms, design.split(x)[fixed:], design.split(out)[fixed:], strict=True):
            k = term.kinship.inverse
            add_sparse_product(k.indptr, k.indices, k.data, False, v, 0, part, 0, term.width)

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """C^-1 times each column."""

    def solution(self, y: Floats) -> Floats:
        return self.solve(self.totals(self.weigh(y)))

    @cached_property
    def fixed(self) -> Absorption:
        return Absorption(self.design, self.residual_inverses)

    def _project(self, y: Floats) -> Floats:
        if self.is_residual_only:
            return self.fixed.project(y.reshape(-1, y.shape[2])).reshape(y.shape)
        residuals = self.fitted(self.solution(y))
        return self.weigh(np.subtract(y, residuals, out=residuals))
