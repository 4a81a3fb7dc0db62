"""Likely slips in the records."""

import re
from collections.abc import Iterator

import numpy as np

from mivque._arrays import Floats
from mivque._building.expressions import Covariate
from mivque._building.inputs import Inputs
from mivque._checks.check import Check
from mivque._design.design import Design
from mivque._errors import counted, quoted

CLASS_WORDS = (
    "herd|flock|farm|year|season|group|block|pen|site|batch|line|parity|lact|litter|sire|dam|mother|month|"
    "plot|rep|trial|treatment|breed|family|hys|cg|location|cohort|animal|id"
)


def _covariates(inputs: Inputs) -> dict[str, Floats]:
    """The columns that are fitted, as they stand, with a slope."""
    covariates = [factor for factor in inputs.factors.values() if isinstance(factor, Covariate)]
    return {str(own.column): own.values[:, 0] for own in covariates if own.column is not None}


def _codes_in(name: str, values: Floats, is_trait: bool) -> Iterator[str]:
    values = values[~np.isnan(values)]
    for extreme in {values.min(), values.max()} if len(values) else ():
        others = values[values != extreme]
        count = len(values) - len(others)
        is_code = re.fullmatch(r"-9+|99+", f"{extreme:.15g}") or (is_trait and extreme == 0 and count > 1)
        if not is_code or len(others) < 3 or others.min() == others.max():
            continue
        gap = np.abs(others - extreme).min()
        is_count = extreme == 0 and gap == 1
        if abs(others.mean() - extreme) > 3.5 * others.std() and gap > others.std() / 2 and not is_count:
            yield (
                f"Column {quoted(name)} has {extreme:g} on {counted(count, 'row')}, far from its other values "
                f"({others.min():g} to {others.max():g}). It was used as data. If it means missing, declare "
                f"it with missing={extreme:g}."
            )


def missing_codes(design: Design, inputs: Inputs) -> Iterator[str]:
    """A run of nines or a pile of zeros, far outside the other values, is likely a missing code."""
    for trait, values, rows in zip(design.traits, design.records.T, design.observed.T, strict=True):
        yield from _codes_in(trait, values[rows], is_trait=True)
    for name, values in _covariates(inputs).items():
        yield from _codes_in(name, values, is_trait=False)


def class_as_covariate(design: Design, inputs: Inputs) -> Iterator[str]:
    """Whole numbers under a name such as herd or year are likely a class."""
    for name, values in _covariates(inputs).items():
        distinct = np.unique(values[~np.isnan(values)])
        words = re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()
        named = re.search(rf"(?<![a-z])(?:{CLASS_WORDS})(?![a-z])|year|herd|lactation", words)
        if named and len(distinct) > 2 and (distinct == np.round(distinct)).all():
            yield (
                f"{quoted(name)} holds whole numbers and is fitted as a covariate, with one slope. For an effect "
                f"of each level write C({name}). If a slope is meant, I({name}) says so."
            )


CHECKS: list[Check] = [missing_codes, class_as_covariate]
