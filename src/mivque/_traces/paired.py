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
DIRECT_DRAWS = 3e5  # about how many the direct kind needs, times the records of a trait
WORTH_PAIRING = 1200  # solves


def is_worthwhile(forms: Projector) -> bool:
    """Without G in the prior a few large families dominate the traces, which then need many draws at any size."""
    design = forms.design
    draws = max(4, DIRECT_DRAWS * len(design.traits) / design.observations)
    return forms.is_residual_only or draws * (len(design.parameters) + 1) > WORTH_PAIRING


def _bilinear_forms(design: Design, z: Floats) -> Floats:
    """Parameters x probes x probes: z_r' V_i z_s."""

    def crossed(left: Floats, right: Floats) -> Floats:
        rows, width, count = left.shape
        product = np.empty((width, width, count, count))
        for a in range(width):  # the lower blocks are the transposes of the upper
            upper = (left[:, a].T @ right[:, a:].reshape(rows, -1)).reshape(count, -1, count)
            product[a:, a], product[a, a:] = upper.transpose(1, 2, 0), upper.transpose(1, 0, 2)
        return product

    sums, patterns = [], design.patterns
    for term in design.terms:
        scores = term.totals(z)
        sums.append(crossed(scores, term.relate(scores)))
    z /= np.sqrt(patterns.weights)[:, None, None]
    classes = patterns.residual_class[patterns.of_record]
    for c in range(classes.max() + 1):
        own = z[classes == c] if classes.any() else z
        sums.append(crossed(own, own))
    return design.parameters.derivatives(sums)


def paired_draws(at: Matrices, factor: float, forms: Projector, seed: int, numbers: range) -> Floats:
    """Draws of factor * tr(H V_i H V_j), with H = P V P and V at `at`. `numbers` is one group."""
    design, drawn = forms.design, GROUP * PROBES
    exact, first = sum(probes.exact_probe_counts(design)), numbers.start * PROBES
    chosen, z = [*range(first, first + drawn), *range(-exact, 0)], np.empty((*design.observed.shape, drawn + exact))
    for own in (slice(start, start + BATCH_COLUMNS) for start in range(0, len(chosen), BATCH_COLUMNS)):
        z[:, :, own] = forms.project(probes.probes(design, at, seed, chosen[own]))
    t = _bilinear_forms(design, z).transpose(1, 0, 2)
    # An exact probe counts once. The drawn ones share a weight of one, and are not paired with themselves.
    weights = np.hstack([(1 - np.eye(drawn)) / (drawn - 1), np.full((drawn, exact), 2.0)]) / PROBES

    def total(rows: Floats, weight: Floats) -> Floats:
        flat = (rows * np.sqrt(weight)[:, None]).swapaxes(0, 1).reshape(rows.shape[1], weight.size)
        return flat @ flat.T

    draws = np.array(list(map(total, np.split(t[:drawn], GROUP), np.split(weights, GROUP))))
    # A pair lies in two draws, so their spread understates the error of their mean by a factor of root two.
    draws += (np.sqrt(2) - 1) * (draws - draws.mean(axis=0))
    return factor * (draws + total(t[drawn:, :, drawn:], np.ones((exact, exact))))
