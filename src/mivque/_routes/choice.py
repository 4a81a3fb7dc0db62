"""The choice of a route, from the cost that the symbolic analysis predicts.

Costs are counted in flops and bytes and never timed, so that one model takes one route on every run.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mivque._design.design import Design
from mivque._equations.system import analyse_system, set_up_system
from mivque._errors import InputError
from mivque._routes.approximation import ApproximationRoute
from mivque._routes.factored import FactorRoute, InverseRoute, SweepRoute
from mivque._routes.iterative import IterativeRoute
from mivque._routes.route import Purpose, Route, SolvingRoute
from mivque._runtime.memory import size_text
from mivque._runtime.options import Options
from mivque._runtime.workers import Workers
from mivque._sparse.factor import sweep_bytes
from mivque._traces.identities import swept_directions
from mivque._traces.sampling import Sampler, vector_bytes

DENSE_LIMIT = 2000  # observations
LARGEST_EXACT_APPROXIMATION = 20_000  # observations
AFFORDABLE_SWEEP = 2e12  # flops; about half a minute on two cores
AFFORDABLE_INVERSES = 1e13
AFFORDABLE_REML_ROUND = 5e13
ITERATIVE_FLOPS = 2e7  # of equal time, for each equation: a hundred solves of a few hundred iterations


@dataclass(frozen=True)
class Candidate:
    route: type[SolvingRoute]
    memory: float
    is_quick: bool


def _candidates(design: Design, options: Options, purpose: Purpose) -> list[Candidate]:
    """The routes that the options allow, best first."""
    system, k = set_up_system(design), len(design.parameters)
    tables = 8.0 * len(system.matrix.shapes) * system.order**2
    columns = 1 if purpose in (Purpose.BLUP, Purpose.RESCALING) else k
    base = 20.0 * len(system.matrix.a) + 4 * tables + vector_bytes(design) * columns
    iterative = Candidate(IterativeRoute, 1.5 * base, True)
    iterative_flops = ITERATIVE_FLOPS * design.equation_count
    if options.solver == "iterative":
        return [iterative]
    analysis = analyse_system(design)
    factor, flops, directions = 8.0 * analysis.size, analysis.flops, swept_directions(design)
    base += analysis.index_bytes
    if purpose is Purpose.MIVQUE:
        sweep = sweep_bytes(analysis, directions) + 3 * k * tables
        sampled = Candidate(InverseRoute, base + 4 * factor, 12 * flops <= AFFORDABLE_INVERSES)
        is_quick = sampled.is_quick if directions <= 3 else (3 + 3 * directions) * flops <= AFFORDABLE_SWEEP
        routes = [Candidate(SweepRoute, base + 2 * factor + sweep, is_quick), sampled]
    else:
        memory = base + (4 if purpose is Purpose.ML else 2) * factor
        routes = [Candidate(InverseRoute, memory, 3 * flops <= max(AFFORDABLE_REML_ROUND, iterative_flops))]
    if options.traces == "exact" or purpose in (Purpose.ML, Purpose.RESCALING):
        return routes[:1]
    if options.traces == "sampled" and purpose is Purpose.MIVQUE:  # the others need no B, and keep s exact if they can
        routes = routes[1:]
    routes.append(Candidate(FactorRoute, base + factor, flops <= iterative_flops))
    return routes if options.solver == "cholesky" else [*routes, iterative]


def _choose(design: Design, options: Options, purpose: Purpose) -> Candidate:
    if not design.blocks:
        raise InputError("The model has no fixed effect and no random term. Add one, such as an intercept.")
    if purpose is Purpose.ML and (options.solver == "iterative" or options.traces == "sampled"):
        raise InputError('Maximum likelihood needs the factor and exact traces. Use method="reml" instead.')
    if purpose is Purpose.RESCALING and options.solver == "iterative":
        raise InputError('This method needs the factor and its traces. Leave solver= out, or use method="mivque".')
    candidates = _candidates(design, options, purpose)
    budget = options.budget
    fitting = [candidate for candidate in candidates if candidate.memory <= budget]
    if fitting:
        return next((candidate for candidate in fitting if candidate.is_quick), fitting[-1])
    need = min(candidate.memory for candidate in candidates)
    remedies = ["raise memory=", "fit fewer traits at a time"]
    for solver, traces in (("iterative", "auto"), ("cholesky", "sampled")):
        if purpose is not Purpose.ML and (solver == "iterative" or options.solver != "iterative"):
            least = min(candidate.memory for candidate in _candidates(design, Options(traces, solver), purpose))
            if least <= options.budget or (solver == "iterative" and least < need):
                option = 'solver="iterative"' if solver == "iterative" else 'traces="sampled"'
                remedies.insert(0, f"use {option}, which needs {size_text(least)}")
    raise InputError(
        f"This model needs about {size_text(need)} of memory by the route asked for, and "
        f"{size_text(options.budget)} is allowed. To fit it, {'; or '.join(remedies)}."
    )


def choose_route(design: Design, options: Options, purpose: Purpose, workers: Workers[Design] | None = None) -> Any:
    is_small = design.observations <= DENSE_LIMIT

    def common(memory: float) -> dict[str, Any]:
        sampler = Sampler(options.seed, workers, options.budget - memory)
        return {
            "design": design,
            "options": options,
            "purpose": purpose,
            "sampler": sampler,
            "memory": memory,
            "may_be_dense": is_small,
        }

    if purpose is Purpose.SUMS_OF_SQUARES:
        return Route(**common(0))
    if purpose is Purpose.APPROXIMATION:
        if options.traces == "exact" and design.observations > LARGEST_EXACT_APPROXIMATION:
            raise InputError(
                f"Exact expectations of an approximate method are limited to {LARGEST_EXACT_APPROXIMATION:,} "
                f'observations, and there are {design.observations:,}. Use traces="sampled", or method="mivque".'
            )
        is_exact = options.traces == "exact" or (options.traces == "auto" and is_small)
        return ApproximationRoute(**common(0), has_exact_traces=is_exact)
    candidate = _choose(design, options, purpose)
    return candidate.route(**common(candidate.memory))


@contextlib.contextmanager
def open_route(design: Design, options: Options, purpose: Purpose) -> Iterator[Any]:
    """A route, with the threads and the workers that it runs on."""
    with options.running(), contextlib.ExitStack() as stack:
        workers = None if options.executor is None else stack.enter_context(Workers(options.executor, design))
        yield choose_route(design, options, purpose, workers)
