"""The slopes of a random regression, read from the records."""

import numpy as np
import pandas as pd

from mivque._arrays import Flags
from mivque._building.coding import covariate_products
from mivque._building.expressions import Covariate, Evaluator
from mivque._building.formula import parse_effects
from mivque._design.slopes import Regression, Slopes
from mivque._errors import InputError, quoted

LEGENDRE_CONSTANT = np.sqrt(0.5)


class SlopesBuilder:
    """Reads the slopes on all rows, and builds them once the rows to keep are known."""

    def __init__(self, formula: str | None, frame: pd.DataFrame, term: str) -> None:
        own, rows = Evaluator(frame), len(frame)
        effects = ((),) if formula is None else parse_effects(formula)
        is_legendre = any(part.text.startswith("legendre(") for effect in effects for part in effect)
        bases, self.names = [], []
        for effect in effects:
            parts = []
            for part in effect:
                factor = own.factor(*part)
                if not isinstance(factor, Covariate):
                    raise InputError(
                        f"The slopes of {quoted(term)} must be covariates, and {part.text} is a class. "
                        "Make each class a trait, or use an interaction."
                    )
                parts.append((part.text, factor.values))
            values, names = covariate_products(parts, rows)
            bases.append(values * LEGENDRE_CONSTANT if is_legendre and not effect else values)
            self.names += [":".join(name) or "intercept" for name in names]
        if not bases:
            raise InputError(f"The slopes of {quoted(term)} are empty. Name a covariate.")
        if is_legendre and len(effects) == 2 and () in effects:
            self.names = [f"legendre{order}" for order in range(len(self.names))]
        self.basis = np.hstack(bases)
        self.covariate = (str(*own.used), own.trait(str(*own.used), True)) if len(own.used) == 1 else None

    @property
    def known(self) -> Flags:
        """The rows that have every slope."""
        return ~np.isnan(self.basis.sum(axis=1))

    def build(self, kept: Flags, observed: Flags) -> Slopes:
        """`observed` is kept rows x the term's own traits."""
        active = np.asarray(observed.any(axis=1))
        basis = np.where(active[:, None], self.basis[kept], 0)
        regression = None
        if self.covariate is not None and np.ptp(self.covariate[1][kept][active]) > 0:
            values, first = np.unique(self.covariate[1][kept][active], return_index=True)
            regression = Regression(self.covariate[0], values, basis[active][first])
        return Slopes(basis, basis.T @ basis / active.sum(), regression)
