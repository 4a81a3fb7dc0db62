"""Quadratic forms y' Q_i y, one for each parameter. Nearly every estimator is a choice of these."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from mivque._arrays import Floats, symmetrised
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import variance
from mivque._runtime.threads import parallel_map, thread_count

BATCH_NUMBERS = 4e7  # in one batch of vectors over the records
CACHED_NUMBERS = 2e5
SE_ERROR = 0.005  # the relative Monte Carlo error allowed in a standard error
COSTLY_SE_ERROR = 0.008  # where draws are slow or vary much; 2% is still 2.5 times this
BATCH_COLUMNS = 24  # beyond which a solve gains nothing


class Forms(ABC):
    design: Design
    se_error = SE_ERROR

    def for_draws(self) -> Self:
        """The same forms, which may be less precise than the records need."""
        return self

    def quadratics(self, y: Floats) -> Floats:
        """y' Q_i y, as batch x parameters."""
        return variance.inner_products(y[..., None], self.products(y))[:, 0]

    @abstractmethod
    def products(self, y: Floats) -> Floats:
        """Q_i y, as records x traits x batch x parameters."""

    def variance_draws(self, y: Floats, at: Matrices) -> Floats:
        """2 (Q_i y)' V (Q_j y), whose mean over y ~ N(0, V) is the covariance of the quadratics."""
        w = self.products(y)
        spread = variance.times(self.design, at, variance.flattened(w)).reshape(w.shape)
        return 2 * symmetrised(variance.inner_products(w, spread))


class Projector(Forms):
    """P at some values of the parameters, and the MIVQUE forms Q_i = P V_i P."""

    def __init__(self, design: Design, at: Matrices) -> None:
        self.design, self.at = design, at
        self.is_residual_only = not any(matrix.any() for matrix in at[: len(design.terms)])  # as in MIVQUE(0)
        if self.is_residual_only:
            self.se_error = COSTLY_SE_ERROR

    @abstractmethod
    def _project(self, y: Floats) -> Floats: ...

    def project(self, y: Floats) -> Floats:
        """P y. It ignores the places of missing traits, and is zero there."""
        fitting = min(y.size / CACHED_NUMBERS, y.shape[2] / BATCH_COLUMNS)
        shared = min(thread_count(), y.size // 20_000)
        pieces = min(y.shape[2], max(int(np.ceil(max(fitting, y.size / BATCH_NUMBERS))), shared))
        if pieces < 2:
            return self._project(np.ascontiguousarray(y))
        result, bounds = np.empty(y.shape), np.linspace(0, y.shape[2], pieces + 1).astype(int)

        def piece(i: int) -> None:
            own = slice(bounds[i], bounds[i + 1])
            result[:, :, own] = self._project(np.ascontiguousarray(y[:, :, own]))

        parallel_map(piece, range(pieces))
        return result

    def quadratics_of_projected(self, py: Floats) -> Floats:
        scores = [term.totals(py) for term in self.design.terms]
        return variance.quadratics(
            self.design, scores, [t.relate(a) for t, a in zip(self.design.terms, scores, strict=True)], py
        )

    def quadratics(self, y: Floats) -> Floats:
        return self.quadratics_of_projected(self.project(y))

    def _working_variates(self, py: Floats) -> tuple[Floats, Floats]:
        w = variance.derivatives(self.design, py)
        return w, self.project(variance.flattened(w)).reshape(w.shape)

    def products(self, y: Floats) -> Floats:
        return self._working_variates(self.project(y))[1]

    def information_of_projected(self, py: Floats) -> Floats:
        """y' P V_i P V_j P y: twice the average information."""
        return symmetrised(variance.inner_products(*self._working_variates(py)))

    def information(self, y: Floats) -> Floats:
        """Its mean over y ~ N(0, V) is B."""
        return self.information_of_projected(self.project(y))


class ExactProjector(Projector):
    """One that has a factor, and so gives determinants and traces without sampling."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log det V + log det X'V^-1 X."""

    @abstractmethod
    def first_traces(self) -> Floats:
        """s_i = tr(P V_i)."""

    @abstractmethod
    def double_traces(self) -> tuple[Floats, float]:
        """B_ij = tr(P V_i P V_j), and the factor by which cancellation has magnified its rounding."""
