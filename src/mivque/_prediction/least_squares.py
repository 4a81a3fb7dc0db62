"""Unbiased estimators of K'b that need no solution of the mixed model equations (Henderson's chapter 8)."""

import numpy as np
from scipy import sparse

from mivque._arrays import Flags, Floats, Sparse, compressed, scale_rows
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._design.term import Term
from mivque._equations import variance
from mivque._errors import InputError, check_choice
from mivque._sparse.least_squares import LeastSquares

WEIGHTS = ("none", "diagonal", "residual", "residual-diagonal")
BATCH = 256


class FittedConstants:
    """Least squares on X and on the terms in `as_fixed`. The other terms are ignored."""

    def __init__(self, design: Design, at: Matrices, weights: str, as_fixed: list[int]) -> None:
        check_choice("kind of weights", weights, WEIGHTS)
        self.design = design
        self.at = at
        self.is_fitted = design.alive.copy()  # for each unknown
        for number, unknowns in enumerate(design.random_parts(self.is_fitted)):
            unknowns[:] = number in as_fixed
        try:
            self.whitening = _whitening(design, at, weights)
        except np.linalg.LinAlgError:
            raise InputError("These weights need a positive definite matrix for 'residual'. Give it one.") from None
        columns = design.matrix(design.blocks)[:, np.flatnonzero(self.is_fitted)]
        self.fit = LeastSquares(compressed(self.whitening @ columns))

    def is_estimable(self, functions: Floats) -> Flags:
        """For columns of coefficients on the unknowns."""
        ignored = self.design.alive & ~self.is_fitted
        return self.fit.is_estimable(functions[self.is_fitted]) & ~functions[ignored].any(axis=0)

    def estimate(self, functions: Floats) -> tuple[Floats, Floats]:
        """For columns of coefficients on the unknowns: the estimates a'y, and their true covariance a'V a."""
        design = self.design
        a = self.whitening.T @ (self.fit.x @ self.fit.factor.solve(functions[self.is_fitted]))
        v_a = variance.times(design, self.at, a.reshape(*design.observed.shape, -1)).reshape(a.shape)
        return a.T @ design.response.ravel(), a.T @ v_a

    def residual_variance(self, trait: int) -> tuple[float, int]:
        """A trait's mean square, where the traits were fitted apart, and its degrees of freedom."""
        design = self.design
        all_residuals = self.fit.residuals(self.whitening @ design.y.reshape(-1, 1))
        residuals = all_residuals.reshape(design.observed.shape)[:, trait]
        trait_of_unknown = np.concatenate(
            [np.tile(block.traits, block.size * block.effect_count) for block in design.blocks]
        )
        rank = np.count_nonzero(trait_of_unknown[self.is_fitted][self.fit.factor.alive] == trait)
        freedom = int(design.counts[trait] - rank)
        return float(residuals @ residuals) / max(freedom, 1), freedom


def _whitening(design: Design, at: Matrices, weights: str) -> Sparse:
    """S, such that S'S is the weight matrix."""
    patterns = design.patterns
    if weights == "residual":
        _, inverse_roots, _ = patterns.inverses(at[len(design.terms) :])
        return patterns.matrix(inverse_roots, np.sqrt(patterns.weights))
    variances = _assumed_variances(design, at, weights)
    if (variances <= 0).any():
        raise np.linalg.LinAlgError("a record has no variance")
    return scale_rows(compressed(sparse.identity(variances.size)), (design.observed / np.sqrt(variances)).ravel())


def _assumed_variances(design: Design, at: Matrices, weights: str) -> Floats:
    """Records x traits: the variances whose inverses are the weights."""
    if weights == "none":
        return np.ones(design.observed.shape)
    patterns = design.patterns
    of_patterns = np.diagonal(patterns.padded(at[len(design.terms) :]), axis1=1, axis2=2)
    result: Floats = of_patterns[patterns.of_record] / patterns.weights[:, None]
    if weights == "diagonal":
        for term, matrix in zip(design.terms, at, strict=False):
            result[:, term.traits] += _term_variances(term, matrix)
    return result


def _term_variances(term: Term, matrix: Floats) -> Floats:
    """Records x the term's traits: the diagonal of Z (K (x) G) Z'."""
    first = term.incidences[0]
    has_one_level_a_record = len(term.incidences) == 1 and np.diff(first.indptr).max() <= 1
    if has_one_level_a_record and term.kinship.loadings is None:
        return np.outer(first.power(2) @ term.kinship.diagonal, np.diag(matrix))
    by_effects = matrix.reshape([len(term.incidences), len(term.traits)] * 2)
    result = np.zeros((first.shape[0], len(term.traits)))
    for start in range(0, len(result), BATCH):
        rows = slice(start, start + BATCH)
        for effect, z in enumerate(term.incidences):
            related = term.kinship.times(z[rows].T.toarray())
            for other, other_z in enumerate(term.incidences):
                result[rows] += np.outer((other_z[rows] @ related).diagonal(), np.diag(by_effects[effect, :, other]))
    return result
