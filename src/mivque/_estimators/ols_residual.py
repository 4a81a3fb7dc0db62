"""The residual matrix from ordinary least squares, with the random effects fitted as if fixed (section 10)."""

from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._equations.forms import Forms, Recipe
from mivque._errors import InputError, listed
from mivque._estimators.equated import Equated, exact_expectations, quadratics_of_records
from mivque._runtime.progress import stage
from mivque._traces.expectations import Solution
from mivque._traces.pairs import Pair, PairForms, Quadratics, residual_of


def _within(pair: Pair) -> Quadratics:
    """The residual sum of squares after every effect."""
    quadratic = residual_of([pair.x(), *map(pair.z, pair.terms)])
    if not quadratic.trace:
        raise InputError(
            f"Least squares fits the records of {listed(pair.trait_names)} "
            'exactly, as it does with one record an animal, and leaves no residual. Use residual_from="mivque".'
        )
    return {pair.residual: quadratic}


class WithOlsResidual(Forms):
    """A method's own forms, but for those of the residual's parameters."""

    def __init__(self, main: Forms) -> None:
        self.design = main.design
        self.recipe = partial(_with_ols_residual, main.recipe)
        self.main = main
        self.within = PairForms(self.design, _within, first=self.design.parameters.residual.start)

    def products(self, y: Floats) -> Floats:
        of_residual = self.design.parameters.residual
        result = self.main.products(y)
        result[..., of_residual] = self.within.products(y)[..., of_residual]
        return result


def _with_ols_residual(recipe: Recipe, design: Design) -> WithOlsResidual:
    return WithOlsResidual(recipe(design))


def with_ols_residual(main: Equated) -> Equated:
    """Eq. 56, as a step from the method's own estimates, so that sampled expectations touch only that step."""
    stage("The least-squares residual")
    forms = WithOlsResidual(main.forms)
    of_residual = forms.design.parameters.residual
    of_terms = slice(of_residual.start)
    q = main.quadratics.copy()
    q[of_residual] = quadratics_of_records(forms.within)[of_residual]
    matrix = main.expectations.matrix.copy()
    matrix[of_residual] = forms.within.expectations()[of_residual]
    b = exact_expectations(forms, matrix, f"{main.expectations.route}, least-squares residual")

    gap = q - matrix @ main.solution.values
    gap[of_terms] = 0
    # A bound, as the errors' correlations are not kept.
    error = np.abs(b.inverse[:, of_terms] @ matrix[of_terms]) @ main.solution.monte_carlo_error
    return Equated(forms, q, b, Solution(main.solution.values + b.inverse @ gap, error))
