"""The result of fitting a model."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mivque._building.specification import PHENOTYPIC
from mivque._design.design import Design
from mivque._errors import InputError, listed, quoted, unknown_name, warn
from mivque._estimators.estimate import Estimate
from mivque._results import intervals, plots, ratios, summary
from mivque._results.estimates import Estimates, labelled
from mivque._results.evaluation import Evaluation
from mivque._results.notes import Notes
from mivque._runtime.options import Options

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Estimates):
    """Returned by `Model.fit`."""

    def __init__(self, design: Design, notes: Notes, estimate: Estimate, method: str, options: Options) -> None:
        super().__init__(design.parameters, estimate, method)
        self._design, self._notes, self._options = design, notes, options.for_later()

    @property
    def prior(self) -> dict[str, pd.DataFrame] | None:
        """The prior or the starting values that were used, if the method has any."""
        prior = self._estimate.prior
        return None if prior is None else labelled(self._parameters, prior, hide_unknown=False)

    @property
    def route(self) -> str:
        """The solver and the traces that were used."""
        return self._estimate.route

    @property
    def monte_carlo_error(self) -> np.ndarray:
        """Of each estimate, in the order of `components`. Zero where the traces were exact."""
        error = self._estimate.monte_carlo_error
        return np.zeros(len(self._parameters)) if error is None else error.copy()

    @property
    def log_likelihood(self) -> float | None:
        """Of REML or ML, without the constant in 2 pi. NaN from the iterative solver, which has no determinant."""
        return self._estimate.log_likelihood

    @property
    def aic(self) -> float | None:
        """It counts the components, and under ML the fixed effects too."""
        if self.log_likelihood is None:
            return None
        fixed = int(self._design.ranks.sum()) if self.method == "ml" else 0
        return -2 * self.log_likelihood + 2 * (len(self._parameters) + fixed)

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def iterations(self) -> int:
        return len(self._estimate.history) - 1 if self._estimate.history else 1

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood and the components in each round of an iterated method; round 0 is the start."""
        names = ["log_likelihood", *map(self._parameters.name, range(len(self._parameters)))]
        rows = [[value, *values] for value, values in self._estimate.history]
        return pd.DataFrame(rows, columns=names, dtype=float).rename_axis("round")

    @property
    def boundary(self) -> list[str]:
        """What REML or ML found on the edge of the parameter space."""
        return list(self._estimate.boundary)

    def _warnings(self) -> list[str]:
        found = [] if self.admissible else [self._inadmissible_text()]
        if not self.converged:
            found.append(
                f"The rounds did not converge, and stopped after {self.iterations}. Do not use these estimates: "
                "continue from them as the prior with a higher max_iterations, or simplify the model."
            )
        if self.boundary:
            found.append(
                f"The estimates lie on the boundary: {'; '.join(self.boundary)}. What lies on it has a standard "
                "error of NaN, since its error is not normal; the intervals still apply. The other standard "
                "errors allow for a truth that is not on the boundary."
            )
        return found + self._estimate.cautions

    @property
    def cautions(self) -> list[str]:
        """Everything about the data and the estimates that deserves a look."""
        found = self._warnings() + self._notes.cautions
        for structure in self._parameters.structures:
            if structure.unknown.any():
                pairs = [
                    " with ".join(dict.fromkeys([structure.labels[a], structure.labels[b]]))
                    for a, b in zip(*np.nonzero(np.triu(structure.unknown)), strict=True)
                ]
                found.append(f"Not estimable in {quoted(structure.name)}, as no records link them: {listed(pairs)}.")
        return found

    def _structure(self, name: str, among: slice = slice(None)) -> int:
        names = [structure.name for structure in self._parameters.structures]
        if name not in names[among]:
            raise unknown_name("term", name, names[among])
        return names.index(name)

    def heritability(
        self,
        term: str | None = None,
        *,
        effect: str | None = None,
        at: float | Iterable[float] | None = None,
        residual: str | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """A term's share of each trait's phenotypic variance; by default the first term with a relationship.

        `effect` picks a column of the term, such as the dam; by default its first. `at` gives values of a
        random regression's covariate; by default variances are averaged over the records. `residual` picks
        one residual class; by default they are averaged too.
        """
        design = self._design
        if term is None and (term := design.genetic_term) is None:
            raise InputError("No term has a relationship. For another term's share, name it: heritability(term).")
        s = self._structure(term, slice(len(design.terms)))
        own = design.terms[s]
        if effect is not None and effect not in own.columns:
            raise unknown_name("effect", effect, own.columns, f" in the term {quoted(term)}")
        chosen = np.diag([float(column == (effect or own.columns[0])) for column in own.columns])
        residual_class = None if residual is None else self._structure(residual, slice(len(design.terms), None))
        covariates = {t.slopes.regression.covariate for t in design.terms if t.slopes.regression}
        if at is not None and len(covariates) != 1:
            raise InputError("at= needs a random regression, with every term's slopes on the same one covariate.")
        tables = {}
        for value in [None] if at is None else np.atleast_1d(np.array(at, dtype=float)).tolist():
            parts = (
                ratios.term_share(design, s, chosen, value),
                ratios.phenotypic(design, value, residual_class),
            )
            numerator, denominator = (part[own.traits, own.traits] for part in parts)
            estimates, gradients = ratios.ratio(numerator, denominator, self._estimate.values)
            if residual_class is not None:
                estimates[np.diag(self._parameters.structures[residual_class].unknown)[own.traits]] = np.nan
            errors = np.where(np.isnan(estimates), np.nan, self._precision.standard_errors(gradients))
            traits = pd.Index([design.traits[t] for t in own.traits], name="trait")
            tables[value] = pd.DataFrame({"estimate": estimates, "se": errors}, traits)
            if level is not None:
                spread = self._precision.unconstrained_errors(gradients)
                ends = intervals.bounded_interval(estimates, spread, intervals.checked_level(level), intervals.SHARE)
                tables[value] = tables[value].assign(lower=ends[0], upper=ends[1])
        if at is None:
            return tables[None]
        return pd.concat(tables, names=list(covariates)).swaplevel().loc[list(traits)]

    def correlations(self, name: str, level: float | None = None) -> pd.DataFrame:
        """Between the rows of a term's matrix, of the residual's, or of the "phenotypic" one."""
        parameters = self._parameters
        if name == PHENOTYPIC:
            labels, matrix = self._design.traits, ratios.phenotypic(self._design)
            known = ratios.phenotypic_is_known(self._design)
        else:
            s = self._structure(name)
            labels, known = parameters.structures[s].labels, ~parameters.structures[s].unknown
            matrix = np.zeros((*known.shape, len(parameters)))
            matrix[:, :, parameters.of(s)] = parameters.basis(s).transpose(1, 2, 0)
        estimates, gradients = ratios.correlation(matrix, self._estimate.values)
        row, column = np.triu_indices(len(labels), 1)
        errors = self._precision.standard_errors(gradients)
        table = pd.DataFrame({"estimate": estimates, "se": errors}).where(np.c_[known[row, column], known[row, column]])
        if level is not None:
            spread = self._precision.unconstrained_errors(gradients)
            ends = intervals.bounded_interval(estimates, spread, intervals.checked_level(level), intervals.CORRELATION)
            for key, end, limit in zip(("lower", "upper"), ends, intervals.CORRELATION, strict=True):
                table[key] = np.where(known[row, column], np.where(np.isnan(estimates), limit, end), np.nan)
        return pd.DataFrame({"row": np.array(labels)[row], "column": np.array(labels)[column], **table})

    def blup(self, **options: Any) -> Evaluation:
        """Breeding values and fixed effects at the estimates, repaired first if they are not admissible.

        It takes the options of `Model.blup`, and by default keeps those of the fit.
        """
        parameters, cautions = self._parameters, []
        matrices = self._estimate.matrices or parameters.admissible(self._estimate.values)
        if not self.admissible:
            cautions.append(
                f"The estimate of {listed(self._indefinite, 10)} is not admissible, so BLUP uses a repaired "
                "matrix, which is in the evaluation's covariances."
            )
        if not self.converged:
            cautions.append("BLUP uses estimates that did not converge.")
        for structure in parameters.structures[: parameters.terms]:
            if structure.unknown.any():
                cautions.append(
                    f"BLUP takes what is not estimable in {quoted(structure.name)} as near zero as it can be."
                )
        for caution in cautions:
            warn(caution)
        return Evaluation(self._design, self._notes, matrices, self._options.for_blup(options), cautions)

    def plot(self, kind: str = "estimates") -> "Figure":
        """A matplotlib figure: "estimates", "heritability", "correlations", "patterns" or "convergence"."""
        return plots.plot(plots.OF_FIT, kind, self)

    def _sections(self) -> list[summary.Section]:
        cautions = [summary.Section("Cautions", self.cautions)] if self.cautions else []
        return [
            summary.overview(self),
            *summary.data_sections(self._design, self._notes),
            *summary.estimate_sections(self),
            *cautions,
        ]

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())
