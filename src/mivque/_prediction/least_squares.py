"""Unbiased estimators of K'b that need no solution of the mixed model equations (Henderson's chapter 8)."""

import numpy as np

from mivque._arrays import Floats, Sparse, compressed, incidence, scale_rows
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import variance
from mivque._errors import InputError, check_choice
from mivque._sparse.least_squares import LeastSquares

WEIGHTS = ("none", "diagonal", "residual", "residual-diagonal")
BATCH = 256


def _record_variances(design: Design, at: Matrices) -> Floats:
    """Records x traits: what the random terms add to the diagonal of V."""
    result = np.zeros(design.observed.shape)
    for term, matrix in zip(design.terms, at, strict=False):
        if len(term.incidences) == 1 and term.kinship.loadings is None and design.whitening is None:
            result[:, term.traits] += np.outer(term.incidences[0].power(2) @ term.kinship.diagonal, np.diag(matrix))
            continue
        blocks = matrix.reshape([len(term.incidences), len(term.traits)] * 2)
        for rows in (slice(start, start + BATCH) for start in range(0, len(result), BATCH)):
            for g, z in enumerate(term.incidences):
                related = term.kinship.times(z[rows].T.toarray())
                for h, other in enumerate(term.incidences):
                    result[rows, term.traits] += np.outer((other[rows] @ related).diagonal(), np.diag(blocks[g, :, h]))
    return result


def _whitening(design: Design, at: Matrices, weights: str) -> Sparse:
    """S, such that S'S is the weight matrix."""
    patterns, residuals = design.patterns, at[len(design.terms) :]
    if weights == "residual":
        return patterns.matrix(patterns.inverses(residuals)[1], np.sqrt(patterns.weights))
    diagonal = np.diagonal(patterns.padded(residuals), axis1=1, axis2=2)[patterns.of_record] / patterns.weights[:, None]
    diagonal = {"none": np.ones(diagonal.shape), "residual-diagonal": diagonal}.get(weights, diagonal)
    if weights == "diagonal":
        diagonal = diagonal + _record_variances(design, at)
    if (diagonal <= 0).any():
        raise np.linalg.LinAlgError("a record has no variance")
    return scale_rows(incidence(np.arange(diagonal.size), diagonal.size), (design.observed / np.sqrt(diagonal)).ravel())


class FittedConstants:
    """Least squares on X and on the terms in `as_fixed`. The other terms are ignored."""

    def __init__(self, design: Design, at: Matrices, weights: str, as_fixed: list[int]) -> None:
        check_choice("kind of weights", weights, WEIGHTS)
        self.design, self.at, self.used = design, at, design.alive.copy()
        for s, part in enumerate(design.split(self.used)[len(design.fixed) :]):
            part[:] = s in as_fixed
        try:
            self.whitening = _whitening(design, at, weights)
        except np.linalg.LinAlgError:
            raise InputError("These weights need a positive definite matrix for 'residual'. Give it one.") from None
        self.fit = LeastSquares(compressed(self.whitening @ design.matrix(design.blocks)[:, np.flatnonzero(self.used)]))

    def is_estimable(self, functions: Floats) -> np.ndarray:
        ignored = ~self.used & self.design.alive
        return self.fit.is_estimable(functions[self.used]) & ~functions[ignored].any(axis=0)

    def estimate(self, functions: Floats) -> tuple[Floats, Floats]:
        """For columns of coefficients on the unknowns: the estimates, and their true covariance a'V a."""
        design = self.design
        a = self.whitening.T @ (self.fit.x @ self.fit.factor.solve(functions[self.used]))
        spread = variance.times(design, self.at, a.reshape(*design.observed.shape, -1))
        return a.T @ design.response.ravel(), a.T @ spread.reshape(a.shape)

    def residual_variance(self, trait: int) -> tuple[float, int]:
        """A trait's mean square, where the traits were fitted apart, and its degrees of freedom."""
        design = self.design
        residuals = self.fit.residuals(self.whitening @ design.y.reshape(-1, 1)).reshape(design.observed.shape)
        traits = np.concatenate([np.tile(block.traits, block.size * len(block.incidences)) for block in design.blocks])
        freedom = int(design.observed[:, trait].sum() - (traits[self.used][self.fit.factor.alive] == trait).sum())
        return float(residuals[:, trait] @ residuals[:, trait]) / max(freedom, 1), freedom
