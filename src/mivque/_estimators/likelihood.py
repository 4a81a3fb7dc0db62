"""The restricted or full likelihood at given covariances, with its gradient and average information."""

from functools import cached_property
from typing import Any

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices
from mivque._equations.route import Route, exact_projector
from mivque._equations.sampling import Average, Context, on_probes
from mivque._estimators.mivque import sampler_for
from mivque._runtime.threads import parallel_map

TRACE_DRAWS = 64  # the same in every round, so that the rounds have a fixed point
SMALL_ROUND = 3e9  # flops


class Likelihood:
    """With `full`, traces and determinant are those of V^-1 in place of P, which gives ML."""

    def __init__(self, context: Context, route: Route, at: Matrices, full: bool) -> None:
        self.route, self.at, self.sampler = route, at, sampler_for(context, at, route)
        design, projector = context.design, self.sampler.forms
        self._traced: Any = exact_projector(design, at, without_fixed=True) if full else projector
        self._py = projector.project(design.y[:, :, None])
        self.sum_of_squares = float(np.vdot(design.y, self._py))
        # Sampled gradients have their own fixed point, a little off the maximum, so rounds go by them alone.
        is_exact = route.traces == "exact"
        constant = 0.0 if design.whitening is None else len(design.traits) * np.log(design.whitening.diagonal()).sum()
        self.value = constant - (self._traced.log_determinant + self.sum_of_squares) / 2 if is_exact else np.nan
        self.reported = self.value
        if not is_exact and route.solver != "iterative":
            self.reported = constant - (projector.log_determinant + self.sum_of_squares) / 2

    @cached_property
    def trace_draws(self) -> Average | None:
        if self.route.traces == "exact":
            return None
        return self.sampler.average("Traces", on_probes("quadratics", self.at), 1, lambda _: 0, TRACE_DRAWS)

    @cached_property
    def quadratics(self) -> Floats:
        return np.asarray(self.sampler.forms.quadratics_of_projected(self._py)[0])

    @cached_property
    def gradient(self) -> Floats:
        s = self._traced.first_traces() if self.trace_draws is None else self.trace_draws.mean
        return np.asarray(self.quadratics - s) / 2

    @cached_property
    def information(self) -> Floats:
        return np.asarray(self.sampler.forms.information_of_projected(self._py)[0]) / 2

    def finish(self) -> "Likelihood":
        """Compute all that a round needs, and let go of the factor before the next one is made."""
        steps = [lambda: self.gradient, lambda: self.information]
        # A small factor keeps the threads busier with one step each than with a share of both.
        is_small = self.route.traces == "exact" and self.route.flops < SMALL_ROUND
        parallel_map(lambda step: step(), steps) if is_small else [step() for step in steps]
        del self.sampler, self._traced, self._py
        return self
