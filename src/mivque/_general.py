"""Estimation from a user's own y, X and V_i, with dense matrices: La Motte's general form, and any quadratics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mivque._arrays import Floats, symmetrised
from mivque._design.parameters import Parameters, Structure
from mivque._equations.dense import gls
from mivque._errors import InputError, check_choice, listed, quoted
from mivque._estimators.estimate import Estimate, sandwich
from mivque._results.estimates import Estimates

MOST_OBSERVATIONS = 5000
MOST_NUMBERS = 2e8  # in all the V_i together
ESTIMATORS = ("unbiased", "invariant", "biased")


def _array(value: Any, shape: tuple[int, ...], what: str) -> Floats:
    """A size of -1 in the shape stands for any."""
    try:
        result = np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
        result = result[:, None] if result.ndim == 1 and len(shape) == 2 else np.atleast_1d(result)
        fits = all(wanted in (-1, size) for wanted, size in zip(shape, result.shape, strict=True))
    except (TypeError, ValueError):
        fits = False
    if not fits or not np.isfinite(result).all():
        sizes = " x ".join("any" if size < 0 else str(size) for size in shape)
        raise InputError(f"{what} must hold finite numbers, in the shape {sizes}. Leave missing records out.")
    return result


def _named(matrices: Any, what: str) -> dict[str, Any]:
    if not isinstance(matrices, Mapping | list | tuple | np.ndarray) or not len(matrices):
        raise InputError(f"{what} must be a list of matrices, or a mapping from names to matrices.")
    return {str(name): m for name, m in (matrices.items() if isinstance(matrices, Mapping) else enumerate(matrices))}


class _General:
    """y = X b + e, with Var(e) the sum of theta_i V_i."""

    def __init__(self, y: Any, x: Any, v: Any) -> None:
        self.y, given = _array(y, (-1,), "y"), _named(v, "V")
        n, self.names = len(self.y), list(given)
        if not 0 < n <= MOST_OBSERVATIONS or len(given) * n**2 > MOST_NUMBERS:
            raise InputError(
                f"This form is dense, and limited to {MOST_OBSERVATIONS:,} observations and {MOST_NUMBERS:,.0f} "
                f"numbers in V; there are {n:,} and {len(given) * n**2:,}. State the model as a mivque.Model."
            )
        self.x = _array(np.zeros((n, 0)) if x is None else x, (n, -1), "X")
        lengths = np.linalg.norm(self.x, axis=0)
        self.basis = (
            linalg.orth(self.x[:, lengths > 0] / lengths[lengths > 0], 1e-10) if lengths.any() else self.x[:, :0]
        )
        self.v = np.array([_array(matrix, (n, n), f"V[{name}]") for name, matrix in given.items()])
        for name, matrix in zip(self.names, self.v, strict=True):
            if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
                raise InputError(f"V[{name}] is not symmetric. For a covariance, give the block and its transpose.")
        # The matrix of a variance has a diagonal, and is semidefinite; that of a covariance is not.
        self.is_variance = np.array([_is_semidefinite(matrix) for matrix in self.v])

    def theta(self, values: Any, what: str) -> Floats:
        if isinstance(values, Mapping):
            if set(map(str, values)) != set(self.names):
                raise InputError(f"{what} needs a value for each of {listed(self.names, 30)}, and for no other.")
            values = [{str(name): value for name, value in values.items()}[name] for name in self.names]
        return _array(values, (len(self.names),), what)

    def variance(self, theta: Floats) -> Floats:
        return np.tensordot(theta, self.v, 1)

    @property
    def residuals(self) -> Floats:
        """The same quadratics as y gives, without the rounding of a large mean."""
        return self.y - self.basis @ (self.basis.T @ self.y)


def _is_semidefinite(matrix: Floats) -> bool:
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), max(np.abs(matrix).max(), 1e-300)))
    return bool(linalg.lapack.dpotrf(matrix / np.outer(scale, scale) + 1e-8 * np.eye(len(matrix)))[1] == 0)


class GeneralEstimates(Estimates):
    """Each component is a term of its own."""

    def __init__(self, model: _General, forms: Floats, y: Floats, method: str, is_unbiased: bool = True) -> None:
        self._model, self._forms = model, forms
        q, b = forms @ y @ y, forms.reshape(len(forms), -1) @ model.v.reshape(len(forms), -1).T
        self._solver = self._inverse(b) if is_unbiased else np.eye(len(q))
        values, one = self._solver @ q, np.ones((1, 1), bool)
        v = model.variance(np.where(model.is_variance, np.maximum(values, 0), values))
        if not _is_semidefinite(v):
            spectrum, vectors = np.linalg.eigh(v)
            v = (vectors * np.maximum(spectrum, 0)) @ vectors.T
        structures = [Structure(name, [name], one, ~one, np.zeros(1, int), np.ones(1)) for name in model.names]
        estimate = Estimate(values, self._covariance(v), self._covariance_at, q, b, "dense")
        super().__init__(Parameters(structures, len(structures)), estimate, method)

    def _inverse(self, b: Floats) -> Floats:
        rows, columns = (np.maximum(np.linalg.norm(part, axis=(1, 2)), 1e-150) for part in (self._forms, self._model.v))
        _, values, vectors = np.linalg.svd(scaled := b / np.outer(rows, columns))
        if values[-1] <= 1e-11 * values[0]:
            involved = np.array(self._model.names)[np.abs(vectors[-1]) > 1e-4]
            raise InputError(f"The quadratics cannot tell {listed(involved, 12)} apart. Remove one, or choose others.")
        return np.linalg.inv(scaled) / np.outer(columns, rows)

    def _covariance(self, v: Floats) -> Floats:
        products = self._forms @ v
        return sandwich(self._solver, 2 * np.einsum("iab,jba->ij", products, products, optimize=True))

    def _covariance_at(self, at: Any) -> Floats:
        v = self._model.variance(self._model.theta(at, "at="))
        if not _is_semidefinite(v):
            raise InputError("The values in at= give an indefinite V. Check them for a negative variance.")
        return self._covariance(v)

    def sampling_covariance(self, at: Any = None) -> Floats:
        return super().sampling_covariance() if at is None else self._covariance_at(at)

    @property
    def _indefinite(self) -> list[str]:
        model, values = self._model, self._estimate.values
        negative = np.array(model.names)[model.is_variance & (values < 0)].tolist()
        return negative or ([] if _is_semidefinite(model.variance(values)) else ["V"])


def la_motte(y: Any, x: Any, v: Any, prior: Any, *, estimator: str = "unbiased", beta: Any = None) -> Estimates:
    """MIVQUE of theta, where E(y) = X b and Var(y) is the sum of theta_i V_i.

    `v` is a list of matrices, or a mapping by name, and `prior` gives a number for each. `estimator` may also
    be "invariant" or "biased", La Motte's two biased estimators; the second needs `beta`, a prior for b.
    """
    check_choice("estimator", estimator, ESTIMATORS)
    if (beta is None) == (estimator == "biased"):
        raise InputError('beta= and estimator="biased" go together.')
    model = _General(y, x, v)
    theta, basis, y = model.theta(prior, "The prior"), model.basis, model.residuals
    if beta is not None:
        basis, y = basis[:, :0], model.y - model.x @ _array(beta, model.x.shape[1:], "beta=")
    try:
        p = gls(model.variance(theta), basis)[0]
    except np.linalg.LinAlgError:
        raise InputError("The prior gives a V that is not positive definite. Raise the residual's value.") from None
    if estimator == "unbiased":
        absorbed = [np.abs(p @ own).max() <= 1e-10 * np.abs(p).max() * np.abs(own).max() for own in model.v]
        if any(absorbed):
            raise InputError(f"X absorbs the component {quoted(model.names[absorbed.index(True)])}. Remove it.")
        return GeneralEstimates(model, p @ model.v @ p, y, "mivque")
    forms = theta[:, None, None] * p / (len(y) - basis.shape[1] + 2)
    return GeneralEstimates(model, forms, y, f"lamotte-{estimator}", is_unbiased=False)


def equate_quadratics(y: Any, x: Any, v: Any, forms: Any) -> Estimates:
    """Unbiased estimates from quadratics y'Q y of the user's choice, one for each V_i.

    Every Q must be translation invariant, Q X = 0. The other arguments are those of `la_motte`.
    """
    model, given = _General(y, x, v), _named(forms, "forms")
    if len(given) != len(model.names):
        raise InputError(f"There are {len(given)} forms for {len(model.names)} components. Give one for each.")
    q = symmetrised(np.array([_array(matrix, model.v.shape[1:], f"Form {name}") for name, matrix in given.items()]))
    moved = np.linalg.norm(q @ model.basis, axis=(1, 2)) > 1e-9 * np.linalg.norm(q, axis=(1, 2))
    if moved.any():
        raise InputError(
            f"The form {listed(np.array(list(given))[moved])} is not translation invariant: Q X is not zero, so its "
            "value depends on the fixed effects. Use M Q M, where M gives the least-squares residuals."
        )
    return GeneralEstimates(model, q, model.residuals, "quadratics")
