"""Formulas, parsed into traits and effects."""

import re
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser

from mivque._errors import InputError, quoted

LONGEST_FORMULA = 20_000
MOST_EFFECTS = 5000


class Part(NamedTuple):
    text: str
    is_column: bool


Effect = tuple[Part, ...]  # the parts that it multiplies; none for the intercept


def _expansion(root: Any) -> float:
    """The most effects that the parser would form on the way, counted without forming them."""
    nodes, sizes = [root], dict[int, float]()
    for node in nodes:
        nodes += getattr(node, "args", [])
    for node in reversed(nodes):
        parts = [sizes[id(part)] for part in getattr(node, "args", [])]
        match getattr(getattr(node, "operator", None), "symbol", None), parts:
            case ":", [a, b]:
                size = a * b
            case "*", [a, b]:
                size = a + b + a * b
            case "**" | "^", [a, _]:
                power = int(str(node.args[1])) if str(node.args[1]).isdecimal() else 1
                size = max(a ** min(power, 20), min(power, MOST_EFFECTS + 1))
            case _:
                size = sum(parts) or 1
        sizes[id(node)] = min(size, MOST_EFFECTS + 1)
    return max(sizes.values())


def _parsed(text: Any) -> Any:
    if not isinstance(text, str):
        raise InputError(f'A formula is text such as "weight ~ C(sex) + age", not {type(text).__name__}.')
    try:
        if "|" in re.sub("`[^`]*`", "", text):
            reason = "random effects go in random=, as mivque.Random(column)"
        elif len(text) > LONGEST_FORMULA or _expansion(DefaultFormulaParser().get_ast(text)) > MOST_EFFECTS:
            reason = f"it is past the limit of {LONGEST_FORMULA:,} characters or {MOST_EFFECTS:,} effects"
        else:
            return formulaic.Formula(text)
    except Exception as error:  # the parser raises many kinds, Python's own syntax errors among them
        reason = (str(error).splitlines() or [type(error).__name__])[0].split(". ")[0].rstrip(".")
    raise InputError(f'Cannot read the formula {quoted(text)}: {reason}. An example is "weight ~ C(sex) + age".')


def _effects(terms: Any) -> tuple[Effect, ...]:
    effects = []
    for term in terms:
        numbers = [factor.expr for factor in term.factors if factor.eval_method.name == "LITERAL"]
        if set(numbers) - {"1"}:
            raise InputError(f"The effect {quoted(term)} holds a bare number. Put arithmetic inside I(...).")
        factors = [factor for factor in term.factors if factor.expr not in numbers]
        effects.append(tuple(Part(factor.expr, factor.eval_method.name == "LOOKUP") for factor in factors))
    return tuple(effects)


def parse_model(text: str) -> tuple[list[Part], tuple[Effect, ...]]:
    """The traits on the left, and the fixed effects on the right."""
    formula = _parsed(text)
    traits = _effects(formula.lhs) if hasattr(formula, "lhs") else ()
    if not traits or any(len(trait) != 1 for trait in traits):
        raise InputError(f'The formula {quoted(text)} needs its traits on the left, as in "a + b ~ C(sex)".')
    return [trait[0] for trait in traits], _effects(formula.rhs)


def parse_effects(text: str) -> tuple[Effect, ...]:
    formula = _parsed(text)
    if hasattr(formula, "lhs"):
        raise InputError(f'Slopes have no left side: write "legendre(dim, 2)", not {quoted(text)}.')
    return _effects(formula)
