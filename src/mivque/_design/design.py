"""The one representation of a model: y = Xb + Zu + e, with the parameters of its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, incidence, offsets
from mivque._design.block import Block
from mivque._design.categories import Categories
from mivque._design.fixed import Fixed
from mivque._design.parameters import Parameters
from mivque._design.patterns import Patterns
from mivque._design.term import Term
from mivque._errors import unknown_name


class Absorbed(NamedTuple):
    """A batch of vectors over the records, after ordinary least squares on the fixed effects."""

    residuals: Floats
    coefficients: list[Floats]  # of each block of fixed effects


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """What a model is. Making one fits its fixed effects by least squares, and nothing changes it afterwards."""

    traits: list[str]
    formulas: list[str]
    index: pd.Index  # of the user's rows that hold a record
    records: Floats  # records x traits, zero where missing
    observed: Flags
    patterns: Patterns
    fixed: list[Fixed]
    terms: list[Term]
    parameters: Parameters
    categories: tuple[Categories, ...] = ()  # of each categorical trait
    means: Floats | None = None  # of the records, where they are known
    whitening: Sparse | None = None  # for correlated residuals; the blocks have been multiplied by it

    ranks: Indices = field(init=False)  # of X, for each trait
    least_squares: Absorbed = field(init=False)  # of the response
    variances: Floats = field(init=False)  # each trait's least-squares residual variance

    def __post_init__(self) -> None:
        ranks = np.zeros(len(self.traits), np.int64)
        for block in self.fixed:
            ranks[block.traits] = block.alive.sum(axis=0)
        least_squares = self.absorb_fixed(self.response[:, :, None])
        sums_of_squares = (least_squares.residuals[:, :, 0] ** 2).sum(axis=0)
        object.__setattr__(self, "ranks", ranks)
        object.__setattr__(self, "least_squares", least_squares)
        object.__setattr__(self, "variances", sums_of_squares / np.maximum(self.counts - ranks, 1))

    @property
    def response(self) -> Floats:
        """The records that the blocks explain."""
        y = self.records if self.means is None else self.records - self.means
        return y if self.whitening is None else self.whitening @ y

    @property
    def y(self) -> Floats:
        """The records less their least-squares fit. Every estimator is the same for these, and more exact."""
        return self.least_squares.residuals[:, :, 0]

    @property
    def counts(self) -> Indices:
        """The observations of each trait."""
        return self.patterns.counts @ self.patterns.traits

    @property
    def is_categorical(self) -> Flags:
        """For each trait."""
        return np.isin(np.arange(len(self.traits)), [own.trait for own in self.categories])

    @property
    def observations(self) -> int:
        return int(self.counts.sum())

    @property
    def degrees_of_freedom(self) -> int:
        return self.observations - int(self.ranks.sum())

    @property
    def blocks(self) -> list[Block]:
        """In the order of their equations."""
        return [*self.fixed, *self.terms]

    @property
    def starts(self) -> Indices:
        """Each block's first equation, and then the number of equations."""
        return offsets([block.size * block.width for block in self.blocks])

    @property
    def equation_count(self) -> int:
        return sum(block.size * block.width for block in self.blocks)

    @property
    def alive(self) -> Flags:
        """The equations that remain when X is cut to its rank."""
        random_count = sum(term.size * term.width for term in self.terms)
        return np.concatenate([*(block.alive.ravel() for block in self.fixed), np.ones(random_count, bool)])

    @property
    def genetic_term(self) -> str | None:
        """The first term with a relationship; one of dominance only if there is no other."""
        additive_first = sorted(self.terms, key=lambda term: term.is_dominance)
        return next((term.name for term in additive_first if term.is_related), None)

    @property
    def main_term(self) -> str:
        """The term whose effects are the breeding values."""
        return self.genetic_term or next((term.name for term in self.terms), "")

    def term_number(self, name: str | None) -> int:
        """The place of a term among `terms`; by default of the main one."""
        names = [term.name for term in self.terms]
        wanted = self.main_term if name is None else name
        if wanted not in names:
            raise unknown_name("random term", wanted, names)
        return names.index(wanted)

    def split(self, unknowns: Floats) -> list[Floats]:
        """Views of equations x batch as levels x width x batch, for each block."""
        parts = np.split(unknowns, self.starts[1:-1])
        return [part.reshape(block.size, block.width, -1) for block, part in zip(self.blocks, parts, strict=False)]

    def random_parts(self, unknowns: Floats) -> list[Floats]:
        """The views of `split` that belong to the terms."""
        return self.split(unknowns)[len(self.fixed) :]

    def absorb_fixed(self, y: Floats, passes: int = 2) -> Absorbed:
        """Least squares for each vector of a batch. A second pass removes what rounding left of a large mean."""
        residuals = np.ascontiguousarray(y * self.observed[:, :, None])
        coefficients: list[Floats] = [np.zeros((block.size, block.width, y.shape[2])) for block in self.fixed]
        for _ in range(passes):
            for block, total in zip(self.fixed, coefficients, strict=True):
                step = block.least_squares(residuals)
                block.add_fitted(-step, residuals)
                total += step
            residuals *= self.observed[:, :, None]
        return Absorbed(residuals, coefficients)

    def matrix(self, blocks: Sequence[Block]) -> Sparse:
        """Their columns of W = [X Z], with a row for each trait of each record."""
        no_columns = sparse.csr_array((self.observed.size, 0))
        return compressed(sparse.hstack([no_columns, *map(self._columns_of, blocks)]))

    def _columns_of(self, block: Block) -> Sparse:
        to_traits = incidence(block.traits, len(self.traits)).T
        unknowns_of_effects = np.arange(block.width).reshape(block.effect_count, -1)
        return sum(
            sparse.kron(z, to_traits @ incidence(unknowns, block.width), format="csr")
            for z, unknowns in zip(block.incidences, unknowns_of_effects, strict=True)
        )
