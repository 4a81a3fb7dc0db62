"""The sampling covariance of estimates that are linear in quadratics: exact for small data, else from draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.dense import DENSE_LIMIT
from mivque._equations.sampling import Average, Context, Sampler, fitting
from mivque._equations.workers import Builder
from mivque._estimators.estimate import sandwich
from mivque._runtime.options import Options
from mivque._runtime.progress import stage


def relative_se_error(average: Average, solver: Floats) -> float:
    """The largest, for variances diag(solver M solver') with M the average, less what chance adds to a largest."""

    def variances(matrices: Floats) -> Floats:
        return ((solver @ matrices) * solver).sum(axis=-1)

    mean = variances(average.mean)
    largest = (average.error(variances) / np.where(mean > 0, 2 * mean, np.inf)).max()
    return float(largest / (1 + 0.7 * np.sqrt(np.log(len(mean)) / len(average.draws))))


@dataclass
class Dispersion:
    """Called with true values, it gives the covariance of `solver` times the quadratics of the forms."""

    design: Design
    options: Options
    build: Builder
    exact: Callable[[Design, Matrices], Floats]  # the covariance of the quadratics, for small data
    solver: Floats

    def __call__(self, at: Matrices) -> Floats:
        with fitting(self.design, self.options) as context:
            return self.using(Sampler(context, self.build), at)

    def using(self, sampler: Sampler, at: Matrices) -> Floats:
        if self.design.observations <= DENSE_LIMIT:
            stage("Standard errors")
            return sandwich(self.solver, self.exact(self.design, at))
        allowed = sampler.forms.se_error
        average = sampler.double_traces(
            "Standard errors", at, True, lambda average: relative_se_error(average, self.solver) / allowed
        )
        return sandwich(self.solver, average.mean)

    @classmethod
    def of(cls, sampler: Sampler, exact: Callable[[Design, Matrices], Floats], solver: Floats) -> "Dispersion":
        context: Context = sampler.context
        return cls(context.design, context.options.for_later(), sampler.build, exact, solver)
