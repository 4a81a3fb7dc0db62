"""Henderson's Method 2: Method 1 on records corrected by least-squares estimates of the fixed effects.

Searle (1973), section 4.2. With M the residual projector of the mean and the random terms, taken as fixed,
the estimates are b = (X'MX)^-1 X'M y, and the corrected records are y - X b.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mivque._arrays import Floats
from mivque._estimators.classical.common import check_unweighted, indicators, refusal
from mivque._estimators.classical.henderson1 import between_classes
from mivque._traces.pairs import Pair, Quadratic, Quadratics, residual_of

LARGEST_X = 2e7  # records times fixed effects
DEPENDENT = 1e-7  # a singular value of the scaled X that is taken for zero
CONFOUNDED = 1e-9  # the share of a fixed contrast that is left, at most, when the terms explain it


def quadratics(pair: Pair) -> Quadratics:
    """Those of Method 1 on the corrected records, and the residual of the fit that gave the correction."""
    check_unweighted(pair)
    x = _contrasts(pair)
    classifications = [pair.one_class(), *map(pair.classes, pair.terms)]
    absorb = residual_of([indicators(classes) for classes in classifications])  # M
    absorbed_x = absorb.times(x)
    information = x.T @ absorbed_x
    if len(information) and np.linalg.eigvalsh(information)[0] < CONFOUNDED:
        raise refusal("a random term interacts with a fixed effect, or is nested in one", instead="henderson3")
    correction = _Correction(x=x, absorbed_x=absorbed_x, variance=np.linalg.inv(information))

    result = {term: correction.of(between) for term, between in between_classes(pair).items()}
    residual_freedom = (absorb.trace or 0) - x.shape[1]
    result[pair.residual] = Quadratic(correction.of(absorb).times, trace=residual_freedom)
    return result


def _contrasts(pair: Pair) -> Floats:
    """Orthonormal columns for what the fixed effects hold beyond the mean."""
    sparse_x = pair.x()
    if np.prod(sparse_x.shape, dtype=float) > LARGEST_X:
        raise refusal(f"it is limited to {LARGEST_X:,.0f} records times fixed effects", instead="henderson3")
    x = sparse_x.toarray()
    centred = (x - x.mean(axis=0)) / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    never_empty = np.column_stack([centred, np.zeros(len(x))])
    basis, singular_values, _ = linalg.svd(never_empty, full_matrices=False)
    return np.asarray(basis[:, singular_values > DEPENDENT])


@dataclass(frozen=True, kw_only=True)
class _Correction:
    """T = I - X (X'MX)^-1 X'M, which turns the records into the corrected ones."""

    x: Floats
    absorbed_x: Floats  # M X
    variance: Floats  # (X'MX)^-1

    def of(self, quadratic: Quadratic) -> Quadratic:
        """T'QT. Where QM = 0, as between the classes of a term, its trace is tr(Q) + tr(X'QX (X'MX)^-1)."""

        def times(y: Floats) -> Floats:
            corrected = y - self.x @ (self.variance @ (self.absorbed_x.T @ y))
            product = quadratic.times(corrected)
            return product - self.absorbed_x @ (self.variance @ (self.x.T @ product))

        from_estimating_b = float(np.vdot(self.x.T @ quadratic.times(self.x), self.variance))
        return Quadratic(times, trace=(quadratic.trace or 0) + from_estimating_b)
