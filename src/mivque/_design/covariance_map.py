"""A covariance structure as a map from its own parameters phi to its matrix, with the Jacobian of that map.

The equations and the traces know only the elements of the matrices. With J the Jacobian, the score of phi is
J'(q - s) / 2 and its information J'B J / 2. So a new structure is a subclass, and a name in `STRUCTURES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mivque._arrays import Flags, Floats


class CovarianceMap(ABC):
    """Its matrices are in units in which a record of each trait has variance one.

    Unless it is a `Mask`, every phi must give a semidefinite matrix.
    """

    free: Flags  # the elements that are not always zero
    count: int  # of phi

    @abstractmethod
    def matrix(self, phi: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, phi: Floats) -> Floats:
        """The derivative of the matrix in each of phi, as count x order x order."""

    @abstractmethod
    def parameters_near(self, matrix: Floats) -> Floats:
        """A phi to start from, whose matrix is like this one."""


class Mask(CovarianceMap):
    """Phi is the free elements on and above the diagonal, by rows. The others are zero."""

    def __init__(self, free: Flags) -> None:
        self.free = free
        self._rows, self._columns = np.nonzero(np.triu(free))
        self.count = len(self._rows)

    def matrix(self, phi: Floats) -> Floats:
        result = np.zeros(self.free.shape)
        result[self._rows, self._columns] = result[self._columns, self._rows] = phi
        return result

    def jacobian(self, phi: Floats) -> Floats:
        return np.array([self.matrix(unit) for unit in np.eye(self.count)])

    def parameters_near(self, matrix: Floats) -> Floats:
        return matrix[self._rows, self._columns]


# Each makes the structure of a matrix of some order.
STRUCTURES: dict[str, Callable[[int], CovarianceMap]] = {
    "unstructured": lambda order: Mask(np.ones((order, order), bool)),
    "diagonal": lambda order: Mask(np.eye(order, dtype=bool)),
}
