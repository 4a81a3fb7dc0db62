"""The iteration of Cunningham and Henderson, as Thompson corrected it.

The terms enter the mixed model equations one after another, and each one's reduction in the sum of squares
is equated to its expectation. The variance ratios in the equations are then renewed from the estimates.
"""

from functools import partial

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, compressed
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._estimators.classical.common import classical, refusal
from mivque._estimators.equated import with_standard_errors
from mivque._estimators.estimate import Estimate
from mivque._routes.route import Route
from mivque._sparse.factor import Factor
from mivque._sparse.least_squares import LeastSquares
from mivque._traces.pairs import Pair, Quadratic, residual_of

MOST_RECORDS = 5000
EXTREME_RATIO = 1e4  # a variance that is negative or nearly zero enters the equations at this ratio
TOLERANCE = 1e-8


def _quadratics(pair: Pair, ratios: Floats) -> dict[int, Quadratic]:
    """A pair of traits takes the geometric mean of their two ratios."""
    alive = np.flatnonzero(LeastSquares(pair.x).factor.alive)
    w, penalty = pair.x[:, alive], sparse.csr_array((len(alive), len(alive)))
    result, before = {}, residual_of([w])
    for s in pair.terms:
        w = compressed(sparse.hstack([w, pair.z(s)]))
        ratio = np.sqrt(ratios[s, list(pair.traits)].prod())
        penalty = compressed(sparse.block_diag([penalty, pair.design.terms[s].kinship.inverse / ratio]))
        factor = Factor.of_matrix(compressed(w.T @ w + penalty))
        after = Quadratic(partial(lambda w, factor, y: y - w @ factor.solve(w.T @ y), w, factor))
        result[s], before = before - after, after
    return result | {len(pair.design.terms): before}


def _ratios(design: Design, at: Matrices) -> Floats:
    """Terms x traits: each variance over the residual's."""
    result, residual = np.ones((len(design.terms), len(design.traits))), np.diag(at[-1])
    for own, term, matrix in zip(result, design.terms, at, strict=False):
        own[term.traits] = (
            np.diag(matrix)[: len(term.traits)] / np.maximum(residual, 1e-8 * design.variances)[term.traits]
        )
    return np.clip(result, 1 / EXTREME_RATIO, EXTREME_RATIO)


def thompson(design: Design, start: Matrices, route: Route) -> Estimate:
    parameters = design.parameters
    if len(design.records) > MOST_RECORDS:
        raise refusal(f"it is limited to {MOST_RECORDS:,} records", "reml")
    ratios, history = _ratios(design, start), [(np.nan, parameters.vector(start))]
    for _ in range(route.options.max_iterations):
        equated = classical(design, partial(_quadratics, ratios=ratios))
        history.append((np.nan, equated.solution.values))
        previous, ratios = ratios, _ratios(design, parameters.matrices(equated.solution.values))
        if converged := np.allclose(ratios, previous, rtol=TOLERANCE, atol=TOLERANCE):
            break
    estimate = with_standard_errors(equated, start, route)
    estimate.history, estimate.converged = history, converged
    return estimate
