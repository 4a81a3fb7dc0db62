"""The best step of a quadratic model that keeps every covariance matrix positive semidefinite.

This is a small convex problem, solved by Newton's method on a logarithmic barrier. Everything is in units
in which a record has variance one.
"""

import numpy as np
from scipy import linalg, optimize

from mivque._arrays import Floats
from mivque._design.parameters import Matrices, Parameters

LAST_BARRIER = 1e-10
BARRIER_FALL = 30
ZERO = 1e-8  # an eigenvalue that is taken to lie on its bound


def _snapped(matrix: Floats) -> Floats:
    """The matrix with the tiny eigenvalues that the barrier leaves made zero."""
    varies = np.diag(matrix) > ZERO
    values, vectors = np.linalg.eigh(matrix * np.outer(varies, varies))
    if values[0] > ZERO:
        return matrix
    return (vectors * np.where(values > ZERO, values, 0)) @ vectors.T * np.outer(varies, varies)


def _best_length(gain: float, curvature: float, barrier: float, rates: Floats) -> float:
    """The maximum of the model and the barrier along a line, where eigenvalues change as 1 + length * rate."""
    longest = min(4.0, (1 - 1e-6) / max(-rates.min(), 1e-300))

    each = rates.tolist()

    def slope(length: float) -> float:
        return gain - length * curvature + barrier * sum([rate / (1 + length * rate) for rate in each])

    if slope(0) <= 0:
        return 0.0
    return longest if slope(longest) >= 0 else float(optimize.brentq(slope, 0, longest, xtol=1e-9))


def best_step(parameters: Parameters, x: Floats, gradient: Floats, curvature: Floats, bounds: Matrices) -> Floats:
    """Maximise g'd - d'Hd/2 while each matrix of x + d, less its lower bound, stays semidefinite."""
    root = linalg.cholesky(curvature)
    target = linalg.solve_triangular(root, gradient, trans="T")
    step = linalg.solve_triangular(root, target)
    margin = x - parameters.vector(bounds)
    if all(np.linalg.eigvalsh(matrix)[0] > ZERO for matrix in parameters.matrices(margin + step)):
        return step

    # All the matrices side by side, padded with identities, so that a Newton step is a few batched calls.
    order, k = max(map(len, bounds)), len(x)
    bases, padding = np.zeros((k, order, order)), np.array([np.diag(np.arange(order) >= len(own)) for own in bounds])
    for s, bound in enumerate(bounds):
        bases[parameters.of(s), : len(bound), : len(bound)] = parameters.basis(s)
    owns, identities = np.eye(len(bounds))[:, parameters.structure], (np.eye(order) - padding).ravel()

    def summed(weights: Floats, parts: Floats) -> Floats:
        return ((owns * weights) @ parts.reshape(k, -1)).reshape(padding.shape)

    step = 0.01 * parameters.vector([np.eye(len(bound)) for bound in bounds])
    barrier = max(0.01 * float(np.abs(gradient - curvature @ step).max()), 1e-3)
    while True:
        for _ in range(50):
            values, vectors = np.linalg.eigh(summed(margin + step, bases) + padding)
            whitening = ((vectors / np.sqrt(np.maximum(values, 1e-16))[:, None]) @ vectors.swapaxes(1, 2))[
                parameters.structure
            ]
            whitened = whitening @ bases @ whitening
            rows = (owns[:, None] * whitened.reshape(k, -1).T).reshape(-1, k)
            # The Newton step as least squares, whose condition is the root of that of the normal equations.
            left = np.vstack([root, np.sqrt(barrier) * rows])
            right = np.concatenate([target - root @ step, np.sqrt(barrier) * identities])
            triangle = linalg.lapack.dgeqrf(np.column_stack([left, right]))[0][:k]
            explained = triangle[:, k]
            newton = linalg.lapack.dtrtrs(triangle[:, :k], explained)[0]
            rates, moved = np.linalg.eigvalsh(summed(newton, whitened)).ravel(), root @ newton
            length = _best_length(float(moved @ right[:k]), float(moved @ moved), barrier, rates)
            step = step + length * newton
            if explained @ explained < 0.5 * barrier or length == 0:
                break
        if barrier <= LAST_BARRIER:
            return parameters.vector(list(map(_snapped, parameters.matrices(margin + step)))) - margin
        barrier = max(barrier / BARRIER_FALL, LAST_BARRIER)
