"""Products with V = sum of theta_i V_i, and with its derivatives V_i, none of which is formed.

Equation numbers are those of Henderson (1984), chapter 11.
"""

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._kernels.products import cross_products
from mivque._sparse.batches import times_blocks


def mix(matrix: Floats, x: Floats, out: Floats | None = None) -> Floats:
    """(I (x) matrix) x. `out` may be x."""
    return times_blocks(matrix[None], x, out=out)


def times(design: Design, at: Matrices, y: Floats) -> Floats:
    """V y = (Z G Z' + R) y (eq. 11), right where a trait is recorded."""
    patterns = design.patterns
    result = patterns.times(patterns.blocks(at[len(design.terms) :]), 1 / patterns.weights, y)
    for term, covariance in zip(design.terms, at, strict=False):
        related = term.relate(term.totals(y))
        term.add_fitted(mix(covariance, related, out=related), result)
    return result


def quadratics(design: Design, py: Floats) -> Floats:
    """q_i = y'P V_i P y (eq. 5) from P y, as batch x parameters."""
    scores = [term.totals(py) for term in design.terms]
    related = [term.relate(score) for term, score in zip(design.terms, scores, strict=True)]
    return quadratics_of_scores(design, scores, related, py)


def quadratics_of_scores(
    design: Design, scores: list[Floats], related: list[Floats], residual_scores: Floats
) -> Floats:
    """Batch x parameters: a' (K (x) E_i) a for each term's scores a, and r' R_i r for the residual's.

    With a = Z'Py = G^-1 u and r = Py = R^-1 e, these are eqs. 16 and 17. `related` holds K a.
    """
    patterns = design.patterns
    parameters = design.parameters
    _, traits, batch = residual_scores.shape
    of_terms = [np.zeros((1, term.width, term.width, batch)) for term in design.terms]
    for score, related_score, total in zip(scores, related, of_terms, strict=True):
        cross_products(score, related_score, None, None, total)
    of_classes = np.zeros((parameters.residual_classes, traits, traits, batch))
    cross_products(residual_scores, residual_scores, patterns.class_of_record, 1 / patterns.weights, of_classes)
    return parameters.derivatives([*(total[0] for total in of_terms), *of_classes]).T


class Derivatives:
    """V_i y for every parameter i and a batch of vectors y, without an array of that size.

    Each V_i y copies two rows of a record's `sources` to two of its traits. The sources are Z K Z'y for each
    effect of each term, and then y over its weight.
    """

    def __init__(self, design: Design, y: Floats) -> None:
        self.design = design
        self.batch = y.shape[2]
        parameters = design.parameters
        traits = len(design.traits)
        count = sum(term.width * len(term.incidences) for term in design.terms) + traits
        self.sources = np.empty((self.batch, len(y), count))
        self.selector = np.zeros((count, traits, len(parameters)))
        first = 0
        for number, term in enumerate(design.terms):
            related = term.relate(term.totals(y)).reshape(term.size, -1)
            by_effect = np.split(parameters.basis(number), len(term.incidences), axis=1)
            for z, basis in zip(term.incidences, by_effect, strict=True):
                rows = slice(first, first + term.width)
                self.sources[:, :, rows] = (z @ related).reshape(len(y), term.width, self.batch).transpose(2, 0, 1)
                self.selector[rows, term.traits, parameters.of(number)] = basis.T
                first += term.width
        self.sources[:, :, first:] = y.transpose(2, 0, 1) / design.patterns.weights[:, None]
        for number in range(parameters.terms, len(parameters.structures)):
            self.selector[first:, :, parameters.of(number)] = parameters.basis(number).T

    def columns(self, chosen: slice = slice(None)) -> Floats:
        """V_i y for the chosen parameters, as records x traits x batch x parameters; right where recorded."""
        parameters = self.design.parameters
        selector = self.selector[:, :, chosen]
        products = self.sources @ selector.reshape(len(selector), -1)
        products = products.reshape(self.batch, -1, *selector.shape[1:])
        if parameters.residual_classes > 1:
            owner = parameters.structure[chosen] - parameters.terms
            products *= ((owner < 0) | (owner == self.design.patterns.class_of_record[:, None]))[:, None]
        return np.ascontiguousarray(products.transpose(1, 2, 0, 3))

    def inner_products(self, x: Floats) -> Floats:
        """(V_i y)'x, as batch x parameters x columns, for x shaped like `columns` and zero where not recorded."""
        parameters = self.design.parameters
        by_vector = x.transpose(2, 0, 1, 3).reshape(self.batch, len(x), -1)
        selector = self.selector.reshape(-1, len(parameters)).T

        def over(rows: slice | np.ndarray) -> Floats:
            crossed = self.sources[:, rows].swapaxes(1, 2) @ by_vector[:, rows]
            return crossed.reshape(self.batch, -1, x.shape[3])

        result = selector @ over(slice(None))
        for number in range(parameters.residual_classes if parameters.residual_classes > 1 else 0):
            of_class = parameters.of(parameters.terms + number)
            result[:, of_class] = selector[of_class] @ over(self.design.patterns.class_of_record == number)
        return result


def derivatives(design: Design, y: Floats) -> Floats:
    """V_i y for every parameter, as records x traits x batch x parameters; right where recorded."""
    return Derivatives(design, y).columns()


def inner_products(a: Floats, b: Floats) -> Floats:
    """Batch x parameters x parameters, from two arrays shaped like the derivatives."""
    return a.reshape(-1, *a.shape[2:]).transpose(1, 2, 0) @ b.reshape(-1, *b.shape[2:]).transpose(1, 0, 2)


def flattened(y: Floats) -> Floats:
    """The batch and the parameters as one batch."""
    return y.reshape(*y.shape[:2], -1)
