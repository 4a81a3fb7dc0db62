"""Formulas, parsed into traits and effects.

Formulaic expands the operators. It is shown a stand-in for each column or expression, so that their
spelling need not be Python's.
"""

import ast
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Term, Token

from mivque._building.hints import hint_for_formula
from mivque._building.syntax import parse_expression
from mivque._errors import InputError, quoted

LONGEST_FORMULA = 20_000
MOST_EFFECTS = 5000
MOST_OPERATIONS_SHOWN = 50
EXAMPLE = '"weight ~ C(sex) + age"'
STAND_IN = re.compile(r"part\d+")


class Part(NamedTuple):
    """A column's name, or an expression such as log(age)."""

    text: str
    is_column: bool


Effect = tuple[Part, ...]  # the parts that it multiplies; none for the intercept


class Operation(NamedTuple):
    """An operator among the effects, with the effects on each side. A power has none on its right."""

    symbol: str
    left: tuple[Effect, ...]
    right: tuple[Effect, ...]


def parse_model(text: str) -> tuple[list[Part], tuple[Effect, ...]]:
    """The traits on the left, and the fixed effects on the right."""
    left, right = _sides(text)
    if not left:
        raise _needs_traits(text)
    effects = _Side(right, text).effects()
    if (trait := arithmetic_trait(text)) is not None:
        return [trait], effects
    return _listed_traits(left, text), effects


def parse_effects(text: str) -> tuple[Effect, ...]:
    """The effects of a formula that has no left side."""
    left, right = _sides(text)
    if left:
        raise InputError(f'Slopes have no left side: write "legendre(dim, 2)", not {quoted(text)}.')
    return _Side(right, text).effects()


def arithmetic_trait(text: str) -> Part | None:
    """The one trait of a left side such as `final - start`, which can only be arithmetic."""
    left, _ = _sides(text)
    operators = {token.token for token in left if token.kind is Token.Kind.OPERATOR}
    if operators <= {"+"} or not operators <= {"+", "-", "*", "/", "**", "^", "*-", "/-"}:
        return None
    tree = parse_expression(" ".join(map(_as_expression, left)))
    if _has_outer_plus(left):
        raise InputError(
            f"The left of the formula {quoted(text)} may be one trait or several, since + lists traits. Put "
            f"the arithmetic of each trait inside I(...); as one trait it is I({ast.unparse(tree)})."
        )
    return Part(f"I({ast.unparse(tree)})", is_column=False)


def operations_in(text: str) -> list[Operation]:
    """The operators on the right of a valid formula that may have been meant as arithmetic."""
    _, right = _sides(text)
    return list(itertools.islice(_Side(right, text).operations(), MOST_OPERATIONS_SHOWN))


class _Side:
    """The tokens on one side of a formula, written out with stand-ins."""

    def __init__(self, tokens: list[Token], formula: str) -> None:
        self.formula = formula
        self.stand_ins: dict[Part, str] = {}
        self.text = " ".join(map(self._written, tokens))
        self.parts = {stand_in: part for part, stand_in in self.stand_ins.items()}

    def effects(self) -> tuple[Effect, ...]:
        try:
            if _expansion(DefaultFormulaParser().get_ast(self.text)) > MOST_EFFECTS:
                raise ValueError(f"it is past the limit of {MOST_EFFECTS:,} effects")
            terms = formulaic.Formula(self.text)
        except Exception as error:  # the parser raises many kinds
            raise _unreadable(self.formula, self._restored(_first_sentence(error))) from None
        return self._as_effects(terms)

    def operations(self) -> Iterator[Operation]:
        for node in _nodes(DefaultFormulaParser().get_ast(self.text)):
            if not isinstance(node, ASTNode) or len(node.args) != 2:
                continue
            symbol = node.operator.symbol
            left, right = node.args
            if symbol in ("^", "**"):
                yield Operation(symbol, self._as_effects(left.to_terms()), ())
            elif symbol == "-" or (symbol in "*:/" and isinstance(left, Token) and isinstance(right, Token)):
                yield Operation(symbol, self._as_effects(left.to_terms()), self._as_effects(right.to_terms()))

    def _written(self, token: Token) -> str:
        if token.kind is Token.Kind.OPERATOR and token.token == "in":
            return "%in%"
        if token.kind is Token.Kind.NAME:
            part = Part(token.token, is_column=True)
        elif token.kind is Token.Kind.PYTHON:
            part = Part(_normalised(token.token, self.formula), is_column=False)
        else:
            return str(token.token)
        return self.stand_ins.setdefault(part, f"part{len(self.stand_ins)}")

    def _restored(self, text: str) -> str:
        return STAND_IN.sub(lambda name: self.parts[name[0]].text if name[0] in self.parts else name[0], text)

    def _as_effects(self, terms: Iterable[Term]) -> tuple[Effect, ...]:
        effects = []
        for term in terms:
            names = [factor.expr for factor in term.factors if factor.expr != "1"]
            if not all(name in self.parts for name in names):
                raise InputError(
                    f"The effect {quoted(self._restored(str(term)))} holds a bare number. Put arithmetic inside I(...)."
                )
            effects.append(tuple(self.parts[name] for name in names))
        return tuple(effects)


def _sides(text: object) -> tuple[list[Token], list[Token]]:
    """The tokens before the ~, if there is one, and those after it."""
    if not isinstance(text, str):
        raise InputError(f"A formula is text such as {EXAMPLE}, not {type(text).__name__}.")
    if len(text) > LONGEST_FORMULA:
        raise _unreadable(text, f"it is past the limit of {LONGEST_FORMULA:,} characters")
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", lambda quotation: "_" * len(quotation[0]), text)
    if "|" in bare or bare.count("~") > 1:
        raise _unreadable(text, "it has more than one ~")
    tilde = bare.find("~")
    try:
        return list(tokenize(text[: max(tilde, 0)])), list(tokenize(text[tilde + 1 :]))
    except Exception as error:  # the tokenizer raises several kinds
        raise _unreadable(text, _first_sentence(error)) from None


def _listed_traits(left: list[Token], formula: str) -> list[Part]:
    effects = _Side(left, formula).effects()
    has_numbers = any(token.kind is Token.Kind.VALUE for token in left)
    is_list = all(token.token == "+" for token in left if token.kind is Token.Kind.OPERATOR)
    if has_numbers or not is_list:
        raise _needs_traits(formula)
    return [effect[0] for effect in effects if effect]


def _has_outer_plus(tokens: list[Token]) -> bool:
    depth = 0
    for token in tokens:
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        elif token.kind is Token.Kind.OPERATOR and token.token == "+" and depth == 0:
            return True
    return False


def _as_expression(token: Token) -> str:
    if token.kind is Token.Kind.PYTHON:
        return f"({token.token})"
    if token.kind is Token.Kind.NAME and not re.fullmatch(r"[^\W\d][\w.]*", token.token):
        return f"`{token.token}`"
    return str(token.token)


def _normalised(expression: str, formula: str) -> str:
    """With Python's spacing, so that one expression has one name."""
    try:
        return ast.unparse(parse_expression(expression))
    except (InputError, RecursionError):
        reason = f"{quoted(expression)} is not an expression; put an odd column name in `backticks`"
        raise _unreadable(formula, reason) from None


def _nodes(root: ASTNode | Token | None) -> list[ASTNode | Token]:
    """Every node of a tree, each before its operands."""
    nodes = [] if root is None else [root]
    for node in nodes:
        if isinstance(node, ASTNode):
            nodes += node.args
    return nodes


def _expansion(root: ASTNode | Token | None) -> int:
    """The most effects that the parser would form on the way, counted without forming them."""
    too_many = MOST_EFFECTS + 1
    sizes: dict[int, int] = {}
    for node in reversed(_nodes(root)):
        if not isinstance(node, ASTNode):
            sizes[id(node)] = 1
            continue
        operands = [sizes[id(operand)] for operand in node.args]
        match node.operator.symbol, operands:
            case ":", [left, right]:
                size = left * right
            case "*", [left, right]:
                size = left + right + left * right
            case "**" | "^", [base, _]:
                exponent = str(list(node.args)[1])
                power = int(exponent) if exponent.isdecimal() else 1
                size = max(base ** min(power, 20), min(power, too_many))
            case _:
                size = sum(operands) or 1
        sizes[id(node)] = min(size, too_many)
    return max(sizes.values(), default=0)


def _first_sentence(error: Exception) -> str:
    first_line = (str(error).splitlines() or [type(error).__name__])[0]
    if first_line.startswith(("Numeric literals", "Term already seen")):
        return "it has a bare number; put arithmetic inside I(...)"
    return first_line.split(". ")[0].rstrip(".")


def _unreadable(formula: str, reason: str) -> InputError:
    reason = hint_for_formula(formula[:LONGEST_FORMULA]) or reason
    return InputError(f"Cannot read the formula {quoted(formula)}: {reason}. An example is {EXAMPLE}.")


def _needs_traits(formula: str) -> InputError:
    if hint_for_formula(formula):
        return _unreadable(formula, "it has no traits")
    return InputError(
        f'The formula {quoted(formula)} needs its traits on the left, as in "a + b ~ C(sex)". '
        "Put arithmetic inside I(...)."
    )
