"""The fixed effects of the traits that share a formula: their rank, and least squares on them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, offsets, scale_rows
from mivque._design.block import Block, add_fitted, add_totals
from mivque._design.implied import GroupRegression, ImpliedColumns
from mivque._sparse.least_squares import ROUNDING, LeastSquares, Regression

SOLVE_BATCH = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """One effect's columns of X."""

    effect: str
    description: str
    matrix: Sparse | ImpliedColumns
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

    X is the `stored` columns, and then any `implied` ones. To ask for `incidences` or `trait_matrix` forms those too.
    """

    stored: Sparse
    implied: ImpliedColumns | None
    traits: Indices
    observed: Flags  # records x the block's traits
    names: list[str]
    effect_of: list[str]  # each column
    omitted: Flags  # columns x the block's traits
    is_covariate: Flags
    centres: Sparse
    effects: dict[str, str]  # what kind each effect is
    group_columns: dict[tuple[str, int], Indices]  # by term and effect, in the order that the user listed the groups
    normal_equations: list[Regression] = field(init=False)  # for each trait
    alive: Flags = field(init=False)  # columns x the block's traits: a largest set of independent columns

    def __post_init__(self) -> None:
        fits = self._factor_normal_equations()
        object.__setattr__(self, "normal_equations", fits)
        object.__setattr__(self, "alive", np.column_stack([fit.alive for fit in fits]))

    def __reduce__(self) -> tuple[Callable[[], "Fixed"], tuple[()]]:
        """A factor cannot be pickled, so it is made again."""
        given = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.init}
        return partial(Fixed, **given), ()

    @classmethod
    def of_columns(cls, parts: list[Columns], traits: Indices, observed: Flags) -> "Fixed":
        widths = [len(part.names) for part in parts]
        starts = offsets(widths)
        centres = [
            sparse.csr_array((len(observed), len(part.names))) if part.centres is None else part.centres
            for part in parts
        ]
        implied = [part.matrix for part in parts if isinstance(part.matrix, ImpliedColumns)]
        stored = [part.matrix for part in parts[: len(parts) - len(implied)]]
        return cls(
            stored=compressed(sparse.hstack(stored) if stored else (len(observed), 0)),
            implied=ImpliedColumns.joined(implied) if implied else None,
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

    @cached_property
    def incidences(self) -> list[Sparse]:  # type: ignore[override]
        if self.implied is None:
            return [self.stored]
        of_groups = self.implied.matrix(len(self.traits), "the unknown-parent groups as columns of X")
        return [compressed(sparse.hstack([self.stored, of_groups]))]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def effect_count(self) -> int:
        return 1

    @property
    def entries(self) -> Floats:
        of_stored = np.diff(self.stored.indptr).astype(float)
        return of_stored if self.implied is None else of_stored + self.implied.entries

    @property
    def is_group(self) -> Flags:
        """The columns of unknown-parent groups."""
        return np.arange(self.size) >= self.size - sum(map(len, self.group_columns.values()))

    def with_rows(self, change: Callable[[Sparse], Sparse], observed: Flags) -> "Fixed":
        """The block after a linear change of its rows, such as a choice of them."""
        implied = None if self.implied is None else dataclasses.replace(self.implied, z=change(self.implied.z))
        return dataclasses.replace(
            self, stored=change(self.stored), implied=implied, centres=change(self.centres), observed=observed
        )

    def add_totals(self, y: Floats, out: Floats) -> None:
        of_stored, of_implied = np.split(out, [self.stored.shape[1]])
        add_totals([self.stored], self.traits, y, of_stored)
        if self.implied is not None:
            on_labels = np.zeros((self.implied.z.shape[1], *out.shape[1:]))
            add_totals([self.implied.z], self.traits, y, on_labels)
            of_implied += self.implied.gather(on_labels.reshape(len(on_labels), -1)).reshape(of_implied.shape)

    def add_fitted(self, u: Floats, out: Floats) -> None:
        of_stored, of_implied = np.split(u, [self.stored.shape[1]])
        add_fitted([self.stored], self.traits, of_stored, out)
        if self.implied is not None:
            on_labels = self.implied.spread(of_implied.reshape(len(of_implied), -1))
            add_fitted([self.implied.z], self.traits, on_labels.reshape(len(on_labels), *u.shape[1:]), out)

    def trait_matrix(self, place: int) -> Sparse:
        """X for one trait, with empty rows where it is missing and empty columns for its references."""
        return self._for_trait(self.incidences[0], place)

    def _for_trait(self, leading_columns: Sparse, place: int) -> Sparse:
        matrix = scale_rows(leading_columns, self.observed[:, place])
        matrix.data *= ~self.omitted[matrix.indices, place]
        matrix.eliminate_zeros()
        return matrix

    def stored_fit(self, place: int) -> LeastSquares:
        """Least squares on the stored columns alone."""
        fit = self.normal_equations[place]
        plain = fit.leading if isinstance(fit, GroupRegression) else fit
        assert isinstance(plain, LeastSquares)
        return plain

    def _factor_normal_equations(self) -> list[Regression]:
        fits: list[Regression] = []
        for place in range(len(self.traits)):
            fits.append(fits[-1] if place and self._has_same_matrix(place, place - 1) else self._fit(place))
        return fits

    def _fit(self, place: int) -> Regression:
        count = self.stored.shape[1]
        rounding, rounding_of_implied = np.split(self._rounding(place), [count])
        x = self._for_trait(self.stored, place)
        trailing = int(self.is_group[:count].sum())
        of_stored = LeastSquares(x, rounding=rounding if count else 0, in_order=True, trailing=trailing)
        if self.implied is None:
            return of_stored
        z = scale_rows(self.implied.z, self.observed[:, place])
        z.eliminate_zeros()
        groups = dataclasses.replace(self.implied, z=z)
        return GroupRegression(of_stored, count, groups, ~self.omitted[count:, place], rounding_of_implied)

    def _has_same_matrix(self, place: int, other: int) -> bool:
        same_rows = np.array_equal(self.observed[:, place], self.observed[:, other])
        return same_rows and np.array_equal(self.omitted[:, place], self.omitted[:, other])

    def _rounding(self, place: int) -> Floats:
        """The sum of squares that rounding may leave of a constant covariate, or of a group given the others."""
        result = np.zeros(self.size) + 1e-26 * np.bincount(self.centres.indices, self.centres.data**2, self.size)
        for columns in self.group_columns.values():
            ones = np.zeros((self.size, self.width, 1))
            ones[columns, place, 0] = ~self.omitted[columns, place]
            fitted = np.zeros((len(self.observed), self.traits.max() + 1, 1))
            self.add_fitted(ones, fitted)
            all_groups = fitted[self.observed[:, place], self.traits[place], 0]
            result[columns] = ROUNDING * (all_groups @ all_groups)
        return result

    def has_records(self, place: int) -> Flags:
        """The columns that are not zero on every record of a trait."""
        rows = self.observed[:, place]
        sums = abs(self.stored).T @ rows
        if self.implied is not None:
            sums = np.append(sums, self.implied.gather((abs(self.implied.z).T @ rows)[:, None]))
        return np.asarray(sums + abs(self.centres).T @ rows > 0)

    def left_out(self, place: int) -> Flags:
        """The user's own effects that cannot be estimated for a trait. References and groups are not among them."""
        return ~self.alive[:, place] & ~self.omitted[:, place] & ~self.is_group

    def least_squares(self, y: Floats) -> Floats:
        """Ordinary least-squares coefficients, for y that is zero where a trait is missing."""
        totals = self.totals(y)
        return np.stack([fit.solve(totals[:, place]) for place, fit in enumerate(self.normal_equations)], axis=1)

    def uncentring(self, place: int) -> Sparse:
        """T, such that T b are the coefficients of the uncentred columns."""
        fit = self.stored_fit(place)
        identity = sparse.csc_array(sparse.identity(self.size))
        totals = sparse.csc_array(fit.x.T @ self.centres)
        # A reference level has no slope, so its centre moves nothing.
        centred = np.flatnonzero((np.diff(totals.indptr) > 0) & ~self.omitted[:, place])
        lengths = np.sqrt(np.bincount(fit.x.indices, fit.x.data**2, fit.x.shape[1]))[:, None]
        shift = sparse.csc_array(identity.shape)
        for start in range(0, len(centred), SOLVE_BATCH):
            batch = centred[start : start + SOLVE_BATCH]
            solution = fit.solve(totals[:, batch].toarray())
            contributions = np.abs(solution) * lengths
            solution[contributions < 1e-9 * contributions.max(axis=0)] = 0
            shift += identity[:, : len(solution)] @ sparse.csc_array(solution) @ identity[batch]
        # The centres are sums of class columns, which are not centred, unless such a column was aliased.
        return compressed(inv(identity + shift) if (shift @ shift).nnz else identity - shift)
