"""Henderson's Method 2: Method 1 on records corrected by least-squares estimates of the fixed effects."""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, incidence
from mivque._estimators.classical.common import check_unweighted, refusal
from mivque._estimators.classical.henderson1 import between_classes
from mivque._traces.pairs import Pair, Quadratic, residual_of

LARGEST_X = 2e7  # records times fixed effects


def quadratics(pair: Pair) -> dict[int, Quadratic]:
    check_unweighted(pair)
    if np.prod(pair.x.shape, dtype=float) > LARGEST_X:
        raise refusal(f"it is limited to {LARGEST_X:,.0f} records times fixed effects", "henderson3")
    x = pair.x.toarray()
    sizes = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    basis, values, _ = linalg.svd(
        np.column_stack([(x - x.mean(axis=0)) / sizes, np.zeros(len(x))]), full_matrices=False
    )
    x = basis[:, values > 1e-7]
    classes = [np.zeros(len(x), int), *map(pair.classes, pair.terms)]
    absorb = residual_of([incidence(own, int(own.max()) + 1) for own in classes])
    absorbed = absorb.times(x)
    information = x.T @ absorbed
    if len(information) and np.linalg.eigvalsh(information)[0] < 1e-9:
        raise refusal("a random term interacts with a fixed effect, or is nested in one", "henderson3")
    variance = np.linalg.inv(information)

    def corrected(quadratic: Quadratic) -> Quadratic:
        def times(y: Floats) -> Floats:
            product = quadratic.times(y - x @ (variance @ (absorbed.T @ y)))
            return product - absorbed @ (variance @ (x.T @ product))

        return Quadratic(times, (quadratic.trace or 0) + float(np.vdot(x.T @ quadratic.times(x), variance)))

    # The residual variance is that of the least-squares fit which gave the correction.
    chosen = between_classes(pair) | {len(pair.design.terms): absorb}
    result = {s: corrected(quadratic) for s, quadratic in chosen.items()}
    residual = result[len(pair.design.terms)]
    return result | {len(pair.design.terms): Quadratic(residual.times, (absorb.trace or 0) - x.shape[1])}
