"""The best step of a quadratic model that keeps every covariance matrix positive semidefinite.

This is a small convex problem, solved by Newton's method on a logarithmic barrier. Everything is in units
in which a record has variance one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mivque._arrays import Floats
from mivque._design.parameters import Matrices, Parameters

ZERO = 1e-8  # an eigenvalue that is taken to lie on its bound
START = 0.01  # the first step, as a multiple of the identity, which leads off any bound
LEAST_FIRST_BARRIER = 1e-3
BARRIER_FALL = 30
LAST_BARRIER = 1e-10
NEWTON_STEPS = 50  # at one barrier, at most
LONGEST_STEP = 4.0  # in Newton steps


def best_step(parameters: Parameters, x: Floats, gradient: Floats, curvature: Floats, bounds: Matrices) -> Floats:
    """Maximise g'd - d'Hd/2 while each matrix of x + d, less its lower bound, stays semidefinite."""
    root = linalg.cholesky(curvature)
    model = _Model(root=root, target=linalg.solve_triangular(root, gradient, trans="T"))
    margin = x - parameters.vector(bounds)
    free_step = linalg.solve_triangular(root, model.target)
    if all(np.linalg.eigvalsh(matrix)[0] > ZERO for matrix in parameters.matrices(margin + free_step)):
        return free_step

    stack = _Stack(parameters)
    step = START * parameters.vector([np.eye(len(bound)) for bound in bounds])
    steepest_slope = float(np.abs(gradient - curvature @ step).max())
    barrier = max(START * steepest_slope, LEAST_FIRST_BARRIER)
    while True:
        step = _centred(model, stack, margin, step, barrier)
        if barrier <= LAST_BARRIER:
            break
        barrier = max(barrier / BARRIER_FALL, LAST_BARRIER)
    matrices = [_snapped(matrix) for matrix in parameters.matrices(margin + step)]
    return parameters.vector(matrices) - margin


@dataclass(frozen=True, kw_only=True)
class _Model:
    """g'd - d'Hd/2 as least squares: but for a constant, it is -|target - root d|^2 / 2."""

    root: Floats  # upper triangular, with root' root = H
    target: Floats  # root' target = g


class _Stack:
    """All the matrices, padded to one order with identities, so that a Newton step is a few batched calls."""

    def __init__(self, parameters: Parameters) -> None:
        orders = [len(structure.labels) for structure in parameters.structures]
        largest = max(orders)
        self.matrix_of = parameters.structure  # each parameter
        self.holds = np.eye(len(orders))[:, self.matrix_of]  # matrices x parameters: 1 where it holds the parameter
        self.padding = np.array([np.diag(np.arange(largest) >= order) for order in orders])
        self.identities = (np.eye(largest) - self.padding).ravel()  # without the padding
        self.bases = np.zeros((len(parameters), largest, largest))  # E_i
        for number, order in enumerate(orders):
            self.bases[parameters.of(number), :order, :order] = parameters.basis(number)

    def combined(self, weights: Floats, bases: Floats) -> Floats:
        """For each matrix, the sum of weight_i E_i over its parameters."""
        flat = (self.holds * weights) @ bases.reshape(len(bases), -1)
        return flat.reshape(self.padding.shape)

    def whitened_bases(self, values: Floats) -> Floats:
        """M^-1/2 E_i M^-1/2, where M is the parameter's matrix at these values."""
        eigenvalues, vectors = np.linalg.eigh(self.combined(values, self.bases) + self.padding)
        roots = np.sqrt(np.maximum(eigenvalues, 1e-16))
        inverse_roots = (vectors / roots[:, None]) @ vectors.swapaxes(1, 2)
        whitening = inverse_roots[self.matrix_of]
        return np.asarray(whitening @ self.bases @ whitening)

    def as_columns(self, bases: Floats) -> Floats:
        """A column for each parameter, over the elements of all the matrices."""
        by_matrix = self.holds[:, None] * bases.reshape(len(bases), -1).T
        return np.asarray(by_matrix.reshape(-1, len(bases)))


def _centred(model: _Model, stack: _Stack, margin: Floats, step: Floats, barrier: float) -> Floats:
    """From `step`, climb near to the maximum of the model plus barrier * log det of the matrices of margin + step."""
    for _ in range(NEWTON_STEPS):
        whitened = stack.whitened_bases(margin + step)
        shortfall = model.target - model.root @ step

        # The Newton step as least squares, whose condition is the root of that of the normal equations.
        left = np.vstack([model.root, np.sqrt(barrier) * stack.as_columns(whitened)])
        right = np.concatenate([shortfall, np.sqrt(barrier) * stack.identities])
        newton, explained = _least_squares(left, right)

        moved = model.root @ newton
        length = _best_length(
            gain=float(moved @ shortfall),
            curvature=float(moved @ moved),
            barrier=barrier,
            rates=np.linalg.eigvalsh(stack.combined(newton, whitened)).ravel(),
        )
        step = step + length * newton
        if explained < 0.5 * barrier or length == 0:
            break
    return step


def _least_squares(left: Floats, right: Floats) -> tuple[Floats, float]:
    """The solution, and the sum of squares that it explains. SciPy's wrappers would cost more than the work."""
    unknowns = left.shape[1]
    triangle = linalg.lapack.dgeqrf(np.column_stack([left, right]))[0][:unknowns]
    rotated_right = triangle[:, unknowns]
    solution = linalg.lapack.dtrtrs(triangle[:, :unknowns], rotated_right)[0]
    return solution, float(rotated_right @ rotated_right)


def _best_length(*, gain: float, curvature: float, barrier: float, rates: Floats) -> float:
    """The maximum of the model and the barrier along a line, where eigenvalues change as 1 + length * rate."""
    fastest_fall = max(-rates.min(), 1e-300)
    longest = min(LONGEST_STEP, (1 - 1e-6) / fastest_fall)
    plain_rates = rates.tolist()  # for so few, Python's floats are quicker

    def slope(length: float) -> float:
        return gain - length * curvature + barrier * sum([rate / (1 + length * rate) for rate in plain_rates])

    if slope(0) <= 0:
        return 0.0
    if slope(longest) >= 0:
        return longest
    from scipy import optimize  # slow to load, and needed only near a boundary

    return float(optimize.brentq(slope, 0, longest, xtol=1e-9))


def _snapped(matrix: Floats) -> Floats:
    """The matrix with the tiny eigenvalues that the barrier leaves made zero."""
    varies = np.diag(matrix) > ZERO
    both_vary = np.outer(varies, varies)
    eigenvalues, vectors = np.linalg.eigh(matrix * both_vary)
    if eigenvalues[0] > ZERO:
        return matrix
    kept = np.where(eigenvalues > ZERO, eigenvalues, 0)
    return (vectors * kept) @ vectors.T * both_vary
