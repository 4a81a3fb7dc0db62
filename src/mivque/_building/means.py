"""A model whose means are known, so that it has no fixed effects to estimate."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mivque._design.design import Design
from mivque._errors import InputError, listed


def with_known_means(design: Design, means: Any) -> Design:
    """`means` is a number, or gives for each trait a number or a Series over the records' index."""
    if any(term.kinship.groups for term in design.terms):
        raise InputError("With means= there are no unknown-parent groups to estimate. Add them to the means instead.")
    try:
        if isinstance(means, pd.Series) and len(design.traits) == 1 and design.traits[0] not in means.index:
            means = {design.traits[0]: means}
        if not isinstance(means, Mapping | pd.DataFrame | pd.Series):
            means = dict(zip(design.traits, np.broadcast_to(means, len(design.traits)), strict=True))
        columns = [
            means[trait] if np.ndim(means[trait]) == 0 else means[trait].loc[design.index] for trait in design.traits
        ]
        values = np.column_stack([np.broadcast_to(np.asarray(own, float), len(design.index)) for own in columns])
    except (AttributeError, KeyError, TypeError, ValueError):
        values = np.full(design.records.shape, np.nan)
    if not np.isfinite(values[design.observed]).all():
        raise InputError(
            f"means= needs, for each of {listed(design.traits, 20)}, a number or a Series with the records' index."
        )
    return dataclasses.replace(design, fixed=[], means=np.where(design.observed, values, 0))
