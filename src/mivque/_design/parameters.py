"""The list of parameters: the free and estimable elements of each covariance matrix.

Values are held either as one vector, or as a list of matrices: the terms', then the residual classes'.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from mivque._arrays import Flags, Floats, Indices, offsets
from mivque._design import definiteness

Matrices: TypeAlias = list[Floats]


@dataclass(frozen=True, eq=False)
class Structure:
    """One covariance matrix."""

    name: str
    labels: list[str]
    free: Flags
    unknown: Flags  # free, but with no bearing on the records
    trait: Indices  # of each row
    mean_square: Floats  # what a unit of each variance adds to a record's, on average
    share: float = 1  # of the records, for a class of the residual


class Parameters:
    def __init__(self, structures: list[Structure], terms: int, with_unknown: bool = False) -> None:
        self.structures, self.terms = structures, terms
        elements = [np.nonzero(np.triu(s.free & (with_unknown | ~s.unknown))) for s in structures]
        self.row, self.column = (np.concatenate(part) for part in zip(*elements, strict=True))
        self.bounds = offsets([len(rows) for rows, _ in elements])
        self.structure = np.repeat(np.arange(len(structures)), np.diff(self.bounds))

    def __len__(self) -> int:
        return len(self.row)

    def of(self, structure: int) -> slice:
        return slice(int(self.bounds[structure]), int(self.bounds[structure + 1]))

    @property
    def residual(self) -> slice:
        return slice(int(self.bounds[self.terms]), len(self))

    @property
    def residual_classes(self) -> int:
        return len(self.structures) - self.terms

    def name(self, i: int) -> str:
        structure = self.structures[self.structure[i]]
        row, column = structure.labels[self.row[i]], structure.labels[self.column[i]]
        return f"{structure.name}[{row}]" if row == column else f"{structure.name}[{row}, {column}]"

    def vector(self, matrices: Matrices) -> Floats:
        """The parameters' elements. The matrices may have further axes."""
        return np.concatenate([m[self.row[self.of(s)], self.column[self.of(s)]] for s, m in enumerate(matrices)])

    def derivatives(self, matrices: Matrices) -> Floats:
        """tr(M E_i), where E_i is the derivative of its covariance matrix."""
        both = self.vector([matrix + np.swapaxes(matrix, 0, 1) for matrix in matrices])
        return (both.T / np.where(self.row == self.column, 2, 1)).T

    def basis(self, structure: int) -> Floats:
        """E_i for each parameter of one matrix."""
        own, order = self.of(structure), len(self.structures[structure].labels)
        result = np.zeros((own.stop - own.start, order, order))
        each = np.arange(len(result))
        result[each, self.row[own], self.column[own]] = result[each, self.column[own], self.row[own]] = 1
        return result

    def matrices(self, vector: Floats) -> Matrices:
        result: Matrices = [np.zeros(structure.free.shape) for structure in self.structures]
        for s, matrix in enumerate(result):
            own = self.of(s)
            matrix[self.row[own], self.column[own]] = matrix[self.column[own], self.row[own]] = vector[own]
        return result

    def units(self, variances: Floats) -> list[Floats]:
        """For each row of each matrix, the standard deviation at which it would explain all of `variances`."""
        return [np.sqrt(variances[s.trait] / s.mean_square) for s in self.structures]

    def units_at(self, matrices: Matrices) -> list[Floats]:
        """The units given by the variance of a record at these values."""
        traits = len(self.structures[-1].trait)
        total = sum(
            np.bincount(s.trait, np.abs(np.diag(matrix)) * s.mean_square * s.share, traits)
            for s, matrix in zip(self.structures, matrices, strict=True)
        )
        return self.units(np.where(np.asarray(total) > 0, total, 1))

    def scales(self, units: list[Floats]) -> Floats:
        """Each parameter's unit, from those of the rows of the matrices."""
        return self.vector([np.outer(own, own) for own in units])

    def completed(self, matrices: Matrices) -> Matrices:
        pairs = zip(self.structures, matrices, self.units_at(matrices), strict=True)
        return [definiteness.completed(matrix, s.unknown, units) for s, matrix, units in pairs]

    def indefinite(self, matrices: Matrices) -> list[str]:
        pairs = zip(self.structures, matrices, self.units_at(matrices), strict=True)
        return [s.name for s, matrix, units in pairs if not definiteness.is_semidefinite(matrix, units)]

    def admissible(self, vector: Floats) -> Matrices:
        """Whole, semidefinite matrices at or near these values."""
        matrices = self.completed(self.matrices(vector))
        return list(map(definiteness.repaired, matrices, self.units_at(matrices)))

    def smallest_eigenvalues(self, matrices: Matrices) -> Floats:
        """Of each matrix, as a share of the variance of a record."""
        pairs = zip(matrices, self.units_at(matrices), strict=True)
        return np.array([definiteness.spectrum(matrix, units)[0][0] for matrix, units in pairs])

    def trait_powers(self) -> Floats:
        """Parameters x traits: the power with which each parameter scales when a trait does."""
        each = np.eye(len(self.structures[-1].trait))
        return self.vector([each[s.trait][:, None] + each[s.trait][None, :] for s in self.structures])

    def group_powers(self, matrices: Matrices) -> Floats:
        """The same for the groups of traits that the matrices leave uncorrelated with each other."""
        powers = self.trait_powers()
        linked = powers[self.vector(matrices) != 0]
        count, group = connected_components(linked.T @ linked, directed=False)
        return powers @ np.eye(count)[group]

    def blocks(self, prior: Matrices) -> Indices:
        """A number for each pair of those groups. B is zero between parameters with different ones."""
        return np.unique(self.group_powers(prior), axis=0, return_inverse=True)[1].ravel()
