"""The routes that could serve a purpose, best first, with what each would cost.

Costs are counted in flops and bytes and never timed, so that one model takes one route on every run.
"""

from dataclasses import dataclass

from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.system import analyse_system
from mivque._routes import memory
from mivque._routes.approximation import ApproximationRoute, ExactApproximationRoute
from mivque._routes.factored import FactorRoute, InverseRoute, SweepRoute
from mivque._routes.iterative import IterativeRoute
from mivque._routes.memory import Need
from mivque._routes.route import ANCHOR_DRAWS, Purpose, Route
from mivque._runtime.options import Options
from mivque._traces import statistics
from mivque._traces.identities import swept_directions

DENSE_LIMIT = 2000  # observations
AFFORDABLE_SWEEP = 2e12  # flops; about half a minute on two cores
AFFORDABLE_INVERSES = 1e13
AFFORDABLE_REML_ROUND = 5e13
ITERATIVE_FLOPS = 2e7  # of equal time, for each equation: a hundred solves of a few hundred iterations


@dataclass(frozen=True, kw_only=True)
class Candidate:
    route: type[Route]
    need: Need
    is_quick: bool = True
    may_be_dense: bool = False


@dataclass(frozen=True, kw_only=True)
class Request:
    design: Design
    options: Options
    purpose: Purpose
    prior: Matrices | None

    def drawing(self, *, b: bool = False, s: bool = False) -> Need:
        """The draws for B and for s, where the purpose needs them and the route has them no other way."""
        draws = []
        if b and self.purpose is Purpose.MIVQUE and self.prior is not None:
            draws.append(statistics.mivque_expectations(self.design, self.prior))
        if s and self.purpose is not Purpose.BLUP:
            draws.append(statistics.mean_quadratics(self.design, [], ANCHOR_DRAWS))
        return Need(draws=tuple(draws))

    def error_variances(self, are_sampled: bool) -> Need:
        if self.purpose is not Purpose.BLUP:
            return Need()
        return memory.error_variances(self.design, are_sampled, self.options.thread_count)


def _with_inverse(request: Request, base: Need) -> list[Candidate]:
    """The routes with exact s."""
    design = request.design
    flops = analyse_system(design).flops
    base = base + memory.first_traces(design) + request.error_variances(are_sampled=False)
    if request.purpose is not Purpose.MIVQUE:
        need = base + memory.factors(design, 3 if request.purpose is Purpose.ML else 2)
        is_quick = 3 * flops <= max(AFFORDABLE_REML_ROUND, ITERATIVE_FLOPS * design.equation_count)
        return [Candidate(route=InverseRoute, need=need, is_quick=is_quick)]

    need = base + memory.factors(design, 4) + request.drawing(b=True)
    refining = Candidate(route=InverseRoute, need=need, is_quick=12 * flops <= AFFORDABLE_INVERSES)
    directions = swept_directions(design)
    is_quick = refining.is_quick if directions <= 3 else (3 + 3 * directions) * flops <= AFFORDABLE_SWEEP
    sweeping = Candidate(
        route=SweepRoute, need=base + memory.factors(design, 2) + memory.sweep(design), is_quick=is_quick
    )
    if request.options.traces == "sampled":
        return [refining]
    if request.options.traces == "exact":
        return [sweeping]
    # At a singular prior there is no sweep, and B comes from small dense matrices or as it does when refining.
    is_singular = request.prior is not None and not SweepRoute.can_sweep(design, request.prior)
    return [refining] if is_singular and design.observations > DENSE_LIMIT else [sweeping, refining]


def _solving(request: Request) -> list[Candidate]:
    design = request.design
    options = request.options
    base = memory.system(design)
    drawing = base + request.drawing(b=True, s=True) + request.error_variances(are_sampled=True)
    iterative = Candidate(route=IterativeRoute, need=drawing + memory.conjugate_gradients(design))
    if options.solver == "iterative":
        return [iterative]
    candidates = _with_inverse(request, base)
    if options.traces == "exact" or request.purpose in (Purpose.ML, Purpose.RESCALING):
        return candidates
    is_quick = analyse_system(design).flops <= ITERATIVE_FLOPS * design.equation_count
    candidates.append(Candidate(route=FactorRoute, need=drawing + memory.factors(design, 1), is_quick=is_quick))
    return candidates if options.solver == "cholesky" else [*candidates, iterative]


def _approximating(request: Request) -> list[Candidate]:
    design = request.design
    need = memory.approximate_inverse(design)
    exact = Candidate(route=ExactApproximationRoute, need=need)
    drawn = Candidate(route=ApproximationRoute, need=need + Need(draws=(statistics.expectations(design),)))
    if request.options.traces == "exact":
        return [exact]
    return [exact] if request.options.traces == "auto" and design.observations <= DENSE_LIMIT else [drawn]


def _standard_error_draws(request: Request) -> Need:
    if request.purpose in (Purpose.REML, Purpose.ML, Purpose.BLUP):
        return Need()
    if request.purpose is Purpose.MIVQUE and request.prior is not None and request.options.residual_from != "ols":
        return Need(draws=(statistics.mivque_quadratic_covariance(request.design, request.prior, request.prior),))
    return Need(draws=(statistics.quadratic_covariance(request.design, []),))


def candidates(request: Request) -> list[Candidate]:
    """For small data each route comes first with dense matrices, which give exact standard errors, then without."""
    design = request.design
    if request.purpose is Purpose.SUMS_OF_SQUARES:
        routes = [Candidate(route=Route, need=memory.sums_of_squares(design))]
    else:
        routes = _approximating(request) if request.purpose is Purpose.APPROXIMATION else _solving(request)

    common = memory.columns(design, 1)
    if request.purpose is not Purpose.BLUP:
        common += memory.parameter_arrays(design) + memory.columns(design, len(design.parameters))
    if request.options.residual_from == "ols":
        common += memory.sums_of_squares(design)
    extras = [(False, common + _standard_error_draws(request))]
    if design.observations <= DENSE_LIMIT and request.purpose is not Purpose.BLUP:
        extras.insert(0, (True, common + Need(step=memory.dense_bytes(design))))
    return [
        Candidate(route=route.route, need=route.need + extra, is_quick=route.is_quick, may_be_dense=may_be_dense)
        for may_be_dense, extra in extras
        for route in routes
    ]
