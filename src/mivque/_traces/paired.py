"""Double traces from pairs of probes, for models with many parameters.

If z and z' are independent with covariance H, the mean of (z'V_i z)(z'V_j z) is tr(H V_i H V_j). So m solves
give m (m - 1) / 2 samples of every element, where one draw of the direct kind takes a solve for each parameter.
"""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import BATCH_COLUMNS, Projector
from mivque._traces import probes

GROUP = 8  # draws whose probes are paired with each other
PROBES = 16  # in a draw
FEWEST_DRAWS = 4 * GROUP


def paired_draws(at: Matrices, factor: float, forms: Projector, seed: int, numbers: range) -> Floats:
    """Draws of factor * tr(H V_i H V_j), with H = P V P and V at `at`. `numbers` is one group."""
    drawn = GROUP * PROBES
    exact = sum(probes.exact_probe_counts(forms.design))
    first_probe = numbers.start * PROBES
    z = _projected_probes(forms, at, seed, [*range(first_probe, first_probe + drawn), *range(-exact, 0)])
    products = _bilinear_forms(forms.design, z).transpose(1, 0, 2)  # probes x parameters x probes

    # An exact probe counts once. The drawn ones share a weight of one, and are not paired with themselves.
    with_drawn = (1 - np.eye(drawn)) / (drawn - 1)
    with_exact = np.full((drawn, exact), 2.0)  # for both orders of the pair
    weights = np.hstack([with_drawn, with_exact]) / PROBES
    of_each_draw = [slice(start, start + PROBES) for start in range(0, drawn, PROBES)]
    draws = np.array([_sum_over_pairs(products[rows], weights[rows]) for rows in of_each_draw])

    # A pair lies in two draws, so their spread understates the error of their mean by a factor of root two.
    draws += (np.sqrt(2) - 1) * (draws - draws.mean(axis=0))
    among_exact = _sum_over_pairs(products[drawn:, :, drawn:], np.ones((exact, exact)))
    return factor * (draws + among_exact)


def _projected_probes(forms: Projector, at: Matrices, seed: int, numbers: list[int]) -> Floats:
    """z = P y*, a batch at a time."""
    z = np.empty((*forms.design.observed.shape, len(numbers)))
    for start in range(0, len(numbers), BATCH_COLUMNS):
        batch = slice(start, start + BATCH_COLUMNS)
        z[:, :, batch] = forms.project(probes.probes(forms.design, at, seed, numbers[batch]))
    return z


def _sum_over_pairs(products: Floats, weights: Floats) -> Floats:
    """The sum of weights[r, s] products[r, i, s] products[r, j, s], for each i and j."""
    weighted = products * np.sqrt(weights)[:, None]
    by_parameter = weighted.swapaxes(0, 1).reshape(products.shape[1], weights.size)
    return by_parameter @ by_parameter.T


def _bilinear_forms(design: Design, z: Floats) -> Floats:
    """Parameters x probes x probes: z_r' V_i z_s. To save memory, z is overwritten."""
    sums = []
    for term in design.terms:
        scores = term.totals(z)
        sums.append(_crossed(scores, term.relate(scores)))
    z /= np.sqrt(design.patterns.weights)[:, None, None]
    classes = design.patterns.class_of_record
    for residual_class in range(classes.max() + 1):
        of_class = z[classes == residual_class] if classes.any() else z
        sums.append(_crossed(of_class, of_class))
    return design.parameters.derivatives(sums)


def _crossed(left: Floats, right: Floats) -> Floats:
    """Traits x traits x probes x probes: left[:, a, r]' right[:, b, s], where right is a symmetric K times left."""
    rows, traits, count = left.shape
    result = np.empty((traits, traits, count, count))
    for trait in range(traits):
        later_traits = right[:, trait:].reshape(rows, -1)
        upper = (left[:, trait].T @ later_traits).reshape(count, -1, count)
        result[trait:, trait] = upper.transpose(1, 2, 0)  # the lower blocks are the transposes of the upper
        result[trait, trait:] = upper.transpose(1, 0, 2)
    return result
