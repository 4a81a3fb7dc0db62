"""What is drawn: quadratics of simulated records, whose means are the traces that the estimators need."""

from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms, Projector
from mivque._equations.variance import flattened
from mivque._traces import paired, probes
from mivque._traces.sampling import Statistic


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


def _paired(at: Matrices, factor: float) -> Statistic:
    return Statistic(partial(paired.paired_draws, at, factor), paired.PROBES, paired.GROUP, paired.FEWEST_DRAWS)


def mean_quadratics(at: Matrices, draws: int) -> Statistic:
    """E(q) if `at` is the truth. At the prior of MIVQUE's forms, that is s."""
    return Statistic(partial(_quadratic_draws, at), columns=1, fewest=draws)


def expectations(forms: Forms) -> Statistic:
    """B."""
    count = len(forms.design.parameters)
    if not isinstance(forms, Projector):
        return Statistic(_expectation_draws, count)
    return _paired(forms.at, 1) if paired.is_worthwhile(forms) else Statistic(_information_draws, count + 1)


def quadratic_covariance(forms: Forms, at: Matrices) -> Statistic:
    """Var(q) if `at` is the truth."""
    if isinstance(forms, Projector) and paired.is_worthwhile(forms):
        return _paired(at, 2)
    return Statistic(partial(_variance_draws, at), len(forms.design.parameters) + 1)
