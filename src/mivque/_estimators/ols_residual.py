"""The residual matrix from ordinary least squares, with the random effects fitted as if fixed (section 10)."""

from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._equations.forms import Forms
from mivque._equations.pairs import Pair, PairForms, Quadratic, residual_of
from mivque._equations.sampling import Sampler
from mivque._equations.workers import Builder
from mivque._errors import InputError, listed
from mivque._estimators.equated import Equated, solver_of
from mivque._runtime.progress import stage


def _within(pair: Pair) -> dict[int, Quadratic]:
    quadratic = residual_of([pair.x, *map(pair.z, pair.terms)])
    if not quadratic.trace:
        raise InputError(
            f"Least squares fits the records of {listed(dict.fromkeys(pair.design.traits[t] for t in pair.traits))} "
            'exactly, as it does with one record an animal, and leaves no residual. Use residual_from="mivque".'
        )
    return {len(pair.design.terms): quadratic}


class WithOlsResidual(Forms):
    def __init__(self, design: Design, main: Builder) -> None:
        self.design, self.main, self.own = design, main(design), design.parameters.residual
        self.within = PairForms(design, _within, self.own.start)

    def products(self, y: Floats) -> Floats:
        result = self.main.products(y)
        result[..., self.own] = self.within.products(y)[..., self.own]
        return result


def with_ols_residual(main: Equated) -> Equated:
    """A step from the method's own estimates, so that sampled expectations touch only that step."""
    stage("The least-squares residual")
    context, design = main.sampler.context, main.sampler.context.design
    sampler = Sampler(context, partial(WithOlsResidual, main=main.sampler.build), main.sampler.held)
    sampler.forms = forms = WithOlsResidual(design, lambda _: main.sampler.forms)
    q, b, gap = main.quadratics.copy(), main.expectations.copy(), np.zeros(len(main.values))
    q[forms.own] = forms.within.quadratics(design.y[:, :, None])[0, forms.own]
    b[forms.own] = forms.within.expectations()[forms.own]
    gap[forms.own] = (q - b @ main.values)[forms.own]
    solver, error = solver_of(design, b), main.monte_carlo_error
    if error is not None:  # a bound, as the errors' correlations are not kept
        error = np.abs(solver[:, : forms.own.start] @ b[: forms.own.start]) @ error
    return Equated(sampler, q, b, solver, main.values + solver @ gap, f"{main.route}, least-squares residual", error)
