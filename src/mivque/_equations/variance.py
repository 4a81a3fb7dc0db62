"""Products with V = sum of theta_i V_i, and with its derivatives V_i, none of which is formed."""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._kernels.products import block_product, cross_products


def mix(matrix: Floats, x: Floats) -> Floats:
    """(I (x) matrix) x."""
    result = np.empty(x.shape)
    block_product(np.ascontiguousarray(matrix[None]), None, None, np.ascontiguousarray(x), result)
    return result


def times(design: Design, at: Matrices, y: Floats) -> Floats:
    """V y, right where a trait is recorded."""
    patterns = design.patterns
    result = patterns.times(patterns.blocks(at[len(design.terms) :]), 1 / patterns.weights, y)
    for term, covariance in zip(design.terms, at, strict=False):
        term.add_fitted(mix(covariance, term.relate(term.totals(y))), result)
    return result


def quadratics(design: Design, scores: list[Floats], related: list[Floats], residual_scores: Floats) -> Floats:
    """Batch x parameters: a' (K (x) E_i) a for each term's scores a, and r' R_i r for the residual's.

    With a = Z'Py = G^-1 u and r = Py = R^-1 e, these are Henderson's eqs. 16 and 17. `related` holds K a.
    """
    patterns, parameters = design.patterns, design.parameters
    _, traits, batch = residual_scores.shape
    sums = [np.zeros((1, term.width, term.width, batch)) for term in design.terms]
    for a, ka, out in zip(scores, related, sums, strict=True):
        cross_products(a, ka, None, None, out)
    by_class = np.zeros((len(parameters.structures) - parameters.terms, traits, traits, batch))
    classes = patterns.residual_class[patterns.of_record].astype(np.int32)
    cross_products(residual_scores, residual_scores, classes, 1 / patterns.weights, by_class)
    return parameters.derivatives([*(out[0] for out in sums), *by_class]).T


def derivatives(design: Design, y: Floats) -> Floats:
    """V_i y for every parameter, as records x traits x batch x parameters; right where recorded."""
    patterns, parameters = design.patterns, design.parameters
    records, traits, batch = y.shape
    # Each V_i y copies two rows of these sources to two traits, which is one small product a record.
    sources, first = [], 0
    selector = np.zeros((traits, sum(t.width * len(t.incidences) for t in design.terms) + traits, len(parameters)))
    for s, term in enumerate(design.terms):
        related = term.relate(term.totals(y)).reshape(term.size, -1)
        for effect, z in enumerate(term.incidences):
            sources.append((z @ related).reshape(records, term.width, batch))
            rows = parameters.basis(s)[:, effect * len(term.traits) :][:, : len(term.traits)]
            selector[term.traits, first : first + term.width, parameters.of(s)] = rows.transpose(1, 2, 0)
            first += term.width
    sources.append(y / patterns.weights[:, None, None])
    for s in range(parameters.terms, len(parameters.structures)):
        selector[:, first:, parameters.of(s)] = parameters.basis(s).transpose(1, 2, 0)
    stacked = np.concatenate(sources, axis=1).transpose(0, 2, 1).reshape(records * batch, -1)
    result = stacked @ selector.transpose(1, 0, 2).reshape(stacked.shape[1], -1)
    result = np.ascontiguousarray(result.reshape(records, batch, traits, -1).transpose(0, 2, 1, 3))
    if len(parameters.structures) > parameters.terms + 1:
        own_class = parameters.terms + patterns.residual_class[patterns.of_record, None]
        result *= ((parameters.structure < parameters.terms) | (parameters.structure == own_class))[:, None, None]
    return result


def inner_products(a: Floats, b: Floats) -> Floats:
    """Batch x parameters x parameters, from two arrays shaped like the derivatives."""
    return a.reshape(-1, *a.shape[2:]).transpose(1, 2, 0) @ b.reshape(-1, *b.shape[2:]).transpose(1, 0, 2)


def flattened(y: Floats) -> Floats:
    """The batch and the parameters as one batch."""
    return y.reshape(*y.shape[:2], -1)
