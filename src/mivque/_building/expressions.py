"""The expressions of a formula, which are data: columns, arithmetic and a fixed list of transforms.

They are interpreted from their syntax tree, and never passed to `eval`.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms
from numpy.polynomial import legendre as legendre_polynomials

from mivque._arrays import Floats, Indices
from mivque._errors import InputError, quoted, unknown_name
from mivque._io.columns import find_column, label_of, labels, numbers, parsed
from mivque._io.origin import place

LARGEST_BASIS = 50
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip


def legendre(x: Floats, order: float, low: float | None = None, high: float | None = None) -> Floats:
    """Normalised Legendre polynomials of orders 1 to `order`, with [low, high] mapped onto [-1, 1]."""
    low, high = x.min() if low is None else low, x.max() if high is None else high
    values = legendre_polynomials.legvander(2 * (x - low) / (high - low) - 1, int(order))
    return (values * np.sqrt(np.arange(int(order) + 1) + 0.5))[:, 1:]


def _spline(x: Floats, df: float, degree: float = 3) -> Floats:
    return np.column_stack(list(transforms.basis_spline(x, df=int(df), degree=int(degree)).values()))


def _standardised(x: Floats) -> Floats:
    return (x - x.mean()) / x.std(ddof=1)


ELEMENTWISE: dict[str, Callable[[Floats], Floats]] = {
    "I": np.positive, "log": np.log, "log2": np.log2, "log10": np.log10, "log1p": np.log1p, "exp": np.exp,
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "floor": np.floor,
    "center": lambda x: x - x.mean(), "scale": _standardised, "standardize": _standardised,
}  # fmt: skip
BASES: dict[str, Callable[..., Any]] = {
    "legendre": legendre,
    "poly": lambda x, degree=1: np.asarray(transforms.poly(x, degree=int(degree))),
    "bs": _spline,
}


@dataclass(frozen=True)
class Class:
    codes: Indices  # -1 where missing
    levels: pd.Index

    @property
    def known(self) -> Any:
        return self.codes >= 0


@dataclass(frozen=True)
class Covariate:
    values: Floats  # rows x columns, NaN where missing
    column: Any = None  # its name, if it is a column as it stands

    @property
    def known(self) -> Any:
        return ~np.isnan(self.values[:, 0])


def sorted_class(frame: pd.DataFrame, column: Any) -> Class:
    """Levels in the order of a Categorical, else by number, else by text."""
    codes, levels = labels(frame, column)
    dtype = frame[column].dtype
    if isinstance(dtype, pd.CategoricalDtype):
        place_of = {label_of(category): i for i, category in enumerate(dtype.categories)}
        order = np.argsort([place_of[level] for level in levels])
    else:
        order = np.argsort(levels.to_numpy())
        values, text = parsed(pd.Series(levels[order]))
        order = order if len(text) else order[np.argsort(values, kind="stable")]
    return Class(np.append(np.argsort(order), -1)[codes], levels[order])


class Evaluator:
    """Evaluates expressions on a frame, and keeps a list of the columns that they use."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.used: dict[Any, None] = {}
        self._names: dict[str, str] = {}

    def column(self, name: object) -> Any:
        column = find_column(self.frame.columns, self._names.get(str(name), name))
        self.used[column] = None
        return column

    def factor(self, text: str, is_column: bool) -> Class | Covariate:
        if is_column:
            return self._bare(self.column(text))
        tree = self._parse(text)
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            if len(tree.args) != 1 or tree.keywords:
                raise InputError(f"{text}: C takes one column. Its first level is the reference.")
            if isinstance(tree.args[0], ast.Name):
                return sorted_class(self.frame, self.column(tree.args[0].id))
            return sorted_class(pd.DataFrame({text: self._vector(tree.args[0])}), text)
        return Covariate(self._value(tree).reshape(len(self.frame), -1))

    def trait(self, text: str, is_column: bool) -> Floats:
        return numbers(self.frame, self.column(text)) if is_column else self._vector(self._parse(text))

    def _bare(self, column: Any) -> Class | Covariate:
        """Numbers are a covariate and text is a class; numbers with a stray cell of text are neither."""
        series = self.frame[column]
        if series.dtype.kind in "bMm" or isinstance(series.dtype, pd.CategoricalDtype):
            return sorted_class(self.frame, column)
        if series.dtype.kind not in "iuf":
            as_class = sorted_class(self.frame, column)
            values, text = parsed(pd.Series(as_class.levels.str.replace(",", ".")))
            share_of_text = np.isin(as_class.codes, text).sum() / max(as_class.known.sum(), 1)
            padded = not len(text) and (values == np.round(values)).all() and as_class.levels.str.match(r"0\d").any()
            if share_of_text > 0.2 or padded:
                return as_class
        remedy = f" If the column is a class, write C({column})."
        return Covariate(numbers(self.frame, column, remedy)[:, None], column)

    def _parse(self, text: str) -> ast.expr:
        def stand_in(match: re.Match[str]) -> str:
            name = f"_quoted_{len(self._names)}"
            self._names[name] = match.group(1)
            return name

        try:
            return ast.parse(re.sub(r"`([^`]*)`", stand_in, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{quoted(text)} is not an expression. Put an odd column name in `backticks`.") from None

    def _vector(self, node: ast.expr) -> Floats:
        values = self._value(node)
        if values.ndim != 1:
            raise InputError(f"{quoted(self._text(node))} has several columns, where one is needed.")
        return values

    def _text(self, node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+", lambda match: self._names.get(match.group(), ""), ast.unparse(node))

    def _value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Name(name):
                return numbers(self.frame, self.column(name))
            case ast.Attribute(ast.Name(), _) if self._text(node) in self.frame:  # a name such as birth.weight
                return numbers(self.frame, self.column(self._text(node)))
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return np.full(len(self.frame), float(number))
            case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                return self._apply(node, OPERATORS[type(operator)], [operand])
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return self._apply(node, OPERATORS[type(operator)], [left, right])
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as test], [ast.Constant(str(level))]):
                found = sorted_class(self.frame, self.column(name))
                if level not in found.levels:
                    raise unknown_name("level", level, found.levels, f" in {quoted(self._text(node))}")
                holds = OPERATORS[type(test)](found.codes, found.levels.get_loc(level))
                return np.where(found.known, holds, np.nan)
            case ast.Compare(left, [operator], [right]) if type(operator) in OPERATORS:
                return self._apply(node, OPERATORS[type(operator)], [left, right])
            case ast.Call():
                return self._call(node)
        raise InputError(
            f"A formula may not contain {quoted(self._text(node))}. It may use columns, numbers, arithmetic "
            f"and the transforms C, {', '.join([*ELEMENTWISE, *BASES])}."
        )

    def _call(self, node: ast.Call) -> Floats:
        name = ast.unparse(node.func).removeprefix("np.")
        if name not in ELEMENTWISE | BASES:
            raise unknown_name("transform", name, [*ELEMENTWISE, *BASES], " in a formula")
        if name in ELEMENTWISE and len(node.args) == 1 and not node.keywords:
            return self._apply(node, ELEMENTWISE[name], node.args)
        try:
            settings = [float(ast.literal_eval(argument)) for argument in node.args[1:]]
            named = {str(word.arg): float(ast.literal_eval(word.value)) for word in node.keywords}
            sizes = settings[: 2 if name == "bs" else 1] + [v for k, v in named.items() if k not in ("low", "high")]
            if all(1 <= size <= LARGEST_BASIS and size == int(size) for size in sizes):
                return self._apply(node, lambda x: BASES[name](x, *settings, **named), [node.args[0]])
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, OverflowError):
            pass
        raise InputError(
            f"{quoted(self._text(node))} has the wrong arguments. Write log(x), poly(x, 2), bs(x, df=5) or "
            f"legendre(x, 2), with a whole order from 1 to {LARGEST_BASIS}."
        )

    def _apply(self, node: ast.expr, function: Callable[..., Any], operands: list[ast.expr]) -> Floats:
        """Apply a function to the rows on which all its operands are known."""
        arguments = np.array([self._vector(operand) for operand in operands])
        known = ~np.isnan(arguments).any(axis=0)
        if not known.any():
            raise InputError(f"{quoted(self._text(node))} is missing on every row.")
        with np.errstate(all="ignore"):
            values = np.asarray(function(*arguments[:, known]), dtype=float)
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        if bad.any():
            row = np.flatnonzero(known)[np.argmax(bad)]
            raise InputError(
                f"{quoted(self._text(node))} has no finite value on {place(self.frame, row)}, where it is "
                f"applied to {arguments[0, row]:g}. Correct the value, or change the transform."
            )
        result = np.full((len(known), *values.shape[1:]), np.nan)
        result[known] = values
        return result
