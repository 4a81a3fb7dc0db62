"""The iteration of Cunningham and Henderson, as Thompson corrected it.

The terms enter the mixed model equations one after another, and each one's reduction in the sum of squares
is equated to its expectation. The variance ratios in the equations are then renewed from the estimates.
Searle (1973), section 4.8.
"""

import dataclasses
from functools import partial

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Sparse, compressed
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._estimators.classical.common import classical, refusal
from mivque._estimators.equated import with_standard_errors
from mivque._estimators.estimate import Estimate
from mivque._routes.route import Route
from mivque._sparse.factor import Factor
from mivque._sparse.least_squares import LeastSquares
from mivque._traces.pairs import Pair, Quadratic, Quadratics, residual_of

MOST_RECORDS = 5000
EXTREME_RATIO = 1e4  # a variance that is negative or nearly zero enters the equations at this ratio
SMALLEST_RESIDUAL = 1e-8  # as a share of its trait's variance
TOLERANCE = 1e-8  # on the change of the ratios in a round


def thompson(design: Design, start: Matrices, route: Route) -> Estimate:
    """Iterate from the ratios of `start` until they no longer change."""
    if len(design.records) > MOST_RECORDS:
        raise refusal(f"it is limited to {MOST_RECORDS:,} records", instead="reml")
    parameters = design.parameters
    ratios = _ratios(design, start)
    history = [(np.nan, parameters.vector(start))]  # the method has no likelihood
    for _ in range(route.options.max_iterations):
        equated = classical(design, partial(_quadratics, ratios=ratios))
        history.append((np.nan, equated.solution.values))
        new_ratios = _ratios(design, parameters.matrices(equated.solution.values))
        converged = np.allclose(new_ratios, ratios, rtol=TOLERANCE, atol=TOLERANCE)
        if converged:
            break
        ratios = new_ratios
    return dataclasses.replace(with_standard_errors(equated, start, route), history=history, converged=converged)


def _quadratics(pair: Pair, ratios: Floats) -> Quadratics:
    """The reduction as each term enters, and what is left at the end."""
    x = pair.x()
    w = x[:, np.flatnonzero(LeastSquares(x).factor.alive)]
    penalty = sparse.csr_array((w.shape[1], w.shape[1]))
    unexplained = residual_of([w])
    result = {}
    for term in pair.terms:
        ratio = np.sqrt(ratios[term, list(pair.traits)].prod())  # two traits take the geometric mean of theirs
        w = compressed(sparse.hstack([w, pair.z(term)]))
        penalty = compressed(sparse.block_diag([penalty, pair.design.terms[term].kinship.inverse / ratio]))
        still_unexplained = _penalised_residual(w, penalty)
        result[term] = unexplained - still_unexplained
        unexplained = still_unexplained
    result[pair.residual] = unexplained
    return result


def _penalised_residual(w: Sparse, penalty: Sparse) -> Quadratic:
    """y'y less the reduction of the mixed model equations (W'W + penalty) solution = W'y."""
    factor = Factor.of_matrix(compressed(w.T @ w + penalty))
    return Quadratic(lambda y: y - w @ factor.solve(w.T @ y))


def _ratios(design: Design, at: Matrices) -> Floats:
    """Terms x traits: each variance over the residual's."""
    residual = np.maximum(np.diag(at[-1]), SMALLEST_RESIDUAL * design.variances)
    ratios = np.ones((len(design.terms), len(design.traits)))
    for number, term in enumerate(design.terms):
        variances = np.diag(at[number])[: len(term.traits)]
        ratios[number, term.traits] = variances / residual[term.traits]
    return np.clip(ratios, 1 / EXTREME_RATIO, EXTREME_RATIO)
