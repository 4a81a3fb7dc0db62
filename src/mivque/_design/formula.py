"""Formulas, parsed into traits and effects."""

import re
from typing import Any, NamedTuple

import formulaic

from mivque._errors import InputError, quoted

LONGEST_FORMULA = 20_000
HIGHEST_INTERACTION = 10


class Part(NamedTuple):
    text: str
    is_column: bool


Effect = tuple[Part, ...]  # the parts that it multiplies; none for the intercept


def _parsed(text: Any) -> Any:
    if not isinstance(text, str):
        raise InputError(f'A formula is text such as "weight ~ C(sex) + age", not {type(text).__name__}.')
    powers = [int(digits[:9]) for digits in re.findall(r"\+[^()]*\)\s*(?:\*\*|\^)\s*(\d+)", text)]
    crossings = max(chunk.replace("**", "").count("*") for chunk in re.sub(r"\([^()]*\)", "", text).split("+"))
    if len(text) > LONGEST_FORMULA or max([crossings + 1, *powers]) > HIGHEST_INTERACTION:
        raise InputError(
            f"The formula {quoted(text)} is past the limits of {LONGEST_FORMULA:,} characters and of "
            f"{HIGHEST_INTERACTION} effects crossed at once. Simplify it."
        )
    try:
        if "|" not in re.sub("`[^`]*`", "", text):
            return formulaic.Formula(text)
        reason = "random effects go in random=, as mivque.Random(column)"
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
