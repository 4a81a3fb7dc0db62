"""Heritabilities and correlations, as ratios of linear functions of the components."""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.term import Term
from mivque._errors import InputError, quoted


def _basis_products(term: Term, at: float | None) -> Floats:
    """z z' for the slopes: at one value of the covariate, or on average over the records."""
    regression = term.slopes.regression
    if at is None or regression is None:
        return term.slopes.mean_basis
    if not regression.values[0] <= at <= regression.values[-1]:
        raise InputError(
            f"at={at:g} is outside the records' range of {quoted(regression.covariate)}, "
            f"{regression.values[0]:g} to {regression.values[-1]:g}."
        )
    z = regression.basis_at(at)
    return np.outer(z, z)


def term_share(design: Design, s: int, columns: Floats, at: float | None) -> Floats:
    """Traits x traits x parameters: what a term adds to the covariance of a record's traits.

    `columns` weighs each pair of the term's columns, such as direct with maternal.
    """
    term, parameters = design.terms[s], design.parameters
    effects, own = len(term.incidences), len(term.traits)
    basis = parameters.basis(s).reshape(-1, effects, own, effects, own)
    result = np.zeros((len(design.traits), len(design.traits), len(parameters)))
    weights = np.kron(columns, _basis_products(term, at))
    result[term.traits[:, None], term.traits, parameters.of(s)] = np.einsum("gh,igahb->abi", weights, basis)
    return result


def phenotypic(design: Design, at: float | None = None, residual: int | None = None) -> Floats:
    """Traits x traits x parameters, for a record of weight one.

    Residual classes count by their share of each trait's records, unless one is chosen.
    """
    parameters, patterns = design.parameters, design.patterns
    result = np.zeros((len(design.traits), len(design.traits), len(parameters)))
    for s, term in enumerate(design.terms):
        result += term_share(design, s, term.overlap, at)
    counts = patterns.counts[:, None, None] * patterns.pairs
    for s in range(parameters.terms, len(parameters.structures)):
        own = counts[patterns.residual_class == s - parameters.terms].sum(axis=0)
        share = own / np.maximum(counts.sum(axis=0), 1) if residual is None else (s == residual) * np.ones(own.shape)
        result[:, :, parameters.of(s)] = parameters.basis(s).transpose(1, 2, 0) * share[:, :, None]
    return result


def phenotypic_is_known(design: Design) -> np.ndarray:
    """The pairs of traits whose phenotypic covariance holds no element that cannot be estimated."""
    structures, terms = design.parameters.structures, len(design.terms)
    unknown = np.all([structure.unknown for structure in structures[terms:]], axis=0)
    for structure in structures[:terms]:
        rows, columns = np.nonzero(structure.unknown)
        unknown[structure.trait[rows], structure.trait[columns]] = True
    return ~unknown


def ratio(numerator: Floats, denominator: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Values and gradients, for rows of coefficients."""
    top, bottom = numerator @ values, denominator @ values
    bottom = np.where(bottom > 0, bottom, np.nan)
    return top / bottom, (numerator - (top / bottom)[:, None] * denominator) / bottom[:, None]


def correlation(matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Values and gradients above the diagonal, for a matrix of coefficients. NaN without positive variances."""
    row, column = np.triu_indices(len(matrix), 1)
    variances = np.diag(matrix @ values)
    variances = np.where(variances > 0, variances, np.nan)
    scale = np.sqrt(variances[row] * variances[column])
    result = matrix[row, column] @ values / scale
    relative = matrix[row, row] / variances[row, None] + matrix[column, column] / variances[column, None]
    return result, matrix[row, column] / scale[:, None] - result[:, None] * relative / 2
