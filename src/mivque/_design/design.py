"""The one representation of a model: y = Xb + Zu + e, with the parameters of its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, incidence, offsets
from mivque._caching import DropsCaches
from mivque._design.block import Block
from mivque._design.fixed import Fixed
from mivque._design.parameters import Parameters
from mivque._design.patterns import Patterns
from mivque._design.term import Term
from mivque._errors import unknown_name
from mivque._relationships.kinship import label_hashes


@dataclass(eq=False)
class Design(DropsCaches):
    traits: list[str]
    formulas: list[str]
    index: pd.Index  # of the user's rows that hold a record
    records: Floats  # records x traits, zero where missing
    observed: Flags
    patterns: Patterns
    fixed: list[Fixed]
    terms: list[Term]
    parameters: Parameters
    means: Floats | None = None  # of the records, where they are known
    whitening: Sparse | None = None  # for correlated residuals; the blocks have been multiplied by it

    @property
    def blocks(self) -> list[Block]:
        return [*self.fixed, *self.terms]

    @property
    def genetic_term(self) -> str | None:
        """The first term with a relationship."""
        return next((term.name for term in self.terms if term.is_related), None)

    @property
    def main_term(self) -> str:
        """The term whose effects are the breeding values."""
        return self.genetic_term or next((term.name for term in self.terms), "")

    def term_number(self, name: str | None) -> int:
        names, name = [term.name for term in self.terms], self.main_term if name is None else name
        if name not in names:
            raise unknown_name("random term", name, names)
        return names.index(name)

    @cached_property
    def starts(self) -> Indices:
        """Each block's first equation."""
        return offsets([block.size * block.width for block in self.blocks])

    def split(self, x: Floats) -> list[Floats]:
        """Views of equations x batch as levels x width x batch, for each block."""
        bounds = zip(self.blocks, self.starts, self.starts[1:], strict=False)
        return [x[start:stop].reshape(block.size, block.width, -1) for block, start, stop in bounds]

    @cached_property
    def alive(self) -> Flags:
        """The equations that remain when X is cut to its rank."""
        fixed = [block.alive.ravel() for block in self.fixed]
        return np.concatenate([*fixed, np.ones(self.starts[-1] - self.starts[len(fixed)], bool)])

    @cached_property
    def observations(self) -> int:
        return int(self.observed.sum())

    @cached_property
    def ranks(self) -> Indices:
        """Of X, for each trait."""
        result = np.zeros(len(self.traits), np.int64)
        for block in self.fixed:
            result[block.traits] = block.alive.sum(axis=0)
        return result

    @property
    def degrees_of_freedom(self) -> int:
        return self.observations - int(self.ranks.sum())

    def absorb_fixed(self, y: Floats, passes: int = 2) -> tuple[Floats, list[Floats]]:
        """The residuals and the coefficients of ordinary least squares."""
        residuals = np.ascontiguousarray(y * self.observed[:, :, None])
        coefficients: list[Floats] = [np.zeros((block.size, block.width, y.shape[2])) for block in self.fixed]
        for _ in range(passes):  # a second pass removes what rounding left of a large mean
            for block, total in zip(self.fixed, coefficients, strict=True):
                step = block.least_squares(residuals)
                block.add_fitted(-step, residuals)
                total += step
            residuals *= self.observed[:, :, None]
        return residuals, coefficients

    def matrix(self, blocks: Sequence[Block]) -> Sparse:
        """Their columns of W = [X Z], with a row for each trait of each record."""
        parts = [sparse.csr_array((self.observed.size, 0))]
        for block in blocks:
            effects = np.arange(block.width).reshape(len(block.incidences), -1)
            places = [incidence(block.traits, len(self.traits)).T @ incidence(own, block.width) for own in effects]
            parts.append(
                sum(sparse.kron(z, place, format="csr") for z, place in zip(block.incidences, places, strict=True))
            )
        return compressed(sparse.hstack(parts))

    @property
    def response(self) -> Floats:
        """The records that the blocks explain."""
        y = self.records if self.means is None else self.records - self.means
        return y if self.whitening is None else self.whitening @ y

    @cached_property
    def least_squares(self) -> tuple[Floats, list[Floats]]:
        return self.absorb_fixed(self.response[:, :, None])

    @property
    def y(self) -> Floats:
        """The records less their least-squares fit. Every estimator is the same for these, and more exact."""
        return self.least_squares[0][:, :, 0]

    @cached_property
    def variances(self) -> Floats:
        """Each trait's least-squares residual variance."""
        return (self.y**2).sum(axis=0) / np.maximum(self.observed.sum(axis=0) - self.ranks, 1)

    @cached_property
    def noise_rank(self) -> Indices:
        """A place for each record that does not depend on the order of the rows, nor then do the draws."""
        keys: list[Any] = [self.patterns.of_record, self.patterns.weights]
        for term in self.terms:
            keys += list(np.append(label_hashes(term.kinship.labels), np.uint64(0))[term.codes])
        for block in self.fixed:
            keys.append(block.incidences[0] @ np.where(block.is_covariate, 0, np.arange(block.size) ** 2.0))
        # Rows that tie so far differ only in covariates, whose centring rounds differently in another order.
        hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(keys))), index=False).to_numpy()
        slopes = [abs(z) @ np.ones(z.shape[1]) for block in self.blocks for z in block.incidences]
        return np.argsort(np.lexsort([np.sum(slopes, axis=0), hashes]) if slopes else np.argsort(hashes))

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Work that the layers above do once for a model, such as the symbolic analysis."""
        return {}
