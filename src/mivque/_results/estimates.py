"""Estimated covariance matrices with their sampling covariance, whatever model and method gave them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._building.priors import stated_matrices
from mivque._design.parameters import Matrices, Parameters
from mivque._errors import InputError, listed, unknown_name
from mivque._estimators.estimate import Estimate
from mivque._results.precision import precision_of


class ByName(dict[str, Any]):
    """Results by term, where a misspelt name is answered with the right one."""

    def __missing__(self, name: str) -> Any:
        raise UnknownTermError(str(unknown_name("term", name, self)))


class UnknownTermError(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


def labelled(parameters: Parameters, matrices: Matrices, hide_unknown: bool = True) -> dict[str, pd.DataFrame]:
    return ByName({
        s.name: pd.DataFrame(np.where(s.unknown & hide_unknown, np.nan, matrix), s.labels, s.labels)
        for s, matrix in zip(parameters.structures, matrices, strict=True)
    })  # fmt: skip


def component_table(parameters: Parameters, values: Floats, errors: Any = np.nan) -> pd.DataFrame:
    owners = [parameters.structures[s] for s in parameters.structure]
    return pd.DataFrame({
        "term": [owner.name for owner in owners],
        "row": [owner.labels[i] for owner, i in zip(owners, parameters.row, strict=True)],
        "column": [owner.labels[i] for owner, i in zip(owners, parameters.column, strict=True)],
        "estimate": values,
        "se": errors,
    })  # fmt: skip


class Estimates:
    """The part of a result that needs no pedigree or traits. `Fit` extends it."""

    def __init__(self, parameters: Parameters, estimate: Estimate, method: str) -> None:
        self._parameters, self._estimate = parameters, estimate
        self._precision = precision_of(parameters, estimate)
        self.method = method

    @property
    def components(self) -> pd.DataFrame:
        """One row for each estimated variance or covariance."""
        errors = self._precision.standard_errors(np.eye(len(self._parameters)))
        return component_table(self._parameters, self._estimate.values, errors)

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """Each term's matrix and the residual's. An element that is not estimable is NaN."""
        return labelled(self._parameters, self._parameters.matrices(self._estimate.values))

    @property
    def standard_errors(self) -> dict[str, pd.DataFrame]:
        """Shaped like `covariances`, and NaN where an element is not estimated."""
        errors = labelled(self._parameters, self._parameters.matrices(self.components["se"].to_numpy()))
        return ByName({s.name: errors[s.name].where(s.free) for s in self._parameters.structures})

    @property
    def quadratics(self) -> Floats:
        """q, in the order of `components`."""
        return self._estimate.quadratics.copy()

    @property
    def expectations(self) -> Floats:
        """B, such that the expectation of q is B times the true components."""
        if callable(self._estimate.expectations):
            self._estimate.expectations = self._estimate.expectations()
        return self._estimate.expectations.copy()

    def sampling_covariance(self, at: Any = None) -> Floats:
        """Of the estimates, in the order of `components`: if they, or the values `at`, were the truth."""
        if at is None:
            return self._precision.covariance.copy()
        return self._estimate.covariance_at(stated_matrices(self._parameters, at, "values in at="))

    @cached_property
    def _indefinite(self) -> list[str]:
        parameters = self._parameters
        return parameters.indefinite(
            self._estimate.matrices or parameters.completed(parameters.matrices(self._estimate.values))
        )

    @property
    def admissible(self) -> bool:
        """Whether every matrix is positive semidefinite. The estimates are never altered to make it so."""
        return not self._indefinite

    def derive(self, function: Callable[[dict[str, pd.DataFrame]], Any]) -> pd.DataFrame:
        """Any function of `covariances`, with its delta-method standard error.

        The function returns a number, a sequence, a dict or a Series; the result has a row for each value.
        """
        parameters, values = self._parameters, self._estimate.values

        def at(vector: Floats) -> "pd.Series[float]":
            result = function(labelled(parameters, parameters.matrices(vector)))
            if isinstance(result, pd.DataFrame):
                result = result.stack()
            return pd.Series(result if isinstance(result, dict | pd.Series) else np.ravel(result), dtype=float)

        centre = at(values)
        spread = np.sqrt(np.abs(np.diag(self._estimate.covariance)))
        steps = 1e-5 * np.where(values != 0, np.clip(np.abs(values), 1e-3 * spread, spread), spread)
        gradients = np.zeros((len(centre), len(values)))
        for i in np.flatnonzero(steps):
            move = steps[i] * (np.arange(len(values)) == i)
            gradients[:, i] = (at(values + move) - at(values - move)) / (2 * steps[i])
        return pd.DataFrame({"estimate": centre, "se": self._precision.standard_errors(gradients)})

    def _inadmissible_text(self) -> str:
        return (
            f"The estimate of {listed(self._indefinite, 10)} is not admissible: it has a negative variance, or "
            "correlations beyond what a covariance matrix can have. It is reported as it is. "
            'method="reml" keeps the estimates inside the parameter space.'
        )

    def __repr__(self) -> str:
        table = self.components[["term", "estimate", "se"]].to_string(index=False)
        return "\n".join([table, *([] if self.admissible else [self._inadmissible_text()])])
