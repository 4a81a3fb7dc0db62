"""A genetic evaluation: BLUP of every random effect, the fixed effects, and their precision."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._errors import InputError, warn
from mivque._prediction.blup import Prediction
from mivque._results import inference, plots, summary
from mivque._results.estimates import ByName, labelled
from mivque._results.functions import read_functions
from mivque._results.notes import Notes
from mivque._runtime.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

APPROXIMATE = "Prediction error variances and reliabilities are approximate: they were sampled, without the inverse."


class Evaluation:
    """Returned by `Model.blup` and `Fit.blup`. Error variances are computed when they are first asked for."""

    def __init__(self, design: Design, notes: Notes, at: Matrices, options: Options, cautions: list[str]) -> None:
        self._design, self._notes, self._options = design, notes, options
        self._error_blocks: dict[int, tuple[Floats, Floats]] = {}
        with options.running():
            try:
                self._prediction = Prediction(design, at, options)
            except np.linalg.LinAlgError as error:
                raise InputError(
                    f"The equations cannot be solved at these covariances ({error}). Give 'residual' a positive "
                    "definite matrix that is not tiny beside the other terms'."
                ) from error
        for caution in self._prediction.cautions:
            warn(caution)
        self.cautions = cautions + self._prediction.cautions + [APPROXIMATE] * self.approximate

    @property
    def approximate(self) -> bool:
        """Whether error variances and reliabilities are sampled. The predictions never are."""
        return not self._prediction.is_exact

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The matrices that were used."""
        return labelled(self._design.parameters, self._prediction.at, hide_unknown=False)

    def _by_level(self, s: int, values: Floats, columns: list[str] | None = None) -> pd.DataFrame:
        term = self._design.terms[s]
        levels = pd.Index(term.levels.to_numpy(), name=term.name)
        return pd.DataFrame(values[: len(levels)], levels, columns or term.labels)

    @cached_property
    def random(self) -> dict[str, pd.DataFrame]:
        """For each term, its levels by its traits. Every animal of a pedigree has a row."""
        with self._options.running():
            return ByName(
                {t.name: self._by_level(s, self._prediction.effects(s)) for s, t in enumerate(self._design.terms)}
            )

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """Contrasts with each class's first level. An effect that is aliased or has no records is NaN."""
        prediction = self._prediction
        with self._options.running():
            variances = prediction.fixed_variances()
        table = pd.DataFrame(prediction.fixed_labels, columns=["trait", "effect"])
        table["estimate"] = np.where(variances > 0, (prediction.fixed_rows @ prediction.solution)[:, 0], np.nan)
        table["se"] = np.sqrt(np.where(variances > 0, variances, np.nan))
        return table

    def _errors(self, s: int) -> tuple[Floats, Floats]:
        """Each level's error covariance matrix: for u alone, and with its unknown-parent groups."""
        if s not in self._error_blocks:
            if self.approximate:
                warn(APPROXIMATE)
            with self._options.running():
                blocks = self._prediction.error_blocks(s)
                has_groups = bool(self._design.terms[s].kinship.groups)
                self._error_blocks[s] = (
                    blocks,
                    blocks + self._prediction.group_error_blocks(s) if has_groups else blocks,
                )
        return self._error_blocks[s]

    def _precision(self, s: int, weights: Floats) -> tuple[Floats, Floats]:
        """Error variances and reliabilities of each level, for columns of weights on its effects."""
        own, total = (((blocks @ weights) * weights).sum(axis=1) for blocks in self._errors(s))
        prior = np.outer(
            self._design.terms[s].kinship.diagonal, ((self._prediction.at[s] @ weights) * weights).sum(axis=0)
        )
        return total * (prior > 0), np.clip(1 - own / np.where(prior > 0, prior, np.nan), 0, 1)

    def pev(self, name: str | None = None) -> pd.DataFrame:
        """Prediction error variances, shaped like `random[name]`."""
        s = self._design.term_number(name)
        return self._by_level(s, self._precision(s, np.eye(self._design.terms[s].width))[0])

    def reliability(self, name: str | None = None) -> pd.DataFrame:
        """1 - PEV / ((1 + F) variance), shaped like `random[name]`."""
        s = self._design.term_number(name)
        return self._by_level(s, self._precision(s, np.eye(self._design.terms[s].width))[1])

    def index(self, weights: Any, name: str | None = None) -> pd.DataFrame:
        """A selection index with its error variance and reliability, from economic weights by trait."""
        s = self._design.term_number(name)
        term = self._design.terms[s]
        vector = term.index_weights(weights)
        values = self.random[term.name].to_numpy() @ vector
        return self._by_level(
            s,
            np.column_stack([values, *(part[: len(values)] for part in self._precision(s, vector[:, None]))]),
            ["index", "pev", "reliability"],
        )

    def _by_record(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(np.where(self._design.observed, values, np.nan), self._design.index, self._design.traits)

    @property
    def fitted(self) -> pd.DataFrame:
        """Xb + Zu, for the rows of the records that were used."""
        return self._by_record(self._design.records - self._prediction.residuals)

    @property
    def residuals(self) -> pd.DataFrame:
        return self._by_record(self._prediction.residuals)

    def estimate(self, functions: Any) -> pd.DataFrame:
        """Estimable functions K'b + M'u: their `estimate`, the `se` of its error, and the predictor's `variance`.

        A function maps keys to coefficients. A key is (trait, effect) for a fixed effect, and
        (term, level, trait) for a random one. Several functions are a list, or a mapping by name. The name of
        a fixed effect, or (trait, name), stands for all its coefficients.
        """
        prediction = self._prediction
        with self._options.running():
            read = read_functions(prediction, functions)
            k, m = read.fixed_part(prediction), read.random_part(prediction)
            errors, of_fixed, of_random = (np.diag(prediction.error_covariance(part)) for part in (k + m, k, m))
        true_variance = np.zeros(len(read.names))
        for term, part in zip(self._design.terms, self._design.split(m)[len(self._design.fixed) :], strict=True):
            true_variance += (part * term.relate(part)).sum(axis=(0, 1))
        return pd.DataFrame(
            {
                "estimate": (k + m).T @ prediction.solution[:, 0],
                "se": np.sqrt(errors),
                "variance": of_fixed + true_variance - of_random,  # Searle's eqs. 38 and 40
            },
            read.names,
        )

    def error_covariance(self, functions: Any) -> pd.DataFrame:
        """Between the errors of several estimable functions, written as for `estimate`."""
        prediction = self._prediction
        with self._options.running():
            read = read_functions(prediction, functions)
            matrix = prediction.error_covariance(read.fixed_part(prediction) + read.random_part(prediction))
        return pd.DataFrame(matrix, read.names, read.names)

    def wald_test(self, functions: Any, values: Any = 0) -> inference.Significance:
        """Whether functions, written as for `estimate`, equal `values`. The covariances are taken as known."""
        estimates = self.estimate(functions)["estimate"].to_numpy()
        return inference.wald(estimates, self.error_covariance(functions).to_numpy(), values)

    def plot(self, kind: str = "residuals") -> "Figure":
        """A matplotlib figure: "residuals", or "top" for the best animals of each trait."""
        return plots.plot(plots.OF_EVALUATION, kind, self)

    def _sections(self) -> list[summary.Section]:
        found = [summary.Section("Cautions", self.cautions)] if self.cautions else []
        for name, table in self.random.items():
            found.append(summary.Section(f"{name}: {len(table):,} levels, the first of them", table=table.head(10)))
        return found or [summary.Section("Fixed effects", table=self.fixed.set_index(["trait", "effect"]))]

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())
