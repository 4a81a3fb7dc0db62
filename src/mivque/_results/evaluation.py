"""A genetic evaluation: BLUP of every random effect, the fixed effects, and their precision."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._errors import InputError, check_choice, collecting_cautions, warn
from mivque._prediction.blup import Prediction
from mivque._results import inference, plots, summary, tables
from mivque._results.cautions import APPROXIMATE, each_once, of_sampled_errors
from mivque._results.functions import read_functions
from mivque._results.hypotheses import read_hypothesis
from mivque._results.notes import Notes
from mivque._results.record import EvaluationRecord, TermRecord
from mivque._results.recording import data_record
from mivque._results.sections import Section, as_html, as_text
from mivque._runtime.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ErrorBlocks(NamedTuple):
    """Each level's covariance matrix of prediction errors."""

    without_groups: Floats  # of u
    with_groups: Floats  # of u + Q g


class Accuracy(NamedTuple):
    pev: Floats
    reliability: Floats


class Evaluation:
    """Breeding values and fixed effects at given covariances, with their precision.

    It is returned by `Model.blup` and `Fit.blup`, and is not made directly. Error variances are computed when
    they are first asked for. Wherever a term's `name` may be left out, it is the first term with a
    relationship, or else the first term.

    Attributes
    ----------
    cautions : list of str
        Everything about the data, the model and the covariances used that deserves a look. After `Fit.blup`
        they include the fit's.

    Examples
    --------
    >>> records = {"sire": ["a", "a", "b", "b"], "y": [1.0, 3, 5, 7]}
    >>> evaluation = mivque.Model("y ~ 1", records, [mivque.Random("sire")]).blup({"sire": 1, "residual": 2})
    >>> evaluation.random["sire"]["y"].round(2).to_dict()
    {'a': -1.0, 'b': 1.0}
    >>> evaluation.reliability()["y"].round(2).to_dict()
    {'a': 0.25, 'b': 0.25}
    """

    def __init__(self, design: Design, notes: Notes, at: Matrices, options: Options, cautions: list[str]) -> None:
        self._design = design
        self._notes = notes
        self._options = options
        self._error_blocks: dict[int, ErrorBlocks] = {}
        with collecting_cautions() as of_solving:
            self._prediction = _solve(design, at, options)
        self.cautions = each_once(notes.cautions, cautions, of_solving, [APPROXIMATE] if self.approximate else [])

    @property
    def approximate(self) -> bool:
        """Whether error variances and reliabilities are sampled. The predictions never are.

        Returns
        -------
        bool
        """
        return not self._prediction.is_exact

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance matrices that were used, after any repair.

        Returns
        -------
        dict of pandas.DataFrame
            Labelled matrices by name.
        """
        return tables.labelled(self._design.parameters, self._prediction.at)

    @cached_property
    def random(self) -> dict[str, pd.DataFrame]:
        """The predicted effects of each random term, such as the breeding values.

        Returns
        -------
        dict of pandas.DataFrame
            By term, its levels by its traits. Every animal of a pedigree has a row, recorded or not. The effects
            of unknown-parent groups are included.
        """
        predictions = tables.ByName[pd.DataFrame]()
        with self._options.running():
            for s, term in enumerate(self._design.terms):
                predictions[term.name] = self._by_level(s, self._prediction.effects(s))
        return predictions

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """The fixed effects, with each class as contrasts with its first level.

        Returns
        -------
        pandas.DataFrame
            `trait`, `effect`, `estimate` and `se`. An effect that is aliased or has no records is NaN.
        """
        prediction = self._prediction
        with self._options.running():
            variances = prediction.fixed_variances()
        is_estimated = variances > 0
        table = pd.DataFrame(prediction.fixed_labels, columns=["trait", "effect"])
        table["estimate"] = np.where(is_estimated, (prediction.fixed_rows @ prediction.solution)[:, 0], np.nan)
        table["se"] = np.sqrt(np.where(is_estimated, variances, np.nan))
        return table

    @property
    def fitted(self) -> pd.DataFrame:
        """The fitted values, Xb + Zu.

        Returns
        -------
        pandas.DataFrame
            The rows of the records that were used, by traits; NaN where a trait is missing.
        """
        return self._by_record(self._design.records - self._prediction.residuals)

    @property
    def residuals(self) -> pd.DataFrame:
        """The records less their fitted values.

        Returns
        -------
        pandas.DataFrame
            Shaped like `fitted`.
        """
        return self._by_record(self._prediction.residuals)

    def pev(self, name: str | None = None) -> pd.DataFrame:
        """The prediction error variances of a term's effects.

        Parameters
        ----------
        name : str, optional
            The term.

        Returns
        -------
        pandas.DataFrame
            Shaped like `random[name]`.
        """
        s = self._design.term_number(name)
        return self._by_level(s, self._accuracy(s, np.eye(self._design.terms[s].width)).pev)

    def reliability(self, name: str | None = None) -> pd.DataFrame:
        """The reliabilities of a term's effects, 1 - PEV / ((1 + F) variance).

        Parameters
        ----------
        name : str, optional
            The term.

        Returns
        -------
        pandas.DataFrame
            Shaped like `random[name]`, and NaN where the variance is zero. The errors of unknown-parent groups
            are left out.
        """
        s = self._design.term_number(name)
        return self._by_level(s, self._accuracy(s, np.eye(self._design.terms[s].width)).reliability)

    def index(self, weights: Any, name: str | None = None) -> pd.DataFrame:
        """A selection index, from economic weights.

        Parameters
        ----------
        weights : mapping or sequence of float
            By the columns of `random[name]`, or in their order. One that a mapping leaves out is zero.
        name : str, optional
            The term.

        Returns
        -------
        pandas.DataFrame
            `index`, `pev` and `reliability`, by level.

        Raises
        ------
        InputError
            If a weight is not a number, or names no trait of the term.
        """
        s = self._design.term_number(name)
        term = self._design.terms[s]
        vector = term.index_weights(weights)
        table = self._by_level(s, np.hstack(self._accuracy(s, vector[:, None])), ["pev", "reliability"])
        table.insert(0, "index", self.random[term.name].to_numpy() @ vector)
        return table

    def estimate(self, functions: Any) -> pd.DataFrame:
        """Estimable functions K'b + M'u of the fixed and random effects.

        Parameters
        ----------
        functions : mapping, list of mappings, str or tuple
            A function maps keys to coefficients. A key is (trait, effect) for a fixed effect, named as in
            `fixed`, and (term, level, trait) for a random one. With one trait, the trait may be left out.
            Several functions are a list, or a mapping by name. An effect of the formula, such as "C(herd)" or
            (trait, "C(herd)"), stands for all its coefficients.

        Returns
        -------
        pandas.DataFrame
            For each function its `estimate`, the `se` of its error, and the `variance` of the predictor.

        Raises
        ------
        InputError
            If a key is unknown, or a function is not estimable.

        Examples
        --------
        >>> records = {"sire": ["a", "a", "b", "b"], "y": [1.0, 3, 5, 7]}
        >>> evaluation = mivque.Model("y ~ 1", records, [mivque.Random("sire")]).blup({"sire": 1, "residual": 2})
        >>> evaluation.estimate({"b - a": {("sire", "b"): 1, ("sire", "a"): -1}}).round(2)
               estimate   se  variance
        b - a       2.0  1.0       1.0
        """
        prediction = self._prediction
        with self._options.running():
            wanted = read_functions(prediction, functions)
            error_variances = np.diag(prediction.error_covariance(wanted.coefficients))
            of_fixed_part = np.diag(prediction.error_covariance(wanted.fixed))
            of_random_part = np.diag(prediction.error_covariance(wanted.random))
        columns = {
            "estimate": wanted.coefficients.T @ prediction.solution[:, 0],
            "se": np.sqrt(error_variances),
            # Searle's eqs. 38 and 40
            "variance": of_fixed_part + _true_variances(self._design, wanted.random) - of_random_part,
        }
        return pd.DataFrame(columns, wanted.names)

    def error_covariance(self, functions: Any) -> pd.DataFrame:
        """The covariances between the errors of several estimable functions.

        Parameters
        ----------
        functions : mapping, list of mappings, str or tuple
            As for `estimate`.

        Returns
        -------
        pandas.DataFrame
            Functions by functions.
        """
        with self._options.running():
            wanted = read_functions(self._prediction, functions)
            matrix = self._prediction.error_covariance(wanted.coefficients)
        return pd.DataFrame(matrix, wanted.names, wanted.names)

    def wald_test(self, functions: Any, values: Any = 0) -> inference.Significance:
        """Test that functions of the effects equal given values, with the covariances taken as known.

        Parameters
        ----------
        functions : mapping, list of mappings, str or tuple
            As for `estimate`. An effect that is named, and is part of an interaction, is tested after every
            effect that does not contain it (type II), so that no reference level matters.
        values : float or sequence of float, default 0
            One for all the functions, or one for each.

        Returns
        -------
        named tuple
            `statistic`, `df`, `p_value` and `distribution`.

        Raises
        ------
        InputError
            If a function is not estimable, or the hypotheses contradict each other.
        """
        prediction = self._prediction
        with self._options.running():
            hypothesis = read_hypothesis(prediction, functions, values)
            covariance = prediction.error_covariance(hypothesis.coefficients)
        estimates = hypothesis.coefficients.T @ prediction.solution[:, 0]
        return inference.wald(estimates, covariance, hypothesis)

    def plot(self, kind: str = "residuals") -> "Figure":
        """A figure of the evaluation. It needs matplotlib, from the extra "report".

        Parameters
        ----------
        kind : {"residuals", "top"}
            The residuals against the fitted values, or each trait's ten highest breeding values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind of plot", kind, ["residuals", "top"])
        if kind == "residuals":
            return plots.residuals(self.fitted, self.residuals)
        pev = self.pev()
        return plots.top(self.random[self._design.main_term], pev)

    def _by_level(self, s: int, values: Floats, columns: list[str] | None = None) -> pd.DataFrame:
        """Phantom parents follow the levels, and are cut off."""
        term = self._design.terms[s]
        levels = pd.Index(term.levels.to_numpy(), name=term.name)
        return pd.DataFrame(values[: len(levels)], levels, columns or term.labels)

    def _by_record(self, values: Floats) -> pd.DataFrame:
        design = self._design
        return pd.DataFrame(np.where(design.observed, values, np.nan), design.index, design.traits)

    def _compute_errors(self, s: int) -> ErrorBlocks:
        with self._options.running():
            blocks, sampling_error = self._prediction.error_blocks(s)
            has_groups = bool(self._design.terms[s].kinship.groups)
            with_groups = blocks + self._prediction.group_error_blocks(s) if has_groups else blocks
        if self.approximate:
            caution = of_sampled_errors(self._design.terms[s].name, sampling_error)
            self.cautions = each_once([text for text in self.cautions if text != APPROXIMATE], [caution])
            warn(caution)
        return ErrorBlocks(blocks, with_groups)

    def _accuracy(self, s: int, weights: Floats) -> Accuracy:
        """Of each level, for columns of weights on its effects."""
        if s not in self._error_blocks:
            self._error_blocks[s] = self._compute_errors(s)
        errors = self._error_blocks[s]
        variances = np.outer(self._design.terms[s].kinship.diagonal, _forms(self._prediction.at[s], weights))
        unexplained = _forms(errors.without_groups, weights) / np.where(variances > 0, variances, np.nan)
        return Accuracy(
            pev=np.where(variances > 0, _forms(errors.with_groups, weights), 0),
            reliability=np.clip(1 - unexplained, 0, 1),
        )

    def _record(self, index_weights: object) -> EvaluationRecord:
        design = self._design
        parameters = design.parameters
        terms = {
            name: TermRecord(values=values, pev=self.pev(name), reliability=self.reliability(name))
            for name, values in self.random.items()
        }
        return EvaluationRecord(
            data=data_record(design, self._notes),
            covariances=self.covariances,
            components=tables.component_table(parameters, parameters.vector(self._prediction.at)),
            terms=terms,
            main_term=design.main_term if terms else None,
            index=None if index_weights is None else self.index(index_weights),
            fixed=self.fixed,
            fitted=self.fitted,
            residuals=self.residuals,
            approximate=self.approximate,
            seed=self._options.seed,
            cautions=list(self.cautions),
        )

    def _sections(self) -> list[Section]:
        effects = summary.of_predictions(self.random) or summary.of_fixed_effects(self.fixed)
        return [*summary.of_cautions(self.cautions), *effects]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def record_of(evaluation: Evaluation, index_weights: object = None) -> EvaluationRecord:
    """All of an evaluation as plain data. This computes every error variance."""
    return evaluation._record(index_weights)  # noqa: SLF001


def _solve(design: Design, at: Matrices, options: Options) -> Prediction:
    try:
        with options.running():
            prediction = Prediction(design, at, options)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The equations cannot be solved at these covariances ({error}). Give 'residual' a positive "
            "definite matrix that is not tiny beside the other terms'."
        ) from error
    for caution in prediction.cautions:
        warn(caution)
    return prediction


def _forms(matrices: Floats, weights: Floats) -> Floats:
    """w'M w, for each matrix M and each column w."""
    return np.asarray(((matrices @ weights) * weights).sum(axis=-2))


def _true_variances(design: Design, coefficients: Floats) -> Floats:
    """Var(M'u). The unknowns are standardised, so that their covariance is the relationship matrix."""
    variances = np.zeros(coefficients.shape[1])
    for term, on_term in zip(design.terms, design.split(coefficients)[len(design.fixed) :], strict=True):
        variances += (on_term * term.relate(on_term)).sum(axis=(0, 1))
    return variances
