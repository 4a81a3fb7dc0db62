"""Estimation from a user's own y, X and V_i, with dense matrices: La Motte's general form, and any quadratics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mivque._arrays import Floats, symmetrised
from mivque._design.covariance_map import Mask
from mivque._design.parameters import Parameters, Structure
from mivque._equations.dense import gls
from mivque._errors import InputError, check_choice, listed, quoted
from mivque._estimators.estimate import Estimate, sandwich
from mivque._results.estimates import Estimates

MOST_OBSERVATIONS = 5000
MOST_NUMBERS = 2e8  # in all the V_i together
ESTIMATORS = ("unbiased", "invariant", "biased")
ANY_SIZE = -1


def la_motte(y: Any, x: Any, v: Any, prior: Any, *, estimator: str = "unbiased", beta: Any = None) -> Estimates:
    """MIVQUE of theta, where E(y) = X b and Var(y) is the sum of theta_i V_i.

    Parameters
    ----------
    y : array_like
        The observations, at most 5,000.
    x : array_like or None
        X, of any rank; None if the mean is zero.
    v : sequence or mapping of array_like
        The symmetric matrices V_i, as a list or by name.
    prior : sequence or mapping of float
        A value for each theta_i.
    estimator : {"unbiased", "invariant", "biased"}
        The last two are La Motte's biased estimators, which have a smaller mean squared error at the prior.
    beta : array_like, optional
        A prior for b, which "biased" needs and the others do not take.

    Returns
    -------
    Estimates
        Each component is a term of its own.

    Raises
    ------
    InputError
        If the shapes disagree, the prior gives a singular V, or the components cannot be told apart.

    Examples
    --------
    >>> z = np.repeat(np.eye(3), 2, axis=0)
    >>> v = {"sire": z @ z.T, "residual": np.eye(6)}
    >>> mivque.la_motte([1, 3, 4, 6, 7, 9], np.ones(6), v, [1, 1]).components["estimate"].round(2).tolist()
    [8.0, 2.0]
    """
    check_choice("estimator", estimator, ESTIMATORS)
    if (beta is None) == (estimator == "biased"):
        raise InputError('beta= and estimator="biased" go together.')
    model = GeneralModel(y, x, v)
    theta = model.components(prior, "The prior")
    if beta is None:
        absorbed = model.basis
        deviations = model.residuals()
    else:
        absorbed = model.basis[:, :0]
        deviations = model.y - model.x @ _array(beta, model.x.shape[1:], "beta=")
    try:
        projector = gls(model.variance(theta), absorbed)[0]
    except np.linalg.LinAlgError:
        raise InputError("The prior gives a V that is not positive definite. Raise the residual's value.") from None

    if estimator == "unbiased":
        _check_not_absorbed(model, projector)
        return GeneralEstimates(model, forms=projector @ model.v @ projector, y=deviations, method="mivque")
    degrees_of_freedom = len(deviations) - absorbed.shape[1]
    forms = theta[:, None, None] * projector / (degrees_of_freedom + 2)
    return GeneralEstimates(model, forms=forms, y=deviations, method=f"lamotte-{estimator}", is_unbiased=False)


def equate_quadratics(y: Any, x: Any, v: Any, forms: Any) -> Estimates:
    """Unbiased estimates from quadratics y'Q y of your choice, equated to their expectations.

    Parameters
    ----------
    y, x, v
        As for `la_motte`.
    forms : sequence or mapping of array_like
        A matrix Q for each V_i. Every one must be translation invariant: Q X = 0.

    Returns
    -------
    Estimates
        Each component is a term of its own.

    Raises
    ------
    InputError
        If a form is not translation invariant, or the forms cannot tell the components apart.

    Examples
    --------
    >>> z = np.repeat(np.eye(3), 2, axis=0)
    >>> v = {"sire": z @ z.T, "residual": np.eye(6)}
    >>> between, within = z @ z.T / 2 - 1 / 6, np.eye(6) - z @ z.T / 2
    >>> estimates = mivque.equate_quadratics([1, 3, 4, 6, 7, 9], np.ones(6), v, [between, within])
    >>> estimates.components["estimate"].round(2).tolist()
    [8.0, 2.0]
    """
    model = GeneralModel(y, x, v)
    given = _named(forms, "forms")
    if len(given) != len(model.names):
        raise InputError(f"There are {len(given)} forms for {len(model.names)} components. Give one for each.")
    matrices = symmetrised(np.array([_array(form, model.v.shape[1:], f"Form {name}") for name, form in given.items()]))
    depends_on_means = _norms(matrices @ model.basis) > 1e-9 * _norms(matrices)
    if depends_on_means.any():
        raise InputError(
            f"The form {listed(np.array(list(given))[depends_on_means])} is not translation invariant: Q X is not "
            "zero, so its value depends on the fixed effects. Use M Q M, where M gives the least-squares residuals."
        )
    return GeneralEstimates(model, forms=matrices, y=model.residuals(), method="quadratics")


class GeneralModel:
    """y = X b + e, with Var(e) the sum of theta_i V_i."""

    def __init__(self, y: Any, x: Any, v: Any) -> None:
        self.y = _array(y, (ANY_SIZE,), "y")
        given = _named(v, "V")
        self.names = list(given)
        n = len(self.y)
        if not 0 < n <= MOST_OBSERVATIONS or len(given) * n**2 > MOST_NUMBERS:
            raise InputError(
                f"This form is dense, and limited to {MOST_OBSERVATIONS:,} observations and {MOST_NUMBERS:,.0f} "
                f"numbers in V; there are {n:,} and {len(given) * n**2:,}. State the model as a mivque.Model."
            )
        self.x = _array(np.zeros((n, 0)) if x is None else x, (n, ANY_SIZE), "X")
        self.basis = _orthonormal_basis(self.x)
        self.v = np.array([_array(matrix, (n, n), f"V[{name}]") for name, matrix in given.items()])
        for name, matrix in zip(self.names, self.v, strict=True):
            if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
                raise InputError(f"V[{name}] is not symmetric. For a covariance, give the block and its transpose.")
        # The matrix of a variance has a diagonal, and is semidefinite; that of a covariance is not.
        self.is_variance = np.array([_is_semidefinite(matrix) for matrix in self.v])

    def components(self, values: Any, what: str) -> Floats:
        """A user's values of theta, given in order or by name."""
        if isinstance(values, Mapping):
            by_name = {str(name): value for name, value in values.items()}
            if set(by_name) != set(self.names):
                raise InputError(f"{what} needs a value for each of {listed(self.names, 30)}, and for no other.")
            values = [by_name[name] for name in self.names]
        return _array(values, (len(self.names),), what)

    def variance(self, theta: Floats) -> Floats:
        return np.tensordot(theta, self.v, 1)

    def admissible_variance(self, theta: Floats) -> Floats:
        """V with negative variances, and then negative eigenvalues, set to zero."""
        variance = self.variance(np.where(self.is_variance, np.maximum(theta, 0), theta))
        if _is_semidefinite(variance):
            return variance
        eigenvalues, eigenvectors = np.linalg.eigh(variance)
        return (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T

    def residuals(self) -> Floats:
        """They give the same quadratics as y does, without the rounding of a large mean."""
        return self.y - self.basis @ (self.basis.T @ self.y)

    def parameters(self) -> Parameters:
        """A matrix of one element for each component."""
        structures = [
            Structure(
                name=name,
                labels=[name],
                covariance_map=Mask(np.ones((1, 1), bool)),
                unknown=np.zeros((1, 1), bool),
                trait=np.zeros(1, int),
                mean_square=np.ones(1),
            )
            for name in self.names
        ]
        return Parameters(structures, len(structures))


class GeneralEstimates(Estimates):
    """From quadratic forms. Those of a biased estimator are the estimates themselves."""

    def __init__(self, model: GeneralModel, *, forms: Floats, y: Floats, method: str, is_unbiased: bool = True) -> None:
        self._model = model
        self._forms = forms
        quadratics = forms @ y @ y
        expectations = forms.reshape(len(forms), -1) @ model.v.reshape(len(forms), -1).T  # tr(Q_i V_j)
        self._solver = self._inverse(expectations) if is_unbiased else np.eye(len(forms))
        theta = self._solver @ quadratics
        estimate = Estimate(
            values=theta,
            covariance=self._covariance(model.admissible_variance(theta)),
            covariance_at=self._covariance_at,
            quadratics=quadratics,
            expectations=expectations,
            route="dense",
        )
        super().__init__(model.parameters(), estimate, method)

    def _inverse(self, expectations: Floats) -> Floats:
        row_scales = np.maximum(_norms(self._forms), 1e-150)
        column_scales = np.maximum(_norms(self._model.v), 1e-150)
        scaled = expectations / np.outer(row_scales, column_scales)
        _, singular_values, directions = np.linalg.svd(scaled)
        if singular_values[-1] <= 1e-11 * singular_values[0]:
            involved = np.array(self._model.names)[np.abs(directions[-1]) > 1e-4]
            raise InputError(f"The quadratics cannot tell {listed(involved, 12)} apart. Remove one, or choose others.")
        return np.linalg.inv(scaled) / np.outer(column_scales, row_scales)

    def _covariance(self, variance: Floats) -> Floats:
        """From Cov(q_i, q_j) = 2 tr(Q_i V Q_j V)."""
        products = self._forms @ variance
        return sandwich(self._solver, 2 * np.einsum("iab,jba->ij", products, products, optimize=True))

    def _covariance_at(self, at: Any) -> Floats:
        variance = self._model.variance(self._model.components(at, "at="))
        if not _is_semidefinite(variance):
            raise InputError("The values in at= give an indefinite V. Check them for a negative variance.")
        return self._covariance(variance)

    def _find_indefinite(self) -> list[str]:
        model = self._model
        theta = self._estimate.values
        negative = np.array(model.names)[model.is_variance & (theta < 0)].tolist()
        if negative or _is_semidefinite(model.variance(theta)):
            return negative
        return ["V"]


def _check_not_absorbed(model: GeneralModel, projector: Floats) -> None:
    for name, matrix in zip(model.names, model.v, strict=True):
        if np.abs(projector @ matrix).max() <= 1e-10 * np.abs(projector).max() * np.abs(matrix).max():
            raise InputError(f"X absorbs the component {quoted(name)}. Remove it.")


def _array(value: Any, shape: tuple[int, ...], what: str) -> Floats:
    """A user's numbers in the given shape. A vector may stand for a matrix of one column."""
    sizes = " x ".join("any" if size == ANY_SIZE else str(size) for size in shape)
    refusal = InputError(f"{what} must hold finite numbers, in the shape {sizes}. Leave missing records out.")
    try:
        array = np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    array = array[:, None] if array.ndim == 1 and len(shape) == 2 else np.atleast_1d(array)
    if array.ndim != len(shape) or not np.isfinite(array).all():
        raise refusal
    if any(wanted not in (ANY_SIZE, size) for wanted, size in zip(shape, array.shape, strict=True)):
        raise refusal
    return array


def _named(matrices: Any, what: str) -> dict[str, Any]:
    if not isinstance(matrices, Mapping | list | tuple | np.ndarray) or not len(matrices):
        raise InputError(f"{what} must be a list of matrices, or a mapping from names to matrices.")
    pairs = matrices.items() if isinstance(matrices, Mapping) else enumerate(matrices)
    return {str(name): matrix for name, matrix in pairs}


def _norms(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.norm(matrices, axis=(1, 2)))


def _orthonormal_basis(x: Floats) -> Floats:
    lengths = np.linalg.norm(x, axis=0)
    is_used = lengths > 0
    return linalg.orth(x[:, is_used] / lengths[is_used], 1e-10) if is_used.any() else x[:, :0]


def _is_semidefinite(matrix: Floats) -> bool:
    """By whether a Cholesky factor exists, which is quicker than the eigenvalues."""
    diagonal = np.diag(matrix)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, max(np.abs(matrix).max(), 1e-300)))
    _, failure = linalg.lapack.dpotrf(matrix / np.outer(scale, scale) + 1e-8 * np.eye(len(matrix)))
    return bool(failure == 0)
