"""V and P as dense matrices, for small data.

They give exact sampling variances, and serve where the mixed model equations cannot: at a singular
residual matrix, and where a singular prior would cancel the digits of B.
"""

import itertools
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, offsets, scale_rows, symmetrised
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.forms import ExactProjector
from mivque._relationships.kinship import Kinship
from mivque._runtime.threads import parallel_map

DENSE_LIMIT = 2000  # observations
BATCH_NUMBERS = 1e7


def _among(kinship: Kinship, levels: Indices) -> Floats:
    chosen, batch = incidence(levels, kinship.size), max(1, int(BATCH_NUMBERS / kinship.size))
    starts = range(0, len(levels), batch)
    return np.hstack([chosen @ kinship.times(chosen[start : start + batch].T.toarray()) for start in starts])


class DenseModel:
    """The observations, one trait after another, so that each V_i is a few rectangular blocks."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.trait, self.record = np.nonzero(design.observed.T)
        self.rows = [slice(*pair) for pair in itertools.pairwise(offsets(design.observed.sum(axis=0)).tolist())]
        # For each matrix: K among the levels in use (None for I), and the Z and trait of each of its rows.
        self._parts: list[tuple[Floats | None, list[tuple[Sparse, int]]]] = []
        for term in design.terms:
            used = np.unique(np.concatenate([z.indices for z in term.incidences]))
            own = [(z[self.record[self.rows[t]]][:, used], t) for z in term.incidences for t in term.traits]
            self._parts.append((_among(term.kinship, used) if term.is_related else None, own))
        patterns = design.patterns
        identity = compressed(sparse.identity(len(design.records)))
        for c in range(len(design.parameters.structures) - len(design.terms)):
            z = scale_rows(identity, (patterns.residual_class[patterns.of_record] == c) / np.sqrt(patterns.weights))
            self._parts.append((None, [(z[self.record[rows]], t) for t, rows in enumerate(self.rows)]))

    def __len__(self) -> int:
        return len(self.record)

    def compact(self, y: Floats) -> Floats:
        return y[self.record, self.trait]

    def padded(self, y: Floats) -> Floats:
        result = np.zeros((*self.design.observed.shape, *y.shape[1:]))
        result[self.record, self.trait] = y
        return result

    @cached_property
    def x(self) -> Floats:
        """X, of full rank, with its covariates centred."""
        columns = [np.zeros((len(self), 0))]
        for block in self.design.fixed:
            for own, trait in enumerate(block.traits):
                part = block.incidences[0][self.record][:, np.flatnonzero(block.alive[:, own])].toarray()
                columns.append(part * (self.trait == trait)[:, None])
        return np.hstack(columns)

    @cached_property
    def blocks(self) -> list[list[tuple[slice, slice, Floats | Sparse]]]:
        """Each V_i as the rows, columns and values of its blocks. The residual's are sparse."""
        parameters, result = self.design.parameters, []
        for s, a, b in zip(parameters.structure, parameters.row, parameters.column, strict=True):
            related, own = self._parts[s]
            (left, row), (right, column) = own[a], own[b]
            values = left @ right.T if related is None else (right @ (left @ related).T).T
            if related is None and values.nnz > 0.05 * np.prod(values.shape):
                values = values.toarray()
            block = (self.rows[row], self.rows[column], values)
            result.append([block] if a == b else [block, (block[1], block[0], values.T)])
        return result

    def combination(self, theta: Floats) -> Floats:
        """The sum of theta_i V_i."""
        result = np.zeros((len(self), len(self)))
        for weight, blocks in zip(theta, self.blocks, strict=True):
            for rows, columns, values in blocks if weight else []:
                result[rows, columns] += weight * (values if isinstance(values, np.ndarray) else values.toarray())
        return result

    def single_traces(self, matrix: Floats) -> Floats:
        """tr(M V_i), for symmetric M."""
        return np.array([sum((values * matrix[r, c]).sum() for r, c, values in blocks) for blocks in self.blocks])

    def double_traces(self, matrix: Floats) -> Floats:
        """tr(M V_i M V_j), for symmetric M. It holds one trait pair's blocks of the products at a time."""
        k, result = len(self.blocks), np.zeros((len(self.blocks),) * 2)
        on_rows = [
            [(i, c, v) for i, own in enumerate(self.blocks) for r, c, v in own if r == rows] for rows in self.rows
        ]

        def products(trait: int, other: int) -> tuple[Sparse, Floats]:
            """The blocks of each V_i M on one trait's rows and another's columns, and whose they are."""
            own, shape = on_rows[trait], (self.rows[trait], self.rows[other])
            stack = np.empty((len(own), *(part.stop - part.start for part in shape)))

            def fill(j: int) -> None:
                stack[j] = own[j][2] @ matrix[own[j][1], shape[1]]

            parallel_map(fill, range(len(own))) if stack.size > 1e5 else list(map(fill, range(len(own))))
            return incidence(np.array([i for i, _, _ in own], int), k), stack

        for a, b in itertools.combinations_with_replacement(range(len(self.rows)), 2):
            left_owner, left = products(a, b)
            right_owner, right = (left_owner, left) if a == b else products(b, a)
            inner = left.reshape(len(left), -1) @ right.swapaxes(1, 2).reshape(len(right), -1).T
            result += (1 if a == b else 2) * (left_owner.T @ inner @ right_owner)
        return symmetrised(result)


def gls(v: Floats, x: Floats) -> tuple[Floats, float]:
    """P, and log det V + log det X'V^-1 X, for X of full rank. LinAlgError if V is singular."""
    scale = np.sqrt(np.maximum(np.diag(v), 1e-300))
    lower = linalg.cholesky(v / np.outer(scale, scale), lower=True, overwrite_a=True, check_finite=False)
    if np.diag(lower).min() < 1e-6:
        raise np.linalg.LinAlgError("V is singular")
    whitened, triangle = np.linalg.qr(linalg.solve_triangular(lower, x / scale[:, None], lower=True))
    basis = linalg.solve_triangular(lower, whitened, lower=True, trans="T")
    log_determinant = 2 * sum(np.log(np.abs(part)).sum() for part in (scale, np.diag(lower), np.diag(triangle)))
    p = linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
    p += np.tril(p, -1).T
    p -= basis @ basis.T
    return p / np.outer(scale, scale), float(log_determinant)


def dense_model(design: Design) -> DenseModel:
    if "dense" not in design.cache:
        design.cache["dense"] = DenseModel(design)
    model: DenseModel = design.cache["dense"]
    return model


class Dense(ExactProjector):
    def __init__(self, design: Design, at: Matrices, without_fixed: bool = False) -> None:
        super().__init__(design, at)
        self.model = dense_model(design)
        v = self.model.combination(design.parameters.vector(at))
        self.p, self._log_determinant = gls(v, self.model.x[:, : 0 if without_fixed else None])

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def _project(self, y: Floats) -> Floats:
        return self.model.padded(self.p @ self.model.compact(y))

    def first_traces(self) -> Floats:
        return self.model.single_traces(self.p)

    def double_traces(self) -> tuple[Floats, float]:
        return self.model.double_traces(self.p), 1.0

    def quadratic_covariance(self, at: Matrices) -> Floats:
        """Var(q)_ij = 2 tr(H V_i H V_j), with H = P V P."""
        v = self.model.combination(self.design.parameters.vector(at))
        halves = np.array_split(np.arange(len(v)), 2)
        h = np.vstack(parallel_map(lambda rows: self.p[rows] @ v @ self.p, halves))
        return 2 * self.model.double_traces(h)
