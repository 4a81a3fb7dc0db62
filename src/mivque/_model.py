"""The public face of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

from mivque._design.build import build_design
from mivque._design.priors import stated_matrices
from mivque._design.specification import Random, Residual
from mivque._equations.options import Options
from mivque._errors import InputError, warn
from mivque._estimators.methods import estimate
from mivque._io.cells import as_list
from mivque._io.columns import as_frame
from mivque._results import summary
from mivque._results.evaluation import Evaluation
from mivque._results.fit import Fit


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
        with Options().running():
            frame = as_frame(records, "records")
            self._design = build_design(as_list(formula), frame, terms, weights, residual or Residual())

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
    ) -> Fit:
        """Estimate the covariance matrices.

        `prior` maps each term's name, and "residual", to a matrix; REML and ML start from it. By default
        the random effects share a third of each trait's least-squares variance, and the rest is residual.
        `memory` is in bytes. `executor` is a Dask client or a concurrent.futures executor for the draws.
        """
        options = Options(traces, solver, threads, memory, seed, progress, executor, residual_from, max_iterations)
        fit = Fit(self._design, estimate(self._design, method, prior, options), method, options)
        for message in fit._warnings():
            warn(message)
        return fit

    def blup(
        self,
        covariances: Mapping[str, Any],
        *,
        solver: str = "auto",
        threads: int | None = None,
        memory: float | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Evaluation:
        """Breeding values and fixed effects at stated covariances, which are written like a prior."""
        at = stated_matrices(self._design.parameters, covariances, "covariances")
        return Evaluation(self._design, at, Options("auto", solver, threads, memory, seed, progress), [])

    def __repr__(self) -> str:
        return summary.as_text(summary.data_sections(self._design))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.data_sections(self._design))
