"""The choice of solver and of traces, from the cost that the symbolic analysis predicts.

Costs are counted in flops and bytes and never timed, so that one model takes one route on every run.
"""

from dataclasses import dataclass

from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.dense import DENSE_LIMIT, Dense
from mivque._equations.factored import Factored
from mivque._equations.forms import ExactProjector
from mivque._equations.identities import swept_directions
from mivque._equations.system import analyse_system, set_up_system
from mivque._errors import InputError
from mivque._runtime.memory import size_text
from mivque._runtime.options import Options
from mivque._sparse.factor import sweep_bytes

AFFORDABLE_SWEEP = 2e12  # flops; about half a minute on two cores
AFFORDABLE_INVERSES = 1e13
AFFORDABLE_REML_ROUND = 5e13
ITERATIVE_FLOPS = 2e7  # of equal time, for each equation: a hundred solves of a few hundred iterations
NEARLY_SINGULAR_RESIDUAL = 1e-4  # share of a record's variance below which the equations lose digits
SMALLEST_RESIDUAL = 1e-6
TRACES = {
    "exact": "exact traces",
    "differences": "exact s, B from its differences",
    "sampled": "exact s, sampled B",
    "stochastic": "sampled traces",
}


@dataclass(frozen=True)
class Route:
    """`traces` is a key of TRACES."""

    solver: str
    traces: str
    memory: float = 0  # predicted, without the draws
    flops: float = 0

    def __str__(self) -> str:
        return f"{self.solver}, {TRACES[self.traces]}"


def vector_bytes(design: Design) -> float:
    """The working memory for one right-hand side."""
    return 8.0 * (3 * design.observed.size + 4 * int(design.starts[-1]))


def _candidates(design: Design, options: Options, purpose: str) -> list[tuple[Route, bool]]:
    """The routes that the options allow, best first, and whether each is quick enough to be chosen."""
    system, k = set_up_system(design), len(design.parameters)
    tables = 8.0 * len(system.matrix.shapes) * system.order**2
    base = 20.0 * len(system.matrix.a) + 4 * tables + vector_bytes(design) * (1 if purpose == "blup" else k)
    iterative = Route("iterative", "stochastic", 1.5 * base, ITERATIVE_FLOPS * float(design.starts[-1]))
    if options.solver == "iterative":
        return [(iterative, True)]
    analysis = analyse_system(design)
    factor, flops, directions = 8.0 * analysis.size, analysis.flops, swept_directions(design)
    base += analysis.index_bytes
    if purpose == "mivque":
        sweep = sweep_bytes(analysis, directions) + 3 * k * tables
        exact = Route("cholesky", "exact", base + 2 * factor + sweep, (3 + 3 * directions) * flops)
        sampled = Route("cholesky", "sampled", base + 4 * factor, 12 * flops)
        routes = [(exact, exact.flops <= AFFORDABLE_SWEEP), (sampled, sampled.flops <= AFFORDABLE_INVERSES)]
        if exact.flops <= sampled.flops:
            routes[0] = (exact, routes[1][1])
    else:
        exact = Route("cholesky", "exact", base + (4 if purpose == "ml" else 2) * factor, 3 * flops)
        routes = [(exact, exact.flops <= max(AFFORDABLE_REML_ROUND, iterative.flops))]
    if options.traces == "exact" or purpose == "ml":
        return routes[:1]
    if options.traces == "sampled" and purpose == "mivque":  # the others need no B, and keep s exact if they can
        routes = routes[1:]
    routes.append((Route("cholesky", "stochastic", base + factor, flops), flops <= iterative.flops))
    return routes if options.solver == "cholesky" else [*routes, (iterative, True)]


def choose_route(design: Design, options: Options, purpose: str) -> Route:
    """`purpose` is "mivque", "reml", "ml" or "blup"."""
    if not design.blocks:
        raise InputError("The model has no fixed effect and no random term. Add one, such as an intercept.")
    if purpose == "ml" and (options.solver == "iterative" or options.traces == "sampled"):
        raise InputError('Maximum likelihood needs the factor and exact traces. Use method="reml" instead.')
    candidates = _candidates(design, options, purpose)
    fitting = [(route, quick) for route, quick in candidates if route.memory <= options.budget]
    if fitting:
        return next((route for route, quick in fitting if quick), fitting[-1][0])
    need = min(route.memory for route, _ in candidates)
    remedies = ["raise memory=", "fit fewer traits at a time"]
    for solver, traces in (("iterative", "auto"), ("cholesky", "sampled")):
        if purpose != "ml" and (solver == "iterative" or options.solver != "iterative"):
            least = min(route.memory for route, _ in _candidates(design, Options(traces, solver), purpose))
            if least <= options.budget or (solver == "iterative" and least < need):
                option = 'solver="iterative"' if solver == "iterative" else 'traces="sampled"'
                remedies.insert(0, f"use {option}, which needs {size_text(least)}")
    raise InputError(
        f"This model needs about {size_text(need)} of memory by the route asked for, and "
        f"{size_text(options.budget)} is allowed. To fit it, {'; or '.join(remedies)}."
    )


def smallest_residual(design: Design, at: Matrices) -> float:
    return float(design.parameters.smallest_eigenvalues(at)[len(design.terms) :].min())


def exact_projector(design: Design, at: Matrices, without_fixed: bool = False) -> ExactProjector:
    """The sparse equations, unless the data are small and R is too near singular to be inverted."""
    if design.observations <= DENSE_LIMIT and smallest_residual(design, at) < NEARLY_SINGULAR_RESIDUAL:
        return Dense(design, at, without_fixed)
    return Factored(design, at, without_fixed)
