"""The operators and functions that a formula may apply to its columns.

Some depend on the data, as centring does on the mean. They take their constants from `fitted`, the values that
the model was built on, so that they can also be applied to new ones.
"""

import ast
from collections.abc import Callable

import numpy as np
from formulaic.transforms import basis_spline, poly
from numpy.polynomial.legendre import legvander

from mivque._arrays import Floats


def _centred(x: Floats, fitted: Floats, /) -> Floats:
    return x - fitted.mean()


def _standardised(x: Floats, fitted: Floats, /) -> Floats:
    return (x - fitted.mean()) / fitted.std(ddof=1)


def _legendre(
    x: Floats, fitted: Floats, /, order: float, low: float | None = None, high: float | None = None
) -> Floats:
    """Normalised Legendre polynomials of orders 1 to `order`, with [low, high] mapped onto [-1, 1]."""
    low = fitted.min() if low is None else low
    high = fitted.max() if high is None else high
    polynomials = legvander(2 * (x - low) / (high - low) - 1, int(order))
    normalised = polynomials * np.sqrt(np.arange(int(order) + 1) + 0.5)
    return normalised[:, 1:]


def _orthogonal_polynomials(x: Floats, fitted: Floats, /, degree: float = 1) -> Floats:
    constants: dict[str, object] = {}
    basis = poly(fitted, degree=int(degree), _state=constants)
    if len(x) > len(fitted):
        basis = poly(x, degree=int(degree), _state=constants)
    return np.asarray(basis)


def _spline(x: Floats, fitted: Floats, /, df: float, degree: float = 3) -> Floats:
    knots: dict[str, object] = {}
    basis = basis_spline(fitted, df=int(df), degree=int(degree), _state=knots)
    if len(x) > len(fitted):
        basis = basis_spline(x, df=int(df), degree=int(degree), _state=knots)
    return np.column_stack(list(basis.values()))


OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
ELEMENTWISE: dict[str, np.ufunc] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "floor": np.floor,
}
SCALINGS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "center": _centred,
    "scale": _standardised,
    "standardize": _standardised,
}
BASES: dict[str, Callable[..., Floats]] = {"legendre": _legendre, "poly": _orthogonal_polynomials, "bs": _spline}
TRANSFORMS = [*ELEMENTWISE, *SCALINGS, *BASES]
