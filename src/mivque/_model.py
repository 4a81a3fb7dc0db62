"""The public face of a model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._building.build import build_design
from mivque._building.means import with_known_means
from mivque._building.priors import stated_matrices
from mivque._building.specification import Random, Residual
from mivque._checks.run import check_model
from mivque._design.parameters import Matrices
from mivque._equations.dense import dense_model
from mivque._errors import InputError, collecting_cautions, recall, warn
from mivque._estimators.fitting import estimate_from_records
from mivque._estimators.methods import KNOWN_MEANS
from mivque._io.cells import as_list
from mivque._io.columns import as_frame
from mivque._io.origin import cautions_of
from mivque._prediction import predictors
from mivque._results import constants, summary
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit
from mivque._results.inference import Significance
from mivque._results.notes import Notes
from mivque._runtime.options import Options

MOST_DENSE_NUMBERS = 2e8


class Model:
    """A linear mixed model for one or more traits.

    `formula` gives the traits and their fixed effects, as in "bwt + tarsus ~ C(sex)"; a list gives traits
    different ones. `records` has a row for each animal or repeated record, and is never changed. `weights`
    names a column that divides the residual variance.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        records: Any,
        random: Random | Sequence[Random] | None = None,
        *,
        weights: str | None = None,
        residual: Residual | None = None,
    ) -> None:
        terms = as_list(random)
        if not all(isinstance(term, Random) for term in terms):
            raise InputError('random= takes terms such as [mivque.Random("animal", pedigree)].')
        if not isinstance(residual, Residual | None):
            raise InputError('residual= takes a mivque.Residual, such as mivque.Residual(by="herd").')
        with Options().running(), collecting_cautions() as cautions:
            frame = as_frame(records, "records")
            recall(cautions_of(frame))
            for term in terms:
                if term.relationship is not None:
                    recall(term.relationship.cautions)
            self._design, inputs = build_design(as_list(formula), frame, terms, weights, residual or Residual())
            check_model(self._design, inputs)
        self._notes = Notes(cautions, inputs.remarks)

    @property
    def traits(self) -> list[str]:
        return list(self._design.traits)

    def fit(
        self,
        prior: Mapping[str, Any] | None = None,
        *,
        method: str = "mivque",
        residual_from: str = "mivque",
        traces: str = "auto",
        solver: str = "auto",
        threads: int | None = None,
        memory: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
        executor: Any = None,
        max_iterations: int = 200,
        means: Any = None,
    ) -> Fit:
        """Estimate the covariance matrices.

        `prior` maps each term's name, and "residual", to a matrix; REML and ML start from it. By default
        the random effects share a third of each trait's least-squares variance, and the rest is residual.
        `memory` is in bytes. `executor` is a Dask client or a concurrent.futures executor for the draws.
        `means` is the prior for the records' means that the method "lamotte-biased" needs.
        """
        options = Options(traces, solver, threads, memory, seed, progress, executor, residual_from, max_iterations)
        if (means is None) == (method == KNOWN_MEANS):
            raise InputError(f'means= and method="{KNOWN_MEANS}" go together. Without means, use "lamotte-invariant".')
        design = self._design if means is None else with_known_means(self._design, means)
        with collecting_cautions() as cautions:
            found = estimate_from_records(design, method, prior, options)
        notes = dataclasses.replace(self._notes, cautions=self._notes.cautions + cautions)
        fit = Fit(self._design, notes, found, method, options)
        for message in fit._warnings():
            warn(message)
        return fit

    def blup(
        self,
        covariances: Mapping[str, Any],
        *,
        means: Any = None,
        solver: str = "auto",
        threads: int | None = None,
        memory: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Evaluation:
        """Breeding values and fixed effects at stated covariances, which are written like a prior.

        With `means`, the records' means are known and no fixed effect is fitted: that is best linear prediction.
        """
        design = self._design if means is None else with_known_means(self._design, means)
        with collecting_cautions() as cautions:
            at = self._stated(covariances)
        options = Options("auto", solver, threads, memory, seed, progress)
        return Evaluation(design, self._notes, at, options, cautions)

    def least_squares(
        self,
        functions: Any,
        covariances: Mapping[str, Any],
        *,
        weights: str = "none",
        as_fixed: str | Sequence[str] = (),
    ) -> pd.DataFrame:
        """Unbiased estimates of functions of the fixed effects, with their true variances at `covariances`.

        `weights` is "none", the "diagonal" of V, the "residual" matrix or the "residual-diagonal". The terms in
        `as_fixed` are fitted as if fixed, and the others ignored. Functions are those of `Evaluation.estimate`.
        """
        terms = [self._design.term_number(name) for name in as_list(as_fixed)]
        with Options().running():
            return constants.least_squares(self._design, self._stated(covariances), functions, weights, terms)

    def f_test(self, functions: Any, values: Any = 0) -> Significance:
        """The exact test that functions of one trait's fixed effects equal `values`. It needs no covariances."""
        with Options().running():
            return constants.f_test(self._design, functions, values)

    def predict(self, covariances: Mapping[str, Any], method: str, term: str | None = None) -> pd.DataFrame:
        """A term's effects by "selection-index" or "regressed-least-squares", under `prediction` and `pev`."""
        s = self._design.term_number(term)
        own = self._design.terms[s]
        try:
            parts = predictors.predict(self._design, self._stated(covariances), method, s)
        except np.linalg.LinAlgError:
            raise InputError(
                "These covariances give a singular V. Give 'residual' a positive definite matrix."
            ) from None
        columns = pd.MultiIndex.from_product([["prediction", "pev"], own.labels])
        levels = pd.Index(own.levels.to_numpy(), name=own.name)
        return pd.DataFrame(np.hstack(parts)[: len(levels)], levels, columns)

    def matrices(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """y, X and each V_i by name, dense, with the records of one trait after those of another."""
        design, parameters = self._design, self._design.parameters
        if len(parameters) * design.observations**2 > MOST_DENSE_NUMBERS:
            raise InputError(
                f"The dense matrices would hold over {MOST_DENSE_NUMBERS:,.0f} numbers. Use fewer records."
            )
        model = dense_model(design)
        v = {parameters.name(i): model.combination(unit) for i, unit in enumerate(np.eye(len(parameters)))}
        return model.compact(design.response), model.x.copy(), v

    def _stated(self, covariances: Mapping[str, Any]) -> Matrices:
        return stated_matrices(self._design.parameters, covariances, "covariances")

    def __repr__(self) -> str:
        return summary.as_text(summary.data_sections(self._design, self._notes))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.data_sections(self._design, self._notes))
