"""A model whose means are known, so that it has no fixed effects to estimate."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._errors import InputError, listed


def with_known_means(design: Design, means: Any) -> Design:
    """`means` is a number, or gives for each trait a number or a Series over the records' index."""
    if any(term.kinship.groups for term in design.terms):
        raise InputError("With means= there are no unknown-parent groups to estimate. Add them to the means instead.")
    try:
        by_trait = _by_trait(means, design.traits)
        values = np.column_stack([_on_records(by_trait[trait], design.index) for trait in design.traits])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise _unusable(design.traits) from None
    if not np.isfinite(values[design.observed]).all():
        raise _unusable(design.traits)
    return dataclasses.replace(design, fixed=[], means=np.where(design.observed, values, 0))


def _by_trait(means: Any, traits: list[str]) -> Any:
    """The user's means in a form that a trait's name looks up."""
    if isinstance(means, pd.Series) and len(traits) == 1 and traits[0] not in means.index:
        return {traits[0]: means}
    if isinstance(means, Mapping | pd.DataFrame | pd.Series):
        return means
    return dict(zip(traits, np.broadcast_to(means, len(traits)), strict=True))


def _on_records(mean: Any, index: pd.Index) -> Floats:
    """One trait's number or Series, as a value for each record."""
    values = mean if np.ndim(mean) == 0 else mean.loc[index]
    return np.broadcast_to(np.asarray(values, float), len(index))


def _unusable(traits: list[str]) -> InputError:
    return InputError(f"means= needs, for each of {listed(traits, 20)}, a number or a Series with the records' index.")
