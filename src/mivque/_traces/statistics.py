"""What is drawn: quadratics of simulated records, whose means are the traces that the estimators need."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms, Projector
from mivque._equations.variance import flattened
from mivque._traces import paired, probes
from mivque._traces.sampling import FEWEST_DRAWS, Statistic

DIRECT_DRAWS = 3e5  # about how many the direct kind needs, times the records of a trait
WORTH_PAIRING = 1200  # solves
MANY_OBSERVATIONS = 150_000  # from which two draws may be enough


def _quadratic_draws(at: Matrices, forms: Forms, seed: int, numbers: range) -> Floats:
    return forms.quadratics(probes.probes(forms.design, at, seed, numbers))


def _information_draws(forms: Projector, seed: int, numbers: range) -> Floats:
    return forms.information(forms.project(probes.probes(forms.design, forms.at, seed, numbers)))


def _variance_draws(at: Matrices, forms: Forms, seed: int, numbers: range) -> Floats:
    return forms.variance_draws(probes.probes(forms.design, at, seed, numbers), at)


def _expectation_draws(forms: Forms, seed: int, numbers: range) -> Floats:
    """Each V_j has probes of its own. Those of a covariance give the variance of a sum, less the two variances."""
    design = forms.design
    parameters = design.parameters
    effects = probes.standard_effects(design, seed, numbers)
    noise = probes.residual_noise(design, seed, numbers) / np.sqrt(design.patterns.weights)[:, None, None]
    columns = []
    for number, units in enumerate(parameters.units(design.variances)):
        row = parameters.row[parameters.of(number)]
        column = parameters.column[parameters.of(number)]
        is_covariance = row != column
        singly = np.diag(units)
        in_pairs = (singly[:, row] + singly[:, column])[:, is_covariance]
        loadings = np.hstack([singly, in_pairs])[:, None]
        if number < parameters.terms:
            y = np.zeros((*design.observed.shape, len(numbers) * loadings.shape[2]))
            design.terms[number].add_fitted(flattened(effects[number][:, :1, :, None] * loadings), y)
        else:
            is_in_class = design.patterns.class_of_record == number - parameters.terms
            y = flattened((noise[:, :1] * is_in_class[:, None, None])[..., None] * loadings)
        q = forms.quadratics(y).reshape(len(numbers), -1, len(parameters))
        of_elements = q[:, row]
        of_elements[:, is_covariance] = q[:, len(units) :] - (q[:, row] + q[:, column])[:, is_covariance]
        columns.append(of_elements / (units[row] * units[column])[:, None])
    return np.concatenate(columns, axis=1).swapaxes(1, 2)


def _is_worth_pairing(design: Design, prior: Matrices) -> bool:
    """Without G in the prior a few large families dominate the traces, which then need many draws at any size."""
    if not any(matrix.any() for matrix in prior[: len(design.terms)]):
        return True
    draws = max(4, DIRECT_DRAWS * len(design.traits) / design.observations)
    return draws * (len(design.parameters) + 1) > WORTH_PAIRING


def _paired(design: Design, at: Matrices, factor: float) -> Statistic:
    count = len(design.parameters)
    probe_count = paired.GROUP * paired.PROBES + sum(probes.exact_probe_counts(design))
    elements = sum(structure.free.size for structure in design.parameters.structures)
    of_vectors = probe_count * (design.observed.size + 2 * design.equation_count)
    of_pairs = probe_count**2 * (2 * elements + 2 * count)
    return Statistic(
        draw=partial(paired.paired_draws, at, factor),
        columns=paired.PROBES,
        size=count**2,
        held_bytes=8.0 * ((of_vectors + of_pairs) / paired.GROUP + 3 * count**2),
        group=paired.GROUP,
        fewest=paired.FEWEST_DRAWS,
    )


def _direct(design: Design, draw: Callable[..., Floats], held_columns: int, tolerance: float = 1e-3) -> Statistic:
    """One that takes a solve for each parameter, and holds some vectors over the records meanwhile."""
    count = len(design.parameters)
    held_bytes = 8.0 * (held_columns * design.observed.size + 3 * count**2)
    fewest = 2 if design.observations > MANY_OBSERVATIONS else FEWEST_DRAWS
    return Statistic(
        draw=draw, columns=count + 1, size=count**2, held_bytes=held_bytes, fewest=fewest, tolerance=tolerance
    )


def mean_quadratics(design: Design, at: Matrices, draws: int) -> Statistic:
    """E(q) if `at` is the truth. At the prior of MIVQUE's forms, that is s."""
    return Statistic(draw=partial(_quadratic_draws, at), columns=1, size=len(design.parameters), fewest=draws)


def mivque_expectations(design: Design, prior: Matrices) -> Statistic:
    """B of MIVQUE's forms."""
    if _is_worth_pairing(design, prior):
        return _paired(design, prior, 1)
    return _direct(design, _information_draws, held_columns=len(design.terms) + 2, tolerance=3e-3)


def expectations(design: Design) -> Statistic:
    """B of any forms."""
    return _direct(design, _expectation_draws, held_columns=2 * len(design.parameters))


def mivque_quadratic_covariance(design: Design, prior: Matrices, at: Matrices) -> Statistic:
    """Var(q) of MIVQUE's forms, if `at` is the truth."""
    return _paired(design, at, 2) if _is_worth_pairing(design, prior) else quadratic_covariance(design, at)


def quadratic_covariance(design: Design, at: Matrices) -> Statistic:
    """Var(q) of any forms, if `at` is the truth."""
    return _direct(design, partial(_variance_draws, at), held_columns=len(design.parameters) + len(design.terms) + 2)
