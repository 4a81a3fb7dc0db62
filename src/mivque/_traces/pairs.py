"""One-trait quadratics made to serve several traits.

A covariance is half of what the variance of a sum exceeds the two variances by. On the records that have
both traits, that makes y'Q y into y_a' Q y_b.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, scale_rows
from mivque._design.design import Design
from mivque._equations.forms import Forms
from mivque._sparse.least_squares import LeastSquares
from mivque._traces.synthesis import sum_over_columns


@dataclass(frozen=True)
class Quadratic:
    """A symmetric Q, by its product with columns over a pair's records, and its trace if that is known."""

    times: Callable[[Floats], Floats]
    trace: float | None = None

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        trace = None if self.trace is None or other.trace is None else self.trace - other.trace
        return Quadratic(lambda y: self.times(y) - other.times(y), trace)


def residual_of(columns: list[Sparse]) -> Quadratic:
    """The residual sum of squares after fitting these columns."""
    fit = LeastSquares(sparse.hstack(columns))
    return Quadratic(fit.residuals, fit.x.shape[0] - fit.rank)


class Pair:
    """The records of one residual class that have two traits, or one. Their rows are scaled to weight one."""

    def __init__(self, design: Design, a: int, b: int, residual_class: int) -> None:
        self.design, self.traits, patterns = design, (a, b), design.patterns
        own = patterns.traits[:, a] & patterns.traits[:, b] & (patterns.residual_class == residual_class)
        self.rows = np.flatnonzero(own[patterns.of_record])
        self.scale = np.sqrt(patterns.weights[self.rows])
        self.terms = [s for s, term in enumerate(design.terms) if a in term.traits or b in term.traits]

    def _on_rows(self, matrices: list[Sparse]) -> Sparse:
        return scale_rows(compressed(sparse.hstack(matrices))[self.rows], self.scale)

    @cached_property
    def x(self) -> Sparse:
        """The fixed effects of either trait."""
        columns = [sparse.csr_array((len(self.design.records), 0))]
        for block in self.design.fixed:
            columns.append(
                block.incidences[0][:, np.flatnonzero(block.alive[:, np.isin(block.traits, self.traits)].any(axis=1))]
            )
        return self._on_rows(columns)

    def z(self, s: int) -> Sparse:
        return self._on_rows(self.design.terms[s].incidences)

    def classes(self, s: int) -> Indices:
        """Each record's level of a term, numbered from zero. The unknown ones share a level."""
        return np.unique(self.design.terms[s].codes[0, self.rows], return_inverse=True)[1]

    def expectation(self, quadratic: Quadratic, s: int) -> float:
        """tr(Q Z K Z') for a term, or tr(Q) for the residual, by Hartley's synthesis."""
        is_term = s < len(self.design.terms)
        if not is_term and quadratic.trace is not None:
            return quadratic.trace
        z = self.z(s) if is_term else compressed(sparse.identity(len(self.rows)))
        used = np.unique(z.indices)

        def share(own: slice) -> Floats:
            chosen = np.zeros((z.shape[1], own.stop - own.start))
            chosen[used[own], np.arange(chosen.shape[1])] = 1
            related = self.design.terms[s].kinship.times(chosen) if is_term else chosen
            return np.asarray(np.vdot(quadratic.times(z @ chosen), z @ related))

        return float(sum_over_columns(len(used), max(z.shape), share)) if len(used) else 0.0


def pairs_of(design: Design, first: int = 0) -> list[tuple[Pair, dict[int, int]]]:
    """The pairs that the parameters from `first` on belong to, each with its parameter in each matrix."""
    parameters, found = design.parameters, dict[tuple[int, int, int], dict[int, int]]()
    for i in range(first, len(parameters)):
        s = int(parameters.structure[i])
        a, b = parameters.structures[s].trait[[parameters.row[i], parameters.column[i]]].tolist()
        found.setdefault((a, b, max(s - parameters.terms, 0)), {})[s] = i
    return [(Pair(design, *key), own) for key, own in found.items()]


class PairForms(Forms):
    """`choose` gives a pair's quadratic for each matrix. The forms of parameters before `first` are zero."""

    def __init__(self, design: Design, choose: Callable[[Pair], dict[int, Quadratic]], first: int = 0) -> None:
        self.design = design
        self.recipe = partial(PairForms, choose=choose, first=first)
        self.pairs = pairs_of(design, first)
        self.chosen: dict[int, tuple[Pair, Quadratic]] = {}
        for pair, own in self.pairs:
            quadratics = choose(pair)
            self.chosen |= {i: (pair, quadratics[min(s, len(design.terms))]) for s, i in own.items()}

    def products(self, y: Floats) -> Floats:
        result = np.zeros((*y.shape, len(self.design.parameters)))
        for i, (pair, quadratic) in self.chosen.items():
            (a, b), scale = pair.traits, pair.scale[:, None]
            for source, target in {(a, b), (b, a)}:
                result[pair.rows, target, :, i] = scale * quadratic.times(scale * y[pair.rows, source]) / (1 + (a != b))
        return result

    def expectations(self) -> Floats:
        result = np.zeros((len(self.design.parameters),) * 2)
        for pair, own in self.pairs:
            for i in own.values():
                for s, j in own.items():
                    result[i, j] = pair.expectation(self.chosen[i][1], s)
        return result
