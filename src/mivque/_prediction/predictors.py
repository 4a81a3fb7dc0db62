"""The predictors that came before BLUP, with their true error variances (Henderson's chapter 8, section 2)."""

import numpy as np
from scipy import linalg, sparse

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.dense import dense_model
from mivque._errors import InputError, check_choice

MOST_OBSERVATIONS = 5000
MOST_EFFECTS = 10_000
PREDICTORS = ("selection-index", "regressed-least-squares")


def predict(design: Design, at: Matrices, method: str, s: int) -> tuple[Floats, Floats]:
    """A term's predictions and their error variances, each as labels x traits."""
    check_choice("predictor", method, PREDICTORS)
    effects = sum(len(term.kinship.labels) * term.width for term in design.terms)
    if design.observations > MOST_OBSERVATIONS or effects > MOST_EFFECTS or design.terms[s].kinship.groups:
        raise InputError(
            f"These predictors are dense, and limited to {MOST_OBSERVATIONS:,} observations and {MOST_EFFECTS:,} "
            "random effects, without unknown-parent groups. Use blup, which is better as well."
        )
    model, term = dense_model(design), design.terms[s]
    z = design.matrix(design.terms)[model.record * len(design.traits) + model.trait]
    own = slice(*design.starts[len(design.fixed) + s :][:2] - design.starts[len(design.fixed)])
    loadings = sparse.identity(term.size) if term.kinship.loadings is None else term.kinship.loadings
    to_labels = sparse.kron(loadings, np.eye(term.width), format="csr")
    v, basis = model.combination(design.parameters.vector(at)), np.linalg.qr(model.x)[0]
    related = term.relate(z[:, own].T.toarray().reshape(term.size, term.width, -1))
    with_records = to_labels @ (at[s] @ related).reshape(-1, len(model))  # Cov(u, y)

    def absorbed(rows: Floats) -> Floats:
        return rows - rows @ basis @ basis.T

    if method == "selection-index":  # eq. 15, with the means from ordinary least squares
        weights = absorbed(linalg.solve(v, with_records.T, assume_a="pos").T)
    else:  # eqs. 17 to 20, from the least-squares solution of smallest length
        weights = to_labels @ linalg.pinv(absorbed(z.T.toarray()).T, atol=1e-9 * abs(z).max(), rtol=1e-9)[own]
    spread, covariance = ((weights @ v) * weights).sum(axis=1), (weights * with_records).sum(axis=1)
    prior = np.outer(term.kinship.diagonal, np.diag(at[s])).ravel()
    slope = np.ones(len(prior))
    if method != "selection-index":
        slope = covariance / np.where(np.linalg.norm(weights, axis=1) * abs(z).max() > 1e-9, spread, np.inf)
    errors = prior - 2 * slope * covariance + slope**2 * spread
    return (slope * (weights @ model.compact(design.y))).reshape(-1, term.width), errors.reshape(-1, term.width)
