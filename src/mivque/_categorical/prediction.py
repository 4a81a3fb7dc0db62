"""The evaluation of a model with categorical traits: BLUP in the working model at the posterior mode."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._categorical.liabilities import Liabilities
from mivque._categorical.modes import posterior_mode
from mivque._categorical.thresholds import INTERCEPT, Reported, border_of
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._prediction.blup import Prediction, with_invertible_residual
from mivque._prediction.effects import Effects
from mivque._routes.choice import choose_route
from mivque._routes.route import Purpose
from mivque._runtime.options import Options
from mivque._traces.error_variances import LevelErrors

NOT_CONVERGED = (
    "The posterior mode was not reached, so do not use these predictions. Check the covariances, and look for fixed "
    "effects that separate the categories."
)


class ModalPrediction(Prediction):
    """Its error variances are from the curvature at the mode, and include what the thresholds' errors add.

    A categorical trait's intercept is zero, and its thresholds are measured from there.
    """

    def __init__(self, design: Design, at: Matrices, options: Options) -> None:
        self.liabilities = liabilities = Liabilities(design)
        invertible, _ = with_invertible_residual(design, at)
        working = liabilities.blank_design(design.parameters.units_at(invertible)[-1])
        route = choose_route(working, options, Purpose.BLUP, invertible)
        mode, converged = posterior_mode(liabilities, route, invertible)
        del working, route

        records = np.where(design.is_categorical, mode.records, design.records)
        super().__init__(liabilities.working_design(records, mode.noise), at, options)
        if not converged:
            self.cautions.append(NOT_CONVERGED)
        equations = self.factored_equations()
        self.border = border_of(equations, liabilities, mode.matched)
        reported = Reported.of(liabilities, Effects(self.design))
        values = reported.values(mode.position.thresholds, self.solution[:, 0])
        self.thresholds: pd.DataFrame = reported.table(values, reported.variances(equations, self.border))

        # Less its noise, a pseudo-record is the expectation of the liability given the category.
        py = equations.weigh(np.ascontiguousarray(self.residuals[:, :, None]))[:, :, 0]
        first = self.thresholds[self.thresholds["threshold"] == 1]["estimate"].to_numpy()
        self.fitted_values = records - self.residuals
        self.fitted_values[:, design.is_categorical] += first
        self.expected_residuals = self.residuals - mode.noise * py

    @property
    def is_held(self) -> Flags:
        """Among the fixed effects: the intercepts whose place the thresholds take."""
        design = self.liabilities.design
        held = {(design.traits[own.trait], INTERCEPT) for own in design.categories}
        return np.array([label in held for label in self.fixed_labels], bool)

    @cached_property
    def fixed_rows(self) -> Sparse:
        return compressed(sparse.diags(1.0 - self.is_held) @ Effects(self.design).fixed_rows)

    def _from_thresholds(self, rows: Sparse | Floats) -> Floats:
        """For functions of the unknowns, a root of the covariance that the thresholds' errors give them."""
        return np.asarray(rows @ self.border.unknowns @ np.linalg.cholesky(self.border.covariance))

    def error_covariance(self, functions: Floats) -> Floats:
        root = self._from_thresholds(functions.T)
        return super().error_covariance(functions) + root @ root.T

    def fixed_variances(self) -> Floats:
        return super().fixed_variances() + (self._from_thresholds(self.fixed_rows) ** 2).sum(axis=1)

    def _root_by_level(self, number: int, rows: Sparse) -> Floats:
        width = self.design.terms[number].width
        return self._from_thresholds(rows).reshape(rows.shape[0] // width, width, self.liabilities.free_count)

    def error_blocks(self, number: int) -> LevelErrors:
        errors = super().error_blocks(number)
        root = self._root_by_level(number, self.random_rows(number))
        return errors._replace(blocks=errors.blocks + root @ root.swapaxes(1, 2))

    def group_error_blocks(self, number: int) -> Floats:
        blocks = super().group_error_blocks(number)
        shares = self.design.terms[number].kinship.group_shares
        if shares is None or not self.liabilities.free_count:
            return blocks
        alone = self._root_by_level(number, self.random_rows(number))
        of_groups = self._root_by_level(number, self.group_rows(number) @ self.fixed_rows)
        together = alone + shares.times(of_groups.reshape(len(of_groups), -1)).reshape(alone.shape)
        return np.asarray(blocks + together @ together.swapaxes(1, 2) - alone @ alone.swapaxes(1, 2))
