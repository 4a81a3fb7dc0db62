"""The parameters phi of all the covariance structures together, over which the likelihood is climbed."""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, offsets
from mivque._design.parameters import Matrices, Parameters
from mivque._estimators.reml.constrained import best_step


class Coordinates:
    """`free` lists the elements x of the matrices, which are in units of the traits' variances."""

    def __init__(self, free: Parameters) -> None:
        self.free = free
        self.maps = [structure.covariance_map for structure in free.structures]
        self.counts = [own.count for own in self.maps]

    def _by_matrix(self, phi: Floats) -> list[Floats]:
        return np.split(phi, offsets(self.counts)[1:-1])

    def near(self, matrices: Matrices) -> Floats:
        """A phi whose matrices are like these."""
        return np.concatenate([own.parameters_near(matrix) for own, matrix in zip(self.maps, matrices, strict=True)])

    def elements(self, phi: Floats) -> Floats:
        """x."""
        return self.free.vector([own.matrix(part) for own, part in zip(self.maps, self._by_matrix(phi), strict=True)])

    def jacobian(self, phi: Floats) -> Floats:
        """J: the derivatives of x, as elements x phi."""
        parts = zip(self.maps, self._by_matrix(phi), strict=True)
        return np.asarray(linalg.block_diag(*(own.jacobian(part)[:, np.triu(own.free)].T for own, part in parts)))

    def best_step(self, phi: Floats, gradient: Floats, curvature: Floats, bounds: Matrices) -> Floats:
        """Maximise g'd - d'Hd/2. Only masks can leave their `bounds`, so the other parameters are absorbed first."""
        structures = self.free.structures
        is_masked = np.repeat([structure.is_mask for structure in structures], self.counts)
        others = ~is_masked
        coupling = curvature[np.ix_(others, is_masked)]
        solved = np.linalg.solve(curvature[np.ix_(others, others)], np.column_stack([gradient[others], coupling]))
        own_step, response = solved[:, 0], solved[:, 1:]

        step = np.zeros(len(phi))
        if masks := [number for number, structure in enumerate(structures) if structure.is_mask]:
            terms = sum(number < self.free.terms for number in masks)
            step[is_masked] = best_step(
                Parameters([structures[number] for number in masks], terms, with_unknown=True),
                phi[is_masked],
                gradient[is_masked] - coupling.T @ own_step,
                curvature[np.ix_(is_masked, is_masked)] - coupling.T @ response,
                [bounds[number] for number in masks],
            )
        step[others] = own_step - response @ step[is_masked]
        return step
