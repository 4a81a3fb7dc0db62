"""La Motte's biased estimators (Henderson's section 15): the prior, rescaled by one quadratic."""

from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms
from mivque._equations.route import choose_route, exact_projector
from mivque._equations.sampling import Context, Sampler
from mivque._errors import InputError
from mivque._estimators.equated import Equated


class Rescaled(Forms):
    """Q_i = theta_i P / (n - rank X + 2). Where the means are known there is no X, and P is V^-1."""

    def __init__(self, design: Design, at: Matrices) -> None:
        self.design, self.projector = design, exact_projector(design, at)
        self.factors = design.parameters.vector(at) / (design.degrees_of_freedom + 2)

    def products(self, y: Floats) -> Floats:
        return self.projector.project(y)[..., None] * self.factors


def biased(context: Context, prior: Matrices) -> Equated:
    design = context.design
    route = choose_route(design, context.options, "blup")
    if route.traces != "exact":
        raise InputError('This method needs the factor and its traces. Use traces="exact", or method="mivque".')
    sampler = Sampler(context, partial(Rescaled, at=prior), route.memory)
    q = sampler.forms.quadratics(design.y[:, :, None])[0]
    b = np.outer(sampler.forms.factors, sampler.forms.projector.first_traces())
    return Equated(sampler, q, b, np.eye(len(q)), q, str(route))
