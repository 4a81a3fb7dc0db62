"""The precision that a design will give, before any record is taken."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mivque._building.formula import parse_model
from mivque._building.priors import stated_matrices
from mivque._building.specification import Random, Residual
from mivque._errors import InputError, check_choice
from mivque._estimators.fitting import estimate
from mivque._estimators.methods import KNOWN_MEANS, METHODS
from mivque._io.cells import as_list
from mivque._io.columns import as_frame, find_column
from mivque._model import Model
from mivque._results import summary
from mivque._results.fit import Fit
from mivque._runtime.options import Options


class Plan(Fit):
    """A fit whose estimates are the assumed values. Its records are placeholders, and are never shown."""

    def blup(self, **options: Any) -> NoReturn:
        raise InputError("A plan has no records to predict from. Fit a mivque.Model once they are taken.")

    def _sections(self) -> list[summary.Section]:
        lines = [f"{self._design.observations:,} planned observations, analysed by {METHODS[self.method].title}"]
        return [summary.Section("Standard errors at the assumed values", lines), *summary.estimate_sections(self)]


def plan(
    formula: str | Sequence[str],
    layout: Any,
    random: Random | Sequence[Random] | None,
    covariances: Mapping[str, Any],
    *,
    prior: Mapping[str, Any] | None = None,
    method: str = "mivque",
    residual_from: str = "mivque",
    weights: str | None = None,
    residual: Residual | None = None,
) -> Fit:
    """The standard errors to expect if `covariances` are the truth. The prior is by default the truth too.

    `layout` is like the records of a Model, without the traits. Where a trait will not be recorded on every row,
    give it a column that is True, or has any value, on the rows that will.
    """
    check_choice("method", method, [name for name in METHODS if not METHODS[name].is_iterated and name != KNOWN_MEANS])
    frame, rng = as_frame(layout, "layout's rows").copy(), np.random.default_rng(0)
    for trait in (part for text in as_list(formula) for part in parse_model(text)[0]):
        if not trait.is_column:
            raise InputError(f"In a plan each trait is a plain name, and {trait.text} is not. Name it.")
        name, planned = trait.text, np.ones(len(frame), bool)
        with contextlib.suppress(InputError):
            marks = frame[name := find_column(frame.columns, name)]
            planned = (
                marks.fillna(False).to_numpy(bool) if pd.api.types.infer_dtype(marks) == "boolean" else marks.notna()
            )
        frame[name] = np.where(planned, rng.standard_normal(len(frame)), np.nan)
    model = Model(formula, frame, random, weights=weights, residual=residual)
    design = model._design
    truth, options = (
        stated_matrices(design.parameters, covariances, "covariances"),
        Options(residual_from=residual_from),
    )
    prior = covariances if prior is None and METHODS[method].prior is METHODS["mivque"].prior else prior
    found, values = estimate(design, method, prior, options), design.parameters.vector(truth)
    assumed = dataclasses.replace(
        found, values=values, matrices=truth, covariance=found.covariance_at(truth), monte_carlo_error=None,
        quadratics=np.asarray(found.expectations) @ values,
    )  # fmt: skip
    return Plan(design, model._notes, assumed, method, options)
