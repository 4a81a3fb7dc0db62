"""Matrices that were saved with few digits.

Rounding scatters the zero eigenvalues of a singular matrix to both sides of zero. They are set back to zero
where that moves no element by more than the rounding may have.
"""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats
from mivque._relationships.dense import BATCH_BYTES, batches, by_columns, check_dense

FINEST_STEP = 1e-6  # of the largest element: this covers float32, and sums that were made in it
COARSEST_STEP = 0.01  # elements with fewer digits than this are taken for exact, as 0.5 is
SAMPLE_NUMBERS = 100_000


def rounding_step(matrix: Floats) -> float:
    """The unit of the last digit to which the largest elements seem to be rounded."""
    rows = np.abs(matrix[:: 1 + matrix.size // SAMPLE_NUMBERS])
    largest = float(np.abs(matrix.diagonal()).max())
    step = _last_digit(rows[rows > 0])
    if step > 1.001 * COARSEST_STEP * largest:
        step = 0
    return max(step, FINEST_STEP * largest)


def _last_digit(values: Floats) -> float:
    """The last place of the largest value that needs all the significant digits; 0 if that is more than six."""
    leading_place = 10.0 ** np.floor(np.log10(values) + 1e-6)
    needs_more = np.ones(len(values), bool)
    for digits in range(1, 7):
        last_place = leading_place / 10 ** (digits - 1)
        multiples = values / last_place
        is_whole = np.abs(multiples - np.round(multiples)) <= 1.5e-7 * multiples  # as near as float32 comes
        if is_whole.all():
            return float(last_place[needs_more].max(initial=0))
        needs_more = ~is_whole
    return 0.0


def eigenvector_bytes(animals: int) -> float:
    """The peak of `remove_rounding`, with the matrix itself."""
    return 8.0 * animals * (3 * animals + 100) + BATCH_BYTES


def remove_rounding(matrix: Floats) -> float | None:
    """Make a rounded matrix positive semidefinite, in place, and return the lowest eigenvalue that it had.

    None, with the matrix left as it was, if rounding cannot be the cause.
    """
    step = rounding_step(matrix)
    size = len(matrix)
    check_dense(size, eigenvector_bytes(size), "Undoing the rounding of a relationship matrix")
    reach = step * size  # the furthest that errors of up to a step can move an eigenvalue
    values, vectors = linalg.eigh(by_columns(matrix), subset_by_value=(-np.inf, reach), check_finite=False)
    if not len(values) or values[0] < -reach:
        return None
    noise = np.searchsorted(values, abs(values[0]), side="right")
    values, vectors = values[:noise], vectors[:, :noise]

    def change(rows: slice) -> Floats:
        return np.asarray((vectors[rows] * values) @ vectors.T)

    if any(np.abs(change(rows)).max() > 2 * step for rows in batches(size, size)):
        return None
    for rows in batches(size, size):
        matrix[rows] -= change(rows)
    return float(values[0])
