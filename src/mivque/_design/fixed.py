"""The fixed effects of the traits that share a formula: their rank, and least squares on them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, offsets, scale_rows
from mivque._design.block import Block
from mivque._sparse.least_squares import ROUNDING, LeastSquares

SOLVE_BATCH = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """One effect's columns of X."""

    effect: str
    description: str
    matrix: Sparse
    names: list[str]
    omitted: Flags  # columns x traits: the reference levels, which are no part of the model
    is_covariate: bool = False
    centres: Sparse | None = None  # what was taken off the covariates, so that the user's X is their sum
    groups_of: tuple[str, int] | None = None  # for unknown-parent groups: their term, and which of its effects


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixed(Block):
    """Constructing one factors its normal equations, which do not depend on any prior.

    Of confounded columns the later is left out, and unknown-parent groups come last. Covariates are centred here:
    `uncentring` leads back to the coefficients that the user asked for. Methods name a trait by its `place`
    among those of the block.
    """

    observed: Flags  # records x the block's traits
    names: list[str]
    effect_of: list[str]  # each column
    omitted: Flags  # columns x the block's traits
    is_covariate: Flags
    centres: Sparse
    effects: dict[str, str]  # what kind each effect is
    group_columns: dict[tuple[str, int], Indices]  # by term and effect, in the order that the user listed the groups
    normal_equations: list[LeastSquares] = field(init=False)  # for each trait
    alive: Flags = field(init=False)  # columns x the block's traits: a largest set of independent columns

    def __post_init__(self) -> None:
        fits = self._factor_normal_equations()
        object.__setattr__(self, "normal_equations", fits)
        object.__setattr__(self, "alive", np.column_stack([fit.factor.alive for fit in fits]))

    def __reduce__(self) -> tuple[Callable[[], "Fixed"], tuple[()]]:
        """A factor cannot be pickled, so it is made again."""
        given = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.init}
        return partial(Fixed, **given), ()

    @classmethod
    def of_columns(cls, parts: list[Columns], traits: Indices, observed: Flags) -> "Fixed":
        widths = [len(part.names) for part in parts]
        starts = offsets(widths)
        centres = [sparse.csr_array(part.matrix.shape) if part.centres is None else part.centres for part in parts]
        return cls(
            incidences=[compressed(sparse.hstack([part.matrix for part in parts]))],
            traits=traits,
            observed=observed,
            names=[name for part in parts for name in part.names],
            effect_of=[part.effect for part in parts for _ in part.names],
            omitted=np.vstack([part.omitted for part in parts]),
            is_covariate=np.repeat([part.is_covariate for part in parts], widths),
            centres=compressed(sparse.hstack(centres)),
            effects={part.effect: part.description for part in parts if part.description},
            group_columns={
                part.groups_of: np.arange(starts[number], starts[number + 1])[::-1]
                for number, part in enumerate(parts)
                if part.groups_of is not None
            },
        )

    @property
    def is_group(self) -> Flags:
        """The columns of unknown-parent groups."""
        return np.arange(self.size) >= self.size - sum(map(len, self.group_columns.values()))

    def trait_matrix(self, place: int) -> Sparse:
        """X for one trait, with empty rows where it is missing and empty columns for its references."""
        matrix = scale_rows(self.incidences[0], self.observed[:, place])
        matrix.data *= ~self.omitted[matrix.indices, place]
        matrix.eliminate_zeros()
        return matrix

    def _factor_normal_equations(self) -> list[LeastSquares]:
        fits: list[LeastSquares] = []
        for place in range(len(self.traits)):
            if place and self._has_same_matrix(place, place - 1):
                fits.append(fits[-1])
                continue
            x = self.trait_matrix(place)
            fits.append(LeastSquares(x, rounding=self._rounding(x), in_order=True, trailing=int(self.is_group.sum())))
        return fits

    def _has_same_matrix(self, place: int, other: int) -> bool:
        same_rows = np.array_equal(self.observed[:, place], self.observed[:, other])
        return same_rows and np.array_equal(self.omitted[:, place], self.omitted[:, other])

    def _rounding(self, x: Sparse) -> Floats:
        """The sum of squares that rounding may leave of a constant covariate, or of a group given the others."""
        result = np.zeros(self.size) + 1e-26 * np.bincount(self.centres.indices, self.centres.data**2, self.size)
        for columns in self.group_columns.values():
            all_groups = x @ np.isin(np.arange(self.size), columns).astype(float)
            result[columns] = ROUNDING * (all_groups @ all_groups)
        return result

    def has_records(self, place: int) -> Flags:
        """The columns that are not zero on every record of a trait."""
        rows = self.observed[:, place]
        return np.asarray(abs(self.incidences[0]).T @ rows + abs(self.centres).T @ rows > 0)

    def left_out(self, place: int) -> Flags:
        """The user's own effects that cannot be estimated for a trait. References and groups are not among them."""
        return ~self.alive[:, place] & ~self.omitted[:, place] & ~self.is_group

    def least_squares(self, y: Floats) -> Floats:
        """Ordinary least-squares coefficients, for y that is zero where a trait is missing."""
        totals = self.totals(y)
        return np.stack([fit.factor.solve(totals[:, place]) for place, fit in enumerate(self.normal_equations)], axis=1)

    def uncentring(self, place: int) -> Sparse:
        """T, such that T b are the coefficients of the uncentred columns."""
        fit = self.normal_equations[place]
        identity = sparse.csc_array(sparse.identity(self.size))
        totals = sparse.csc_array(fit.x.T @ self.centres)
        # A reference level has no slope, so its centre moves nothing.
        centred = np.flatnonzero((np.diff(totals.indptr) > 0) & ~self.omitted[:, place])
        lengths = np.sqrt(np.bincount(fit.x.indices, fit.x.data**2, self.size))[:, None]
        shift = sparse.csc_array(identity.shape)
        for start in range(0, len(centred), SOLVE_BATCH):
            batch = centred[start : start + SOLVE_BATCH]
            solution = fit.factor.solve(totals[:, batch].toarray())
            contributions = np.abs(solution) * lengths
            solution[contributions < 1e-9 * contributions.max(axis=0)] = 0
            shift += sparse.csc_array(solution) @ identity[batch]
        # The centres are sums of class columns, which are not centred, unless such a column was aliased.
        return compressed(inv(identity + shift) if (shift @ shift).nnz else identity - shift)
