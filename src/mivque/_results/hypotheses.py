"""What a Wald or F test is asked to test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mivque._arrays import Flags, Floats, compressed
from mivque._design.fixed import Fixed
from mivque._errors import InputError, listed, quoted, warn
from mivque._prediction.effects import Effects
from mivque._results.functions import NamedEffect, named_effect, read_functions
from mivque._sparse.least_squares import LeastSquares


@dataclass(frozen=True, kw_only=True, eq=False)
class Hypothesis:
    """Functions equal their values. The last `assumed` of them are taken to hold, and the rest are tested."""

    names: list[str]
    coefficients: Floats  # unknowns of the equations x functions
    values: Floats
    assumed: int = 0


def read_hypothesis(effects: Effects, functions: Any, values: Any) -> Hypothesis:
    """The coefficients of an effect inside an interaction hold only at the other factor's reference level.

    So such an effect is tested with the interactions taken as absent, which is the type II test.
    """
    effect = named_effect(effects.design, functions)
    interactions = [] if effect is None else _interactions_of(effects, effect)
    if effect is not None and interactions:
        if _are_zero(values) and not _needs_origin(effects, effect):
            return _without_interactions(effects, effect)
        warn(
            f"{quoted(effect.name)} is part of {listed(interactions)}. The test is of its coefficients, which hold "
            "only at the other factors' first levels, and where their covariates are zero."
        )
    wanted = read_functions(effects, functions)
    return Hypothesis(
        names=list(wanted.names), coefficients=wanted.coefficients, values=_one_each(values, len(wanted.names))
    )


def _one_each(values: Any, count: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, float), count)
    except (TypeError, ValueError):
        raise InputError(f"values= needs one number, or one for each of the {count} functions.") from None


def _are_zero(values: Any) -> bool:
    try:
        return not np.asarray(values, float).any()
    except (TypeError, ValueError):
        return False


def _parts(effect: str) -> frozenset[str]:
    return frozenset(effect.split(":"))


def _containing(block: Fixed, effect: str) -> list[str]:
    """The block's interactions that contain an effect."""
    return [other for other in dict.fromkeys(block.effect_of) if _parts(effect) < _parts(other)]


def _places(effects: Effects, effect: NamedEffect) -> list[tuple[int, int]]:
    """Each trait that is asked for and has the effect: its block, and its place there."""
    places = []
    for number, block in enumerate(effects.design.fixed):
        if effect.name in block.effect_of:
            places += [(number, own) for own, trait in enumerate(block.traits) if trait in effect.traits]
    return places


def _blocks(effects: Effects, effect: NamedEffect) -> list[Fixed]:
    return [effects.design.fixed[number] for number in dict(_places(effects, effect))]


def _interactions_of(effects: Effects, effect: NamedEffect) -> list[str]:
    return sorted({name for block in _blocks(effects, effect) for name in _containing(block, effect.name)})


def _needs_origin(effects: Effects, effect: NamedEffect) -> bool:
    """Whether leaving out the interactions would leave out a covariate altogether, as in sex + sex:age."""
    for block in _blocks(effects, effect):
        has_slope = dict(zip(block.effect_of, block.is_covariate, strict=True))
        in_model = set(map(_parts, has_slope))
        for interaction in _containing(block, effect.name):
            remainder = _parts(interaction) - _parts(effect.name)
            if has_slope[interaction] and not has_slope[effect.name] and remainder not in in_model:
                return True
    return False


def _without_interactions(effects: Effects, effect: NamedEffect) -> Hypothesis:
    design = effects.design
    tested: list[int] = []
    assumed: list[int] = []
    for number, own in _places(effects, effect):
        block = design.fixed[number]
        is_effect = np.isin(block.effect_of, [effect.name])
        is_interaction = np.isin(block.effect_of, _containing(block, effect.name))
        if _hides_columns(block, own, is_interaction) or _hides_columns(block, own, is_interaction | is_effect):
            raise InputError(
                f"The effect {quoted(effect.name)} is not estimable apart from the other fixed effects. Use a "
                "contrast between levels that the records connect."
            )
        unknowns = design.starts[number] + np.arange(block.size) * block.width + own
        tested += unknowns[is_effect & block.alive[:, own]].tolist()
        assumed += unknowns[is_interaction & block.alive[:, own]].tolist()
    count = len(tested) + len(assumed)
    coefficients = np.zeros((design.starts[-1], count))
    coefficients[tested + assumed, np.arange(count)] = 1
    return Hypothesis(
        names=[effect.name] * count, coefficients=coefficients, values=np.zeros(count), assumed=len(assumed)
    )


def _hides_columns(block: Fixed, own: int, removed: Flags) -> bool:
    """Whether some column that was left out as aliased would come back, were these removed."""
    if not (block.left_out(own) & ~removed).any():
        return False
    remaining = compressed(block.trait_matrix(own)[:, np.flatnonzero(~removed)])
    return bool(LeastSquares(remaining).factor.alive.sum() > block.alive[~removed, own].sum())
