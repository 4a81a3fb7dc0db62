"""The predictors that came before BLUP, with their true error variances (Henderson's chapter 8, section 2).

Each is a matrix of weights on the observations, with a row for each trait of each label.
"""

import numpy as np
from scipy import linalg, sparse

from mivque._arrays import Floats, Sparse, compressed, offsets
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.dense import dense_model
from mivque._errors import InputError, check_choice

MOST_OBSERVATIONS = 5000
MOST_EFFECTS = 10_000
PREDICTORS = ("selection-index", "regressed-least-squares")
NEGLIGIBLE = 1e-9


def predict(design: Design, at: Matrices, method: str, s: int) -> tuple[Floats, Floats]:
    """The predictions of term number s and their error variances, each as labels x traits."""
    check_choice("predictor", method, PREDICTORS)
    _check_size(design, s)
    term = design.terms[s]
    model = dense_model(design)
    v = model.combination(design.parameters.vector(at))
    fixed_basis = np.linalg.qr(model.x)[0]
    z = design.matrix(design.terms)[model.record * len(design.traits) + model.trait]

    starts = offsets([each.size * each.width for each in design.terms])
    of_term = slice(starts[s], starts[s + 1])
    on_levels = term.kinship.on_levels(compressed(sparse.identity(len(term.kinship.labels))))
    to_labels = sparse.kron(on_levels, np.eye(term.width), format="csr")
    related = term.relate(z[:, of_term].T.toarray().reshape(term.size, term.width, -1))
    with_records = to_labels @ (at[s] @ related).reshape(-1, len(model))  # Cov(u, y)

    if method == "selection-index":  # eq. 15, with the means from ordinary least squares
        weights = _absorbed(linalg.solve(v, with_records.T, assume_a="pos").T, fixed_basis)
    else:  # eqs. 17 to 20
        weights = to_labels @ _least_squares_weights(z, fixed_basis)[of_term]
        weights = _regressed(weights, v, with_records, abs(z).max())

    true_variances = np.outer(term.kinship.diagonal, np.diag(at[s])).ravel()
    error_variances = true_variances - 2 * _row_products(weights, with_records) + _row_products(weights @ v, weights)
    predictions = weights @ model.compact(design.y)
    return predictions.reshape(-1, term.width), error_variances.reshape(-1, term.width)


def _check_size(design: Design, s: int) -> None:
    effects = sum(len(term.kinship.labels) * term.width for term in design.terms)
    if design.observations > MOST_OBSERVATIONS or effects > MOST_EFFECTS or design.terms[s].kinship.groups:
        raise InputError(
            f"These predictors are dense, and limited to {MOST_OBSERVATIONS:,} observations and {MOST_EFFECTS:,} "
            "random effects, without unknown-parent groups. Use blup, which is better as well."
        )


def _row_products(left: Floats, right: Floats) -> Floats:
    return np.asarray((left * right).sum(axis=1))


def _absorbed(rows: Floats, fixed_basis: Floats) -> Floats:
    """Rows over the observations, less their projection on the fixed effects."""
    return rows - rows @ fixed_basis @ fixed_basis.T


def _least_squares_weights(z: Sparse, fixed_basis: Floats) -> Floats:
    """Of the least-squares solution of smallest length, with every random effect taken as fixed."""
    absorbed = _absorbed(z.T.toarray(), fixed_basis).T
    return np.asarray(linalg.pinv(absorbed, atol=NEGLIGIBLE * abs(z).max(), rtol=NEGLIGIBLE))


def _regressed(weights: Floats, v: Floats, with_records: Floats, scale_of_z: float) -> Floats:
    """Each row times the regression of its true effect on it; zero for an effect that least squares cannot see."""
    is_seen = np.linalg.norm(weights, axis=1) * scale_of_z > NEGLIGIBLE
    variances = np.where(is_seen, _row_products(weights @ v, weights), np.inf)
    return (_row_products(weights, with_records) / variances)[:, None] * weights
