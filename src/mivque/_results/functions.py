"""A user's linear functions K'b + M'u, read into coefficients."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._errors import InputError, listed, quoted, unknown_name
from mivque._io.columns import label_of
from mivque._prediction.effects import Effects

KEYS = "A key is (trait, effect) or (term, level, trait); with one trait, effect or (term, level)."

ByFunction: TypeAlias = Mapping[Hashable, Mapping[Any, Any]]  # a function's name, then its keys and coefficients


@dataclass(frozen=True, kw_only=True, eq=False)
class Functions:
    """K and M, each as unknowns of the equations x functions."""

    names: pd.Index
    fixed: Floats
    random: Floats

    @property
    def coefficients(self) -> Floats:
        return self.fixed + self.random


class NamedEffect(NamedTuple):
    """An effect of the formula, such as "C(herd)", on some traits."""

    name: str
    traits: list[int]


def read_functions(effects: Effects, functions: Any) -> Functions:
    """They are written as `Evaluation.estimate` describes."""
    by_name = _by_name(effects, functions)
    names = pd.Index(list(by_name))
    on_fixed, on_terms = _gather(effects, by_name)
    random = np.zeros((effects.design.starts[-1], len(names)))
    for s, on_levels in on_terms.items():
        random += effects.random_rows(s).T @ on_levels
        shares = effects.design.terms[s].kinship.group_shares
        if shares is not None:  # a breeding value is u + Q g
            on_groups = shares.totals(on_levels.reshape(shares.label_count, -1))
            on_fixed += effects.group_rows(s).T @ on_groups.reshape(-1, len(names))
    fixed = np.ascontiguousarray(effects.fixed_rows.T @ on_fixed)
    is_estimable = effects.is_estimable(fixed)
    if not is_estimable.all():
        raise InputError(
            f"The function {listed(names[~is_estimable])} is not estimable: its value depends on effects "
            "that are aliased or have no records. Use a contrast between levels that the records connect."
        )
    return Functions(names=names, fixed=fixed, random=random)


def named_effect(design: Design, functions: Any) -> NamedEffect | None:
    """None unless the functions are given as an effect's name, or as (trait, name)."""
    words = (functions,) if isinstance(functions, str) else functions
    if not isinstance(words, tuple) or not words or not all(isinstance(word, str) for word in words):
        return None
    *traits, name = words
    for trait in traits:
        if trait not in design.traits:
            raise unknown_name("trait", trait, design.traits)
    return NamedEffect(name, [design.traits.index(trait) for trait in traits or design.traits])


def _by_name(effects: Effects, functions: Any) -> ByFunction:
    if (effect := named_effect(effects.design, functions)) is not None:
        return _each_coefficient(effects, effect)
    if isinstance(functions, Mapping) and not _holds_functions(functions):
        functions = [functions]
    by_name = dict(enumerate(functions)) if isinstance(functions, list | tuple) else functions
    if not isinstance(by_name, Mapping) or not by_name or not _holds_functions(by_name):
        raise InputError(f"A function maps keys to coefficients; give one, or a list or mapping of them. {KEYS}")
    return by_name


def _holds_functions(mapping: Mapping[Any, Any]) -> bool:
    return all(isinstance(value, Mapping) for value in mapping.values())


def _each_coefficient(effects: Effects, effect: NamedEffect) -> ByFunction:
    design = effects.design
    traits = {design.traits[trait] for trait in effect.traits}
    owners = [design.fixed[block].effect_of[j] for block, _, columns in effects.fixed_effects for j in columns]
    owner_of = {key: owner for key, owner in zip(effects.fixed_labels, owners, strict=True) if key[0] in traits}
    if effect.name not in owner_of.values():
        raise unknown_name("fixed effect", effect.name, owner_of.values())
    return {": ".join(key): {key: 1} for key, owner in owner_of.items() if owner == effect.name}


def _gather(effects: Effects, by_name: ByFunction) -> tuple[Floats, dict[int, Floats]]:
    """The coefficients on the user's fixed effects, and on the effects of each term that occurs."""
    design = effects.design
    fixed_rows = {label: row for row, label in enumerate(effects.fixed_labels)}
    on_fixed = np.zeros((len(fixed_rows), len(by_name)))
    on_terms: dict[int, Floats] = {}
    for column, function in enumerate(by_name.values()):
        for key, coefficient in function.items():
            if not isinstance(coefficient, Real) or not np.isfinite(float(coefficient)):
                raise InputError(f"The coefficient of {key!r} is {coefficient!r}, where a number is needed.")
            if (row := _fixed_row(design, fixed_rows, key)) is not None:
                on_fixed[row, column] += coefficient
                continue
            s, row = _random_row(design, key)
            if s not in on_terms:
                on_terms[s] = np.zeros((len(design.terms[s].kinship.labels) * design.terms[s].width, len(by_name)))
            on_terms[s][row, column] += coefficient
    return on_fixed, on_terms


def _fixed_row(design: Design, rows: dict[tuple[str, str], int], key: Any) -> int | None:
    """None if the key is not that of a fixed effect."""
    if not isinstance(key, tuple) and len(design.traits) == 1:
        key = (design.traits[0], key)
    if not isinstance(key, tuple) or len(key) != 2 or key[0] not in design.traits:
        return None
    if key not in rows:
        of_trait = [effect for trait, effect in rows if trait == key[0]]
        raise unknown_name("fixed effect", key[1], of_trait, " (a reference level has none)")
    return rows[key]


def _random_row(design: Design, key: Any) -> tuple[int, int]:
    """The term, and the place among its effects, which are by level and then by trait."""
    names = [term.name for term in design.terms]
    if not isinstance(key, tuple) or len(key) not in (2, 3) or key[0] not in names:
        raise InputError(f"The key {key!r} names no trait or term of the model. {KEYS}")
    s = names.index(key[0])
    term = design.terms[s]
    if len(key) == 2 and term.width > 1:
        raise InputError(f"The key {key!r} needs one of {listed(term.labels, 20)} as its third part.")
    level = label_of(key[1])
    position = int(term.kinship.labels.get_indexer(pd.Index([level]))[0])
    if not 0 <= position < term.level_count:
        raise InputError(f"The term {quoted(term.name)} has no level {quoted(level)}.")
    trait = key[2] if len(key) == 3 else term.labels[0]
    if trait not in term.labels:
        raise unknown_name("trait", trait, term.labels, f" in the term {quoted(term.name)}")
    return s, position * term.width + term.labels.index(trait)
