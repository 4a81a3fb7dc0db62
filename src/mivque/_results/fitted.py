"""What a Fit holds: a model with its estimates. Every table and figure is a function of this."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._estimators.estimate import Estimate
from mivque._results.notes import Notes
from mivque._results.precision import Precision
from mivque._runtime.options import Options


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitted:
    design: Design
    notes: Notes
    estimate: Estimate
    method: str
    options: Options
    precision: Precision
    indefinite: list[str]  # the names of the matrices that are not admissible

    @property
    def iterations(self) -> int:
        history = self.estimate.history
        return len(history) - 1 if history else 1

    @property
    def monte_carlo_error(self) -> Floats:
        error = self.estimate.monte_carlo_error
        return np.zeros(len(self.estimate.values)) if error is None else error.copy()

    @property
    def aic(self) -> float | None:
        if self.estimate.log_likelihood is None:
            return None
        fixed_effects = int(self.design.ranks.sum()) if self.method == "ml" else 0
        return -2 * self.estimate.log_likelihood + 2 * (self.design.parameters.independent_count + fixed_effects)

    def history(self) -> pd.DataFrame:
        parameters = self.design.parameters
        names = ["log_likelihood", *map(parameters.name, range(len(parameters)))]
        rounds = [[log_likelihood, *components] for log_likelihood, components in self.estimate.history]
        return pd.DataFrame(rounds, columns=names, dtype=float).rename_axis("round")
