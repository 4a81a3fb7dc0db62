"""Best linear unbiased prediction at given covariances, and the variances of its errors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from mivque._arrays import Floats, Indices, Sparse, symmetrised
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import probes, variance
from mivque._equations.factored import Factored
from mivque._equations.iterative import Iterative
from mivque._equations.mixed import Equations
from mivque._equations.route import SMALLEST_RESIDUAL, choose_route, vector_bytes
from mivque._errors import quoted
from mivque._prediction.effects import Effects
from mivque._runtime.options import Options
from mivque._runtime.progress import stage
from mivque._runtime.threads import parallel_map, thread_count
from mivque._sparse.factor import bilinear_forms_by_solving

ERROR_DRAWS = 128
FEW_FUNCTIONS = 256  # whose variances are worth a solve each when there is no selected inverse


class Prediction(Effects):
    def __init__(self, design: Design, at: Matrices, options: Options) -> None:
        super().__init__(design)
        self.options, self.at, self.cautions = options.for_later(), list(at), list[str]()
        for s, units in list(enumerate(design.parameters.units_at(at)))[len(design.terms) :]:
            self.at[s] = definiteness.floored(at[s], units, SMALLEST_RESIDUAL)
            if self.at[s] is not at[s]:
                self.cautions.append(
                    f"The matrix of {quoted(design.parameters.structures[s].name)} is singular. For BLUP its "
                    f"smallest eigenvalues were raised to {SMALLEST_RESIDUAL:g} of the variance of a record."
                )
        self.route = choose_route(design, options, "blup")
        stage("Solving the equations")
        self.solution = self.equations.solution(design.y[:, :, None])
        self.residuals = design.y - self.equations.fitted(self.solution)[:, :, 0]
        if design.whitening is not None:
            self.residuals = spsolve_triangular(sparse.csr_matrix(design.whitening), self.residuals).reshape(
                design.y.shape
            )
        for part, coefficients in zip(design.split(self.solution), design.least_squares[1], strict=False):
            part += coefficients

    @cached_property
    def equations(self) -> Equations:
        return (Iterative if self.route.solver == "iterative" else Factored)(self.design, self.at)

    @property
    def is_exact(self) -> bool:
        return self.route.traces == "exact"

    def root(self, s: int) -> Floats:
        return self.equations.roots[s]

    def effects(self, s: int) -> Floats:
        """Labels x traits: u, and with unknown-parent groups u + Q g."""
        term = self.design.terms[s]
        values = self.equations.effects(self.solution)[len(self.design.fixed) + s][:, :, 0]
        values = values if term.kinship.loadings is None else term.kinship.loadings @ values
        if term.kinship.group_shares is not None:
            groups = self.group_rows(s) @ self.fixed_rows @ self.solution
            values = values + term.kinship.group_shares @ groups.reshape(-1, term.width)
        return values

    def error_covariance(self, functions: Floats) -> Floats:
        """F' C^-1 F, for columns of coefficients on the unknowns: Searle's eq. 42."""
        return symmetrised(functions.T @ self.equations.solve(functions))

    def _mean_over_errors(self, statistic: Callable[[Floats, Floats], Floats]) -> Floats:
        """Of a sum of squares in errors x with covariance C^-1; the statistic also gets C x."""
        design, equations, seed = self.design, self.equations.for_draws(), self.options.seed
        step, exact = int(np.clip(5e8 / vector_bytes(design), 1, 16)), sum(probes.exact_probe_counts(design))

        def batch(numbers: range) -> Floats:
            right = equations.totals(equations.weigh(probes.residuals(design, self.at, seed, numbers)))
            effects = np.zeros(right.shape)
            for part, v in zip(
                design.split(effects)[len(design.fixed) :],
                probes.standard_effects(design, seed, numbers),
                strict=True,
            ):
                part[:] = v
            equations.add_penalty(effects, right)
            return statistic(equations.solve(right), right) / (ERROR_DRAWS if numbers.start >= 0 else 1)

        batches = [
            part[i : i + step] for part in (range(-exact, 0), range(ERROR_DRAWS)) for i in range(0, len(part), step)
        ]
        total: Floats = np.zeros(())
        for start in range(0, len(batches), thread_count()):
            stage(f"Prediction error variances: {100 * start // len(batches)}%")
            total = total + sum(parallel_map(batch, batches[start : start + thread_count()]))
        return total

    def _forms(self, rows: Sparse, left: Indices, right: Indices) -> Floats:
        if isinstance(self.equations, Factored) and self.is_exact:
            return self.equations.factor.bilinear_forms(rows, left, right)
        if len(left) <= FEW_FUNCTIONS:
            return bilinear_forms_by_solving(self.equations.solve, rows, left, right)
        return self._mean_over_errors(lambda x, _: np.einsum("ij,ij->i", (y := rows @ x)[left], y[right]))

    def fixed_variances(self) -> Floats:
        each = np.arange(self.fixed_rows.shape[0])
        return self._forms(self.fixed_rows, each, each)

    def error_blocks(self, s: int) -> Floats:
        """Labels x traits x traits: Var(u - predicted u) for each label."""
        term, b = self.design.terms[s], len(self.design.fixed) + s
        stage("Prediction error variances")
        if not self.is_exact and term.kinship.loadings is None:
            # Given all other unknowns, a level's error has a known variance. Only the rest is sampled.
            def squares(x: Floats, right: Floats) -> Floats:
                rest = self.design.split(x - self.equations.precondition(right))[b]
                return rest @ rest.swapaxes(1, 2)

            blocks = self.equations.diagonal_inverses[b] + self._mean_over_errors(squares)
            return self.equations.roots[s] @ blocks @ self.equations.roots[s].T
        row, column = np.triu_indices(term.width)
        first = np.arange(len(term.kinship.labels))[:, None] * term.width
        blocks = np.empty((len(first), term.width, term.width))
        forms = self._forms(self.random_rows(s), (first + row).ravel(), (first + column).ravel())
        blocks[:, row, column] = blocks[:, column, row] = forms.reshape(len(first), -1)
        return blocks

    def group_error_blocks(self, s: int) -> Floats:
        """What the errors of the group effects add to `error_blocks`, to give those of u + Q g."""
        term = self.design.terms[s]
        shares = term.kinship.group_shares
        if shares is None:
            return np.zeros((1, term.width, term.width))
        groups, result = self.group_rows(s) @ self.fixed_rows, np.zeros((len(shares), term.width, term.width))
        for g, own in enumerate(shares.T):
            columns = self.equations.solve(groups[g * term.width : (g + 1) * term.width].T.toarray(order="C"))
            with_effects = variance.mix(self.equations.roots[s], self.design.split(columns)[len(self.design.fixed) + s])
            with_groups = np.tensordot(shares, (groups @ columns).reshape(-1, term.width, term.width), 1)
            result += own[:, None, None] * (2 * with_effects + with_groups)
        return symmetrised(result)
