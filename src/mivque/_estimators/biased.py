"""La Motte's biased estimators (Henderson's section 15): the prior, rescaled by one quadratic."""

from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms, Projector, Recipe
from mivque._estimators.equated import Equated, quadratics_of_records
from mivque._routes.route import SolvingRoute
from mivque._traces.expectations import Expectations
from mivque._traces.sampling import Average


class Rescaled(Forms):
    """Q_i = theta_i P / (n - rank X + 2). Where the means are known there is no X, and P is V^-1."""

    def __init__(self, projector: Projector) -> None:
        self.design = projector.design
        self.recipe = partial(_rescaled, projector.recipe)
        self.projector = projector
        self.factors = self.design.parameters.vector(projector.at) / (self.design.degrees_of_freedom + 2)

    def products(self, y: Floats) -> Floats:
        return self.projector.project(y)[..., None] * self.factors


def _rescaled(recipe: Recipe, design: Design) -> Rescaled:
    projector = recipe(design)
    assert isinstance(projector, Projector)
    return Rescaled(projector)


def biased(design: Design, prior: Matrices, route: SolvingRoute) -> Equated:
    """The quadratics are the estimates themselves."""
    equations = route.equations(prior)
    forms = Rescaled(equations)
    q = quadratics_of_records(forms)
    means = np.outer(forms.factors, route.first_traces(equations).mean)
    b = Expectations(average=Average.exactly(means), inverse=np.eye(len(q)), route=str(route))
    return Equated(forms, q, b, b.solve(q))
