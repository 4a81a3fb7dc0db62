"""The fixed effects of the traits that share a formula: their rank, and least squares on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, scale_rows
from mivque._caching import DropsCaches
from mivque._design.block import Block
from mivque._sparse.least_squares import LeastSquares

IN_FORMULA_ORDER = 1000  # columns up to which the later of two confounded ones is the one left out
SOLVE_BATCH = 64


@dataclass(frozen=True)
class Columns:
    """One effect's columns of X."""

    effect: str
    description: str
    matrix: Sparse
    names: list[str]
    omitted: Flags  # columns x traits: the reference levels, which are no part of the model
    is_covariate: bool = False
    centres: Sparse | None = None  # what was taken off the covariates, so that the user's X is their sum


@dataclass(eq=False)
class Fixed(Block, DropsCaches):
    """Covariates are centred here. `uncentring` leads back to the coefficients that the user asked for."""

    observed: Flags  # records x own traits
    names: list[str]
    effect_of: list[str]  # each column
    omitted: Flags  # columns x own traits
    is_covariate: Flags
    centres: Sparse
    effects: dict[str, str]  # what kind each effect is

    @classmethod
    def of_columns(cls, parts: list[Columns], traits: Indices, observed: Flags) -> "Fixed":
        def beside(matrices: list[Sparse]) -> Sparse:
            return compressed(sparse.hstack(matrices))

        return cls(
            [beside([part.matrix for part in parts])], traits, observed,
            [name for part in parts for name in part.names],
            [part.effect for part in parts for _ in part.names],
            np.vstack([part.omitted for part in parts]),
            np.repeat([part.is_covariate for part in parts], [len(part.names) for part in parts]),
            beside([sparse.csr_array(p.matrix.shape) if p.centres is None else p.centres for p in parts]),
            {part.effect: part.description for part in parts if part.description},
        )  # fmt: skip

    def trait_matrix(self, own: int) -> Sparse:
        """X for one trait, with empty rows where it is missing and empty columns for its references."""
        matrix = scale_rows(self.incidences[0], self.observed[:, own])
        matrix.data *= ~self.omitted[matrix.indices, own]
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def normal_equations(self) -> list[LeastSquares]:
        """For each trait. They do not depend on any prior."""
        fits: list[LeastSquares] = []
        rounding = 1e-26 * np.bincount(self.centres.indices, self.centres.data**2, self.size)
        for own in range(len(self.traits)):
            repeats = own and all((part[:, own] == part[:, own - 1]).all() for part in (self.observed, self.omitted))
            fits.append(
                fits[-1] if repeats else LeastSquares(self.trait_matrix(own), rounding, self.size <= IN_FORMULA_ORDER)
            )
        return fits

    @cached_property
    def alive(self) -> Flags:
        """Columns x own traits: a largest set of independent columns."""
        return np.column_stack([fit.factor.alive for fit in self.normal_equations])

    def least_squares(self, y: Floats) -> Floats:
        """Ordinary least-squares coefficients, for y that is zero where a trait is missing."""
        totals = self.totals(y)
        return np.stack([fit.factor.solve(totals[:, own]) for own, fit in enumerate(self.normal_equations)], axis=1)

    def uncentring(self, own: int) -> Sparse:
        """T, such that T b are the coefficients of the uncentred columns."""
        x, identity = self.trait_matrix(own), sparse.csc_array(sparse.identity(self.size))
        totals = sparse.csc_array(x.T @ self.centres)
        centred = np.flatnonzero(np.diff(totals.indptr))
        shift = sparse.csc_array(identity.shape)
        norms = np.sqrt(np.bincount(x.indices, x.data**2, self.size))[:, None]
        for start in range(0, len(centred), SOLVE_BATCH):
            batch = centred[start : start + SOLVE_BATCH]
            solution = self.normal_equations[own].factor.solve(totals[:, batch].toarray())
            sizes = np.abs(solution) * norms
            solution[sizes < 1e-9 * sizes.max(axis=0)] = 0
            shift += sparse.csc_array(solution) @ identity[batch]
        # The centres are sums of class columns, which are not centred, unless such a column was aliased.
        return compressed(inv(identity + shift) if (shift @ shift).nnz else identity - shift)
