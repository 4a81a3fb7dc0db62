"""Operators in a formula that do something other than the arithmetic that they look like."""

from collections.abc import Iterator

from mivque._building.formula import Effect, Operation, arithmetic_trait, operations_in
from mivque._building.inputs import Inputs
from mivque._checks.check import Check
from mivque._checks.columns import covariates
from mivque._design.design import Design
from mivque._errors import quoted


def arithmetic_on_the_left(design: Design, inputs: Inputs) -> Iterator[str]:
    """`final - start ~ ...` is one trait, although `a + b ~ ...` is two."""
    for formula in design.formulas:
        if (trait := arithmetic_trait(formula)) is not None:
            yield (
                f"The left of the formula {quoted(formula)} was read as arithmetic, which gives the one trait "
                f"{trait.text}. Write it in that way to say so, or list several traits with +."
            )


def power_without_effect(design: Design, inputs: Inputs) -> Iterator[str]:
    """`x^2` and `x * x` cross x with itself, which gives x."""
    for formula, (symbol, left, right) in _operations(design, inputs):
        is_power = symbol in ("^", "**") or (symbol in "*:" and left == right)
        if is_power and len(left) == 1 and left[0]:
            name = _written(left[0])
            yield (
                f"In the formula {quoted(formula)}, {symbol} crosses {name} with itself, which gives just {name}: no "
                f"power of it is fitted. For a square write I({name} ** 2), or poly({name}, 2) for the whole curve."
            )


def subtraction_without_effect(design: Design, inputs: Inputs) -> Iterator[str]:
    """`a - b` removes the effect b, and does nothing if there is none."""
    for formula, (symbol, left, right) in _operations(design, inputs):
        present = set(map(frozenset, left))
        if symbol == "-" and all(effect and frozenset(effect) not in present for effect in right):
            names = " + ".join(map(_written, right))
            yield (
                f"In the formula {quoted(formula)}, the minus removes {names}, which is not among the effects before "
                "it, so it does nothing. For a difference write I(a - b), and put a name that has a hyphen in "
                "`backticks`."
            )


def ratio_read_as_nesting(design: Design, inputs: Inputs) -> Iterator[str]:
    """`a / b` is a + a:b, which is seldom meant of two covariates."""
    slopes = {(part,) for part in covariates(inputs)}
    for formula, (symbol, left, right) in _operations(design, inputs):
        if symbol == "/" and {*left, *right} <= slopes:
            outer, inner = _written(left[0]), _written(right[0])
            yield (
                f"In the formula {quoted(formula)}, / nests and does not divide: it fits {outer} and the product "
                f"{outer}:{inner}. For a ratio write I({outer} / {inner}), and for classes C({outer}) / C({inner})."
            )


def _operations(design: Design, inputs: Inputs) -> Iterator[tuple[str, Operation]]:
    slopes = [term.slopes for term in inputs.random if term.slopes is not None]
    for formula in dict.fromkeys([*design.formulas, *slopes]):
        for operation in operations_in(formula):
            yield formula, operation


def _written(effect: Effect) -> str:
    return ":".join(part.text for part in effect)


CHECKS: list[Check] = [arithmetic_on_the_left, power_without_effect, subtraction_without_effect, ratio_read_as_nesting]
