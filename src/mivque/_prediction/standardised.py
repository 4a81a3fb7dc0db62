"""Residuals on the scale of their own standard deviations, for checking a model.

A BLUP residual is shrunk, and is correlated with the fitted value Xb + Zu even in a true model. P y is not
correlated with the estimate of Xb, since P X = 0. Its element over the root of P's diagonal is standard normal, and
is the error of predicting that observation from all the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._design.term import Term
from mivque._prediction.blup import Prediction
from mivque._sparse.factor import Factor
from mivque._traces.error_variances import ExactErrors

MOST_LOOK_UPS = 1e8  # in the selected inverse: a few seconds
MOST_LEVERAGE_LOOK_UPS = 1e8  # in that of X'X, for one trait
BATCH_NUMBERS = 2_000_000
NO_FREEDOM = 1e-9  # P's diagonal as a share of R^-1's, below which the fixed effects fit a record exactly
UNEXPLAINED_BY_RELATIVES = 0.7  # the usual share of a level's variance, from 0.5 to 1 in a pedigree
NORMAL_90 = 1.645  # nine tenths of a normal variable lie within this many standard deviations


@dataclass(frozen=True, kw_only=True, eq=False)
class Standardised:
    """Each array is records x traits. A residual is NaN where there is no record, or nothing to compare it with."""

    residuals: Floats
    fixed_part: Floats  # Xb
    is_exact: bool  # if not, the residuals of each trait were scaled to a spread of one


def standardised_residuals(prediction: Prediction) -> Standardised:
    """This solves no equations: without a selected inverse, P's diagonal is approximated record by record."""
    design = prediction.design
    patterns = design.patterns
    inverses, _, _ = patterns.inverses(prediction.at[len(design.terms) :])
    residuals = prediction.residuals if design.whitening is None else design.whitening @ prediction.residuals
    py = patterns.times(inverses, patterns.weights, np.ascontiguousarray(residuals)[:, :, None])[:, :, 0]

    factor = _factor_if_cheap(prediction)
    diagonal = None if factor is None else _exact_diagonal(prediction, factor, inverses)
    is_exact = diagonal is not None
    if diagonal is None:
        diagonal = _local_diagonal(design, prediction.at)
    of_residual = np.diagonal(inverses, axis1=1, axis2=2)[patterns.of_record] * patterns.weights[:, None]
    is_free = design.observed & (diagonal > NO_FREEDOM * of_residual)
    scores = py / np.sqrt(np.where(is_free, diagonal, np.nan))
    if not is_exact:
        scores /= [spread(column) or 1 for column in scores.T]
    return Standardised(residuals=scores, fixed_part=_fixed_part(prediction), is_exact=is_exact)


def spread(scores: Floats) -> float:
    """Their standard deviation about zero, in a form that a few outliers do not move."""
    known = scores[~np.isnan(scores)]
    return float(np.quantile(np.abs(known), 0.9)) / NORMAL_90 if len(known) else 0.0


def _fixed_part(prediction: Prediction) -> Floats:
    design = prediction.design
    part = np.zeros((*design.records.shape, 1))
    for block, b in zip(design.fixed, design.split(prediction.solution), strict=False):
        block.add_fitted(np.ascontiguousarray(b), part)
    values = part[:, :, 0]
    if design.whitening is not None:
        values = spsolve_triangular(sparse.csr_matrix(design.whitening), values).reshape(values.shape)
    return values if design.means is None else values + design.means


def _factor_if_cheap(prediction: Prediction) -> Factor | None:
    """That of the equations, if its selected inverse is at hand and the records need few enough elements of it."""
    design = prediction.design
    if not prediction.is_exact or not design.blocks:
        return None
    unknowns = np.zeros(len(design.records))  # in the row of W of one observation
    for block in design.blocks:
        per_level = block.width if isinstance(block, Term) else 1
        unknowns += per_level * block.entries
    traits = design.observed.sum(axis=1)
    if (traits * (traits + 1) / 2) @ unknowns**2 > MOST_LOOK_UPS:
        return None
    errors = prediction.route.error_variances(prediction.factored_equations())
    return errors.factor if isinstance(errors, ExactErrors) else None


def _exact_diagonal(prediction: Prediction, factor: Factor, inverses: Floats) -> Floats | None:
    """Of P = R^-1 - R^-1 W C^-1 W' R^-1, of which each record needs only its own block."""
    design = prediction.design
    patterns = design.patterns
    traits = len(design.traits)
    roots = [np.eye(block.width) for block in design.fixed] + prediction.roots
    of_blocks = [
        design.matrix([block]) @ sparse.kron(sparse.identity(block.size), root, format="csr")
        for block, root in zip(design.blocks, roots, strict=True)
    ]
    w = _on_alive(sparse.hstack(of_blocks), design.alive)
    diagonal = np.zeros(design.records.shape)
    for rows in _batches(design):
        record, first, second = np.nonzero(np.triu(patterns.pairs[patterns.of_record[rows]]))
        start = (rows.start + record) * traits
        of_fitted = np.zeros((rows.stop - rows.start, traits, traits))
        forms = _looked_up(factor, w, start + first, start + second)
        of_fitted[record, first, second] = of_fitted[record, second, first] = forms
        inverse = inverses[patterns.of_record[rows]] * patterns.weights[rows, None, None]
        diagonal[rows] = np.diagonal(inverse - inverse @ of_fitted @ inverse, axis1=1, axis2=2)
    return None if np.isnan(diagonal).any() else diagonal


def _on_alive(rows: Sparse, alive: Flags) -> Sparse:
    """A reference level or an aliased effect is zero, and lies outside the pattern of the factor."""
    result = compressed(rows).copy()
    result.data *= alive[result.indices]
    result.eliminate_zeros()
    return result


def _looked_up(factor: Factor, rows: Sparse, left: Indices, right: Indices) -> Floats:
    """As `Factor.bilinear_forms`, but NaN where that would solve: a solve for each record takes quadratic time."""
    return factor.look_up_forms(rows, left, right)


def _local_diagonal(design: Design, at: Matrices) -> Floats:
    """From each record's variance given the others, which is R and what they leave unknown of its random effects."""
    patterns = design.patterns
    residual_blocks = patterns.blocks(at[len(design.terms) :])
    residual_variances = np.mean([np.diag(matrix) for matrix in at[len(design.terms) :]], axis=0)
    pairs_of_terms = [
        (term, _unknown_shares(term, matrix, residual_variances, patterns.weights), matrix)
        for term, matrix in zip(design.terms, at, strict=False)
    ]
    diagonal = np.zeros(design.records.shape)
    for rows in _batches(design):
        variance = residual_blocks[patterns.of_record[rows]] / patterns.weights[rows, None, None]
        for term, shares, matrix in pairs_of_terms:
            by_effect = matrix.reshape(len(term.incidences), len(term.traits), len(term.incidences), -1)
            variance[:, term.traits[:, None], term.traits] += np.einsum("ref,eafb->rab", shares[rows], by_effect)
        observed = design.observed[rows]
        padded = np.where(observed[:, :, None] & observed[:, None, :], variance, np.eye(len(design.traits)))
        diagonal[rows] = np.diagonal(np.linalg.inv(padded), axis1=1, axis2=2)
    return diagonal * (1 - _leverages(design))


def _unknown_shares(term: Term, matrix: Floats, residual_variances: Floats, weights: Floats) -> Floats:
    """Records x effects x effects: the multiple of G0 that the other records of its levels leave unknown."""
    effects = len(term.incidences)
    codes = term.codes[0] + 1  # 0 for a record without a level
    other_records = np.bincount(codes, weights)[codes] - weights
    variance_ratio = term.mean_squares[0] * np.mean(
        np.diag(matrix)[: len(term.traits)] / residual_variances[term.traits]
    )
    at_first = UNEXPLAINED_BY_RELATIVES if term.is_related else 1.0
    unknown = at_first / (1 + at_first * variance_ratio * other_records)
    if term.kinship.loadings is not None:  # the incidences are then on factors of K, and not on its labels
        return np.asarray(unknown[:, None, None] * np.diag(term.mean_squares))
    unknown *= term.kinship.diagonal.mean()
    shares = np.empty((len(weights), effects, effects))
    for e, f in np.ndindex(effects, effects):
        shares[:, e, f] = unknown * np.ravel(term.incidences[e].multiply(term.incidences[f]).sum(axis=1))
    return shares


def _leverages(design: Design) -> Floats:
    """Of ordinary least squares on the fixed effects. A record that is alone in its level has one.

    With very many covariates each record gets the mean, and so it does of what many unknown-parent groups add.
    """
    leverages = np.zeros(design.records.shape)
    for block in design.fixed:
        for place, trait in enumerate(block.traits):
            fit = block.stored_fit(place)
            rows = np.flatnonzero(design.observed[:, trait])
            x = _on_alive(fit.x, fit.factor.alive)
            is_cheap = (np.diff(x.indptr).astype(float) ** 2).sum() <= MOST_LEVERAGE_LOOK_UPS
            found = _looked_up(fit.factor, x, rows, rows) if is_cheap else np.nan
            of_stored = np.where(np.isnan(found), fit.rank / max(len(rows), 1), found)
            share_of_groups = (block.normal_equations[place].rank - fit.rank) / max(len(rows) - fit.rank, 1)
            leverages[rows, trait] = of_stored + (1 - of_stored) * share_of_groups
    return leverages


def _batches(design: Design) -> list[slice]:
    records, traits = design.records.shape
    step = max(BATCH_NUMBERS // traits**2, 1)
    return [slice(start, min(start + step, records)) for start in range(0, records, step)]
