"""MIVQUE: q_i = y'P V_i P y at the prior, equated to its expectation B theta."""

import dataclasses
from functools import partial

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.dense import DENSE_LIMIT, Dense
from mivque._equations.differences import Differences
from mivque._equations.iterative import Iterative
from mivque._equations.route import SMALLEST_RESIDUAL, Route, choose_route, exact_projector, smallest_residual
from mivque._equations.sampling import Context, Sampler
from mivque._errors import InputError
from mivque._estimators import sampled
from mivque._estimators.equated import Equated
from mivque._estimators.estimate import balanced_inverse
from mivque._runtime.progress import stage

SINGULAR = 1e-6  # a prior eigenvalue, as a share of a record's variance, at which the sweep is not tried
LOSS_WORTH_MENDING = 1e4  # where the data are small enough to mend it
GREATEST_LOSS = 1e8
LARGEST_EXACT_SINGULAR = 6000  # observations
SMOOTH_RESIDUAL = 1e-3  # share of a record's variance, below which s bends too sharply for differences
MOST_DIFFERENCES = 4  # each of which takes a factor and its selected inverse


def sampler_for(context: Context, at: Matrices, route: Route, without_fixed: bool = False) -> Sampler:
    if route.solver == "iterative":
        return Sampler(context, partial(Iterative, at=at), route.memory)
    return Sampler(context, partial(exact_projector, at=at, without_fixed=without_fixed), route.memory)


def exact_expectations(sampler: Sampler, at: Matrices, without_fixed: bool = False) -> Floats | None:
    """B, or None where the prior is too near singular for the sweep and the data too large for any other way."""
    design, options = sampler.context.design, sampler.context.options
    stage("Expectations of the quadratics")
    if design.parameters.smallest_eigenvalues(at).min() > SINGULAR:
        expectations, loss = sampler.forms.double_traces()
        if loss < (LOSS_WORTH_MENDING if design.observations <= DENSE_LIMIT else GREATEST_LOSS):
            return np.asarray(expectations)
    if design.observations <= (LARGEST_EXACT_SINGULAR if options.traces == "exact" else DENSE_LIMIT):
        return Dense(design, at, without_fixed).double_traces()[0]
    if options.traces == "exact":
        raise InputError(
            f"With a zero or nearly singular prior, exact traces are limited to {LARGEST_EXACT_SINGULAR:,} "
            f'observations, and there are {design.observations:,}. Use traces="sampled", which keeps s exact.'
        )
    return None


def _exact_covariance(prior: Matrices, design: Design, at: Matrices) -> Floats:
    return Dense(design, prior).quadratic_covariance(at)


def check_residual(design: Design, at: Matrices, route: Route) -> None:
    is_dense = design.observations <= DENSE_LIMIT and route.solver != "iterative"
    if not is_dense and smallest_residual(design, at) < SMALLEST_RESIDUAL:
        raise InputError(
            f"The prior for 'residual' is singular, or under {SMALLEST_RESIDUAL:g} of the variance of a record in "
            "some direction. Give a positive definite matrix with larger variances or smaller correlations."
        )


def mivque(context: Context, prior: Matrices) -> Equated:
    design = context.design
    route = choose_route(design, context.options, "mivque")
    check_residual(design, prior, route)
    sampler = sampler_for(context, prior, route)
    stage("Solving the equations")
    _ = sampler.forms
    b = exact_expectations(sampler, prior) if route.traces == "exact" else None
    if b is None and route.traces != "stochastic" and context.options.traces == "auto":
        block = design.parameters.blocks(prior)
        if np.bincount(block).max() <= MOST_DIFFERENCES and smallest_residual(design, prior) > SMOOTH_RESIDUAL:
            b, route = Differences(sampler.forms).expectations(block), dataclasses.replace(route, traces="differences")
    if b is not None:
        q, solver = sampler.forms.quadratics(design.y[:, :, None])[0], balanced_inverse(b)
        equated = Equated(sampler, q, b, solver, solver @ q, str(route))
    elif route.traces == "stochastic":
        equated = sampled.with_sampled_traces(sampler, str(route))
    else:
        equated = sampled.with_exact_first_traces(sampler, str(dataclasses.replace(route, traces="sampled")))
    return dataclasses.replace(equated, exact_covariance=partial(_exact_covariance, prior))
