"""A user's linear functions K'b + M'u, read into coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._errors import InputError, listed, quoted, unknown_name
from mivque._io.columns import label_of
from mivque._prediction.effects import Effects

KEYS = "A key is (trait, effect) or (term, level, trait); with one trait, effect or (term, level)."


@dataclass(frozen=True)
class Functions:
    names: pd.Index
    fixed: Floats  # K: the user's fixed effects x functions
    random: dict[int, Floats]  # M for each term that occurs: (labels x traits) x functions

    def fixed_part(self, effects: Effects) -> Floats:
        """K on the unknowns of the equations."""
        return np.ascontiguousarray(effects.fixed_rows.T @ self.fixed)

    def random_part(self, effects: Effects) -> Floats:
        result = np.zeros((effects.design.starts[-1], len(self.names)))
        for s, coefficients in self.random.items():
            result += effects.random_rows(s).T @ coefficients
        return result


def read_functions(effects: Effects, functions: Any) -> Functions:
    """One function is a mapping from keys to coefficients. Several are a list of them, or a mapping by name.

    The name of a fixed effect stands for all its coefficients.
    """
    if isinstance(functions, str) or (isinstance(functions, tuple) and all(isinstance(f, str) for f in functions)):
        functions = _coefficients_of(effects, functions)
    if isinstance(functions, Mapping) and not all(isinstance(value, Mapping) for value in functions.values()):
        functions = [functions]
    named = dict(enumerate(functions)) if isinstance(functions, list | tuple) else functions
    if not isinstance(named, Mapping) or not named or not all(isinstance(f, Mapping) for f in named.values()):
        raise InputError(f"A function maps keys to coefficients; give one, or a list or mapping of them. {KEYS}")
    design = effects.design
    rows = {label: i for i, label in enumerate(effects.fixed_labels)}
    result = Functions(pd.Index(list(named)), np.zeros((len(rows), len(named))), {})
    for j, function in enumerate(named.values()):
        for key, coefficient in function.items():
            if not isinstance(coefficient, Real) or not np.isfinite(float(coefficient)):
                raise InputError(f"The coefficient of {key!r} is {coefficient!r}, where a number is needed.")
            parts = key if isinstance(key, tuple) else (design.traits[0], key)
            if len(parts) == 2 and parts[0] in design.traits and (isinstance(key, tuple) or len(design.traits) == 1):
                if parts not in rows:
                    known = [effect for trait, effect in rows if trait == parts[0]]
                    raise unknown_name("fixed effect", parts[1], known, " (a reference level has none)")
                result.fixed[rows[parts], j] += coefficient
            else:
                s, row = _random_row(effects, key)
                size = len(design.terms[s].kinship.labels) * design.terms[s].width
                result.random.setdefault(s, np.zeros((size, len(named))))[row, j] += coefficient
    for s, coefficients in result.random.items():
        shares = design.terms[s].kinship.group_shares
        if shares is not None:
            on_groups = (shares.T @ coefficients.reshape(len(shares), -1)).reshape(-1, len(named))
            result.fixed[:] += effects.group_rows(s).T @ on_groups
    estimable = effects.is_estimable(result.fixed_part(effects))
    if not estimable.all():
        raise InputError(
            f"The function {listed(result.names[~estimable])} is not estimable: its value depends on effects "
            "that are aliased or have no records. Use a contrast between levels that the records connect."
        )
    return result


def _coefficients_of(effects: Effects, name: str | tuple[str, ...]) -> dict[str, Any]:
    """Each coefficient of an effect of the formula, on all traits or, for (trait, effect), on one."""
    design, (*traits, effect) = effects.design, [name] if isinstance(name, str) else name or [""]
    for trait in set(traits) - set(design.traits):
        raise unknown_name("trait", trait, design.traits)
    owners = [design.fixed[b].effect_of[j] for b, _, columns in effects.fixed_effects for j in columns]
    keys = {key: own for key, own in zip(effects.fixed_labels, owners, strict=True) if not traits or key[0] in traits}
    if effect not in keys.values():
        raise unknown_name("fixed effect", effect, keys.values())
    return {": ".join(key): {key: 1} for key, own in keys.items() if own == effect}


def _random_row(effects: Effects, key: Any) -> tuple[int, int]:
    terms = effects.design.terms
    names = [term.name for term in terms]
    if not isinstance(key, tuple) or len(key) not in (2, 3) or key[0] not in names:
        raise InputError(f"The key {key!r} names no trait or term of the model. {KEYS}")
    term = terms[names.index(key[0])]
    if len(key) == 2 and term.width > 1:
        raise InputError(f"The key {key!r} needs one of {listed(term.labels, 20)} as its third part.")
    level, label = label_of(key[1]), key[2] if len(key) == 3 else term.labels[0]
    if level not in term.kinship.labels:
        raise InputError(f"The term {quoted(term.name)} has no level {quoted(level)}.")
    if label not in term.labels:
        raise unknown_name("trait", label, term.labels, f" in the term {quoted(term.name)}")
    return names.index(term.name), int(
        term.kinship.labels.get_indexer(pd.Index([level]))[0]
    ) * term.width + term.labels.index(label)
