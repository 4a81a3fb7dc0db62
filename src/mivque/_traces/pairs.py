"""One-trait quadratics made to serve several traits.

A covariance is half of what the variance of a sum exceeds the two variances by. On the records that have
both traits, that makes y'Q y into y_a' Q y_b.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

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


Quadratics: TypeAlias = dict[int, Quadratic]  # under the number of each term, and under `Pair.residual`


def residual_of(columns: list[Sparse]) -> Quadratic:
    """The residual sum of squares after fitting these columns. Its trace is its degrees of freedom."""
    fit = LeastSquares(sparse.hstack(columns))
    return Quadratic(fit.residuals, trace=fit.x.shape[0] - fit.rank)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pair:
    """The records of one residual class that have two traits, or one. Their rows are scaled to weight one."""

    design: Design
    traits: tuple[int, int]  # the same one twice, for its variances
    rows: Indices  # among the design's records
    scale: Floats  # the root of each row's weight
    terms: list[int]  # that act on either trait
    parameters: dict[int, int]  # the number of the pair's parameter, under that of a term or under `residual`

    @property
    def residual(self) -> int:
        """The number that stands for the residual among those of the terms."""
        return len(self.design.terms)

    @property
    def trait_names(self) -> list[str]:
        return [self.design.traits[trait] for trait in dict.fromkeys(self.traits)]

    def x(self) -> Sparse:
        """The fixed effects of either trait."""
        columns = [sparse.csr_array((len(self.design.records), 0))]
        for block in self.design.fixed:
            is_fitted = block.alive[:, np.isin(block.traits, self.traits)].any(axis=1)
            columns.append(block.incidences[0][:, np.flatnonzero(is_fitted)])
        return self._on_rows(columns)

    def z(self, term: int) -> Sparse:
        """The incidence of a term."""
        return self._on_rows(self.design.terms[term].incidences)

    def _on_rows(self, matrices: list[Sparse]) -> Sparse:
        return scale_rows(compressed(sparse.hstack(matrices))[self.rows], self.scale)

    def classes(self, term: int) -> Indices:
        """Each record's level of a term, numbered from zero. Records with none share a level."""
        return np.unique(self.design.terms[term].codes[0, self.rows], return_inverse=True)[1]

    def one_class(self) -> Indices:
        """The classes of the mean."""
        return np.zeros(len(self.rows), np.int64)

    def expectation(self, quadratic: Quadratic, source: int) -> float:
        """The coefficient in E(y'Qy) of a term's variance, tr(Q Z K Z'), or of the residual's, tr(Q)."""
        if source != self.residual:
            return _synthesis(quadratic, self.z(source), self.design.terms[source].kinship.times)
        if quadratic.trace is not None:
            return quadratic.trace
        return _synthesis(quadratic, compressed(sparse.identity(len(self.rows))), lambda units: units)


def _synthesis(quadratic: Quadratic, z: Sparse, times_k: Callable[[Floats], Floats]) -> float:
    """tr(Q Z K Z') by Hartley's synthesis: the columns of Z take the place of y."""
    recorded_levels = np.unique(z.indices)
    if not len(recorded_levels):
        return 0.0

    def share(run: slice) -> Floats:
        levels = recorded_levels[run]
        units = np.zeros((z.shape[1], len(levels)))
        units[levels, np.arange(len(levels))] = 1
        return np.asarray(np.vdot(quadratic.times(z @ units), z @ times_k(units)))

    return float(sum_over_columns(len(recorded_levels), max(z.shape), share))


def pairs_of(design: Design, first: int = 0) -> list[Pair]:
    """The pairs that the parameters from `first` on belong to. Those of the terms go with the first residual class."""
    parameters = design.parameters
    by_pair: dict[tuple[int, int, int], dict[int, int]] = defaultdict(dict)
    for number in range(first, len(parameters)):
        structure = int(parameters.structure[number])
        trait_of_row = parameters.structures[structure].trait
        first_trait = int(trait_of_row[parameters.row[number]])
        second_trait = int(trait_of_row[parameters.column[number]])
        residual_class = max(structure - parameters.terms, 0)
        source = min(structure, parameters.terms)
        by_pair[first_trait, second_trait, residual_class][source] = number
    return [_pair(design, *key, numbers) for key, numbers in by_pair.items()]


def _pair(design: Design, first_trait: int, second_trait: int, residual_class: int, parameters: dict[int, int]) -> Pair:
    patterns = design.patterns
    has_both = patterns.traits[:, first_trait] & patterns.traits[:, second_trait]
    belongs = has_both & (patterns.residual_class == residual_class)
    rows = np.flatnonzero(belongs[patterns.of_record])
    traits = (first_trait, second_trait)
    return Pair(
        design=design,
        traits=traits,
        rows=rows,
        scale=np.sqrt(patterns.weights[rows]),
        terms=[number for number, term in enumerate(design.terms) if np.isin(traits, term.traits).any()],
        parameters=parameters,
    )


class PairForms(Forms):
    """`choose` gives a pair's quadratic for each matrix. The forms of parameters before `first` are zero."""

    def __init__(self, design: Design, choose: Callable[[Pair], Quadratics], first: int = 0) -> None:
        self.design = design
        self.recipe = partial(PairForms, choose=choose, first=first)
        self.chosen: dict[int, tuple[Pair, Quadratic]] = {}  # by parameter
        for pair in pairs_of(design, first):
            quadratics = choose(pair)
            for source, parameter in pair.parameters.items():
                self.chosen[parameter] = (pair, quadratics[source])

    def products(self, y: Floats) -> Floats:
        result = np.zeros((*y.shape, len(self.design.parameters)))
        for parameter, (pair, quadratic) in self.chosen.items():
            scale = pair.scale[:, None]
            # As a symmetric form, y_a' Q y_b is the mean over the two orders of the traits.
            orders = {pair.traits, pair.traits[::-1]}
            for from_trait, to_trait in orders:
                product = scale * quadratic.times(scale * y[pair.rows, from_trait])
                result[pair.rows, to_trait, :, parameter] = product / len(orders)
        return result

    def expectations(self) -> Floats:
        """B. A quadratic's expectation holds only the parameters of its own pair."""
        count = len(self.design.parameters)
        b = np.zeros((count, count))
        for row, (pair, quadratic) in self.chosen.items():
            for source, column in pair.parameters.items():
                b[row, column] = pair.expectation(quadratic, source)
        return b
