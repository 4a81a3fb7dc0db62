"""The equations solved by sparse Cholesky, with exact traces from the selected inverse and the sweep."""

from functools import cached_property

import numpy as np

from mivque._arrays import Floats, incidence, symmetrised
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import ExactProjector
from mivque._equations.identities import known_products
from mivque._equations.mixed import Equations
from mivque._equations.system import analyse_system
from mivque._kernels import residual, traces
from mivque._sparse.factor import Factor


def _sum_by(group: np.ndarray, groups: int, blocks: Floats) -> Floats:
    total: Floats = incidence(group, groups).T @ blocks.reshape(len(blocks), -1)
    return total.reshape(groups, *blocks.shape[1:])


class Factored(Equations, ExactProjector):
    """With `without_fixed`, X is left out, and P is V^-1."""

    def __init__(self, design: Design, at: Matrices, without_fixed: bool = False) -> None:
        super().__init__(design, at)
        alive = design.alive.copy()
        if without_fixed:
            alive[: design.starts[len(design.fixed)]] = False
        self.factor = Factor(analyse_system(design), self.tables(), alive)

    def solve(self, right: Floats) -> Floats:
        return self.factor.solve(right)

    @property
    def log_determinant(self) -> float:
        relationships = sum(term.width * term.kinship.log_determinant for term in self.design.terms)
        return self.residual_log_determinant + relationships + self.factor.log_determinant

    @cached_property
    def _sums(self) -> Floats:
        return self.factor.table_sums()

    @cached_property
    def _pattern_sums(self) -> Floats:
        """For each pattern, the sum over its records of weight * W C^-1 W'."""
        system = self.system
        sums = self._sums[: len(system.pattern)]
        half = self.loadings[system.left] @ sums @ self.loadings[system.right].swapaxes(1, 2)
        return 2 * symmetrised(_sum_by(system.pattern, len(self.residual_inverses), half))

    @cached_property
    def _residual_forms(self) -> Floats:
        """Patterns x residual parameters x traits x traits: R^-1 R_i R^-1."""
        parameters, own = self.design.parameters, self.design.parameters.residual
        return residual.quadratic_blocks(
            self.residual_inverses, self.design.patterns.residual_class.astype(np.int64),
            parameters.structure[own] - parameters.terms, parameters.row[own], parameters.column[own],
        )  # fmt: skip

    def first_traces(self) -> Floats:
        design, system, patterns = self.design, self.system, self.design.patterns
        # Half the derivative of log det C in Lambda is S Lambda, with S_ab = tr(Z_a' P Z_b K). Unlike
        # tr(G^-1 G_i) - tr(C^-1 D_i), this subtracts nothing as G0 nears singularity.
        sums, inverses = self._sums[: len(system.pattern)], self.residual_inverses[system.pattern]
        slopes = _sum_by(system.left, len(system.kinds), inverses @ self.loadings[system.right] @ sums.swapaxes(1, 2))
        slopes += _sum_by(system.right, len(system.kinds), inverses @ self.loadings[system.left] @ sums)
        matrices = []
        for s, term in enumerate(design.terms):
            own = [slope for slope, (b, _) in zip(slopes, system.kinds, strict=True) if b == len(design.fixed) + s]
            matrices.append(np.vstack([slope[term.traits, : term.width] for slope in own]) @ self.inverse_roots[s])
        result = design.parameters.derivatives(matrices + self.at[len(matrices) :])
        # The expectation of e' Q_i e is tr(Q_i Var(e)), and Var(e) = R - W C^-1 W'.
        spread = patterns.blocks(self.at[len(matrices) :]) * patterns.counts[:, None, None] - self._pattern_sums
        result[design.parameters.residual] = traces.symmetric(self._residual_forms.swapaxes(0, 1), spread[None])[:, 0]
        return result

    def double_traces(self) -> tuple[Floats, float]:
        design, parameters, patterns = self.design, self.design.parameters, self.design.patterns
        k, traits, first_table = len(parameters), len(design.traits), len(self.system.pattern)
        within = np.zeros((k, k))  # tr(S^-1 S_i S^-1 S_j) - 2 tr(C^-1 T' Q_i S_j S^-1 T)
        tables = np.zeros((len(self._sums), k, self.system.order, self.system.order))
        for s, term in enumerate(design.terms):
            own, width = parameters.of(s), term.width
            whitened = self.inverse_roots[s] @ parameters.basis(s) @ self.inverse_roots[s].T
            tables[first_table + s, own, :width, :width] = whitened
            remainder = term.size * np.eye(width) - 4 * symmetrised(self._sums[first_table + s, :width, :width])
            within[own, own] = traces.general(whitened[:, None], (whitened @ remainder)[:, None])
        tables[:, parameters.residual] = self.record_tables(self._residual_forms)
        remainders = patterns.counts[:, None, None] * np.eye(traits) - 2 * self.residual_inverses @ self._pattern_sums
        for s in range(parameters.terms, len(parameters.structures)):
            own, rows = parameters.of(s), patterns.residual_class == s - parameters.terms
            forms = self._residual_forms[
                rows, own.start - parameters.residual.start : own.stop - parameters.residual.start
            ]
            within[own, own] = traces.general(forms.swapaxes(0, 1), parameters.basis(s)[:, None] @ remainders[rows])

        implied, directions, images = known_products(design, self.at, self.first_traces())
        swept = np.setdiff1d(np.arange(k), implied)
        sweep = self.factor.double_traces(tables[:, swept])
        result = np.zeros((k, k))
        result[np.ix_(swept, swept)] = sweep + symmetrised(within)[np.ix_(swept, swept)]
        for rows in (swept, implied):
            columns = images[rows] - result[np.ix_(rows, swept)] @ directions[swept]
            result[np.ix_(rows, implied)] = columns
            result[np.ix_(implied, rows)] = columns.T
        sizes = np.abs(np.diag(within))
        sizes[swept] = np.diag(sweep)
        loss = sizes / np.maximum(np.diag(result), 1e-30 * sizes + 1e-300)
        return symmetrised(result), float(loss.max())
