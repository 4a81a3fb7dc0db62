"""The mixed model equations at given covariances (Henderson's eq. 1), whichever way they are solved.

Each term's effects are written u = (I (x) Lambda) v with Lambda Lambda' = G0, so that v has covariance
K (x) I. The equations in v need no inverse of G0, which may therefore be singular. They are C x = W'R^-1 y,
where W = [X, Z Lambda], and C is W'R^-1 W with K^-1 (x) I added for each term.
"""

from abc import abstractmethod

import numpy as np

from mivque._arrays import Floats
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.absorption import Absorption
from mivque._equations.forms import Projector
from mivque._equations.system import System, set_up_system
from mivque._equations.variance import mix
from mivque._sparse.batches import add_product

# A null direction of G0 keeps a column of this squared length in Lambda. It is far below rounding in V,
# but the elements of C^-1 that are proportional to it keep all their digits, and give the derivative.
TRACER = 1e-30


def _root_and_inverse(matrix: Floats, units: Floats, width: int, is_smooth: bool) -> tuple[Floats, Floats]:
    """Lambda, with `width` columns, and its left inverse.

    The smooth root follows small changes of G0, where eigenvectors may jump.
    """
    values, vectors = definiteness.spectrum(matrix, units)
    lengths = np.sqrt(np.maximum(values[-width:], TRACER))
    vectors = vectors[:, -width:]
    rotation = vectors if is_smooth else np.eye(width)
    return units[:, None] * vectors * lengths @ rotation.T, rotation @ (vectors / lengths).T / units


class Equations(Projector):
    """Vectors of unknowns are equations x batch, and those over the records are records x traits x batch.

    The blocks of `layout` give the unknowns. It is the design itself, unless some terms have fewer than their rows.
    """

    def __init__(self, design: Design, at: Matrices, smooth_roots: bool = False, layout: Design | None = None) -> None:
        super().__init__(design, at)
        self.layout = layout or design
        terms = len(design.terms)
        units = design.parameters.units_at(at)
        roots = [
            _root_and_inverse(at[number], units[number], term.width, smooth_roots)
            for number, term in enumerate(self.layout.terms)
        ]
        self.roots = [root for root, _ in roots]
        self.inverse_roots = [inverse for _, inverse in roots]
        self.residual_inverses, _, self.residual_log_determinant = design.patterns.inverses(at[terms:])
        # Without G, P needs only the equations of the fixed effects.
        self._absorption = Absorption(design, self.residual_inverses) if self.is_residual_only else None

    @property
    def system(self) -> System:
        """The pattern of C. A solver that works over the records never sets it up."""
        return set_up_system(self.layout)

    @property
    def loadings(self) -> Floats:
        """Kinds x traits x unknowns: what carries a level's unknowns to the traits of a record."""
        design = self.layout
        roots = [np.eye(block.width) for block in design.fixed] + self.roots
        loadings = np.zeros((len(self.system.kinds), len(design.traits), self.system.order))
        for loading, kind in zip(loadings, self.system.kinds, strict=True):
            block = design.blocks[kind.block]
            loading[block.traits, : block.width] = np.split(roots[kind.block], block.effect_count)[kind.effect]
        return loadings

    def record_tables(self, blocks: Floats) -> Floats:
        """The tables of W' M W, for M given as patterns x matrices x traits x traits."""
        system = self.system
        left = self.loadings[system.left, None]
        right = self.loadings[system.right, None]
        tables = np.zeros((len(system.matrix.shapes), blocks.shape[1], system.order, system.order))
        tables[: system.record_tables] = left.swapaxes(2, 3) @ blocks[system.pattern] @ right
        return tables

    def tables(self) -> Floats:
        """The tables of C."""
        tables = self.record_tables(self.residual_inverses[:, None])[:, 0]
        tables[self.system.record_tables :] = np.eye(self.system.order)
        return tables

    def weigh(self, y: Floats, out: Floats | None = None) -> Floats:
        """R^-1 y. `out` may be y."""
        return self.design.patterns.times(self.residual_inverses, self.design.patterns.weights, y, out)

    def totals(self, y: Floats) -> Floats:
        """W' y."""
        design = self.design
        result = np.zeros((design.equation_count, y.shape[2]))
        for block, part in zip(design.blocks, design.split(result), strict=True):
            block.add_totals(y, part)
        for root, part in zip(self.roots, design.random_parts(result), strict=True):
            mix(root.T, part, out=part)
        return result

    def residuals(self, y: Floats, solution: Floats) -> Floats:
        """y - W x. The solution is spent on it."""
        design = self.design
        result = y.copy()
        roots = [np.eye(block.width) for block in design.fixed] + self.roots
        for block, root, part in zip(design.blocks, roots, design.split(solution), strict=True):
            block.add_fitted(mix(-root, part, out=part), result)
        return result

    def add_penalty(self, x: Floats, out: Floats) -> None:
        """out += (K^-1 (x) I) v, for each term."""
        design = self.design
        for term, v, total in zip(design.terms, design.random_parts(x), design.random_parts(out), strict=True):
            add_product(term.kinship.inverse, v, total, traits=term.width)

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """C^-1 times each column."""

    def solution(self, y: Floats) -> Floats:
        """The unknowns for these records."""
        return self.solve(self.totals(self.weigh(y)))

    def _project(self, y: Floats) -> Floats:
        if self._absorption is not None:
            return self._absorption.project(y.reshape(-1, y.shape[2])).reshape(y.shape)
        residuals = self.residuals(y, self.solution(y))
        return self.weigh(residuals, out=residuals)
