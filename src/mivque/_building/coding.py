"""The columns of fixed effects. A class has a column for each combination of levels that occurs."""

import functools
import math

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, incidence
from mivque._building.expressions import Class, Covariate
from mivque._building.formula import Effect, Part
from mivque._design.fixed import Columns
from mivque._errors import InputError, listed

MOST_SLOPES = 1000


def cells_of(classes: list[Class], used: Flags) -> tuple[Indices, Indices]:
    """Each used row's cell, in sorted order, and a row that lies in each cell."""
    cell = np.zeros(int(used.sum()), np.int64)
    for factor in classes:
        cell = pd.factorize(cell * len(factor.levels) + factor.codes[used], sort=True)[0]
    result, example = np.full(len(used), -1), np.zeros(cell.max(initial=-1) + 1, np.int64)
    result[used], example[cell] = cell, np.flatnonzero(used)
    return result, example


def covariate_products(parts: list[tuple[str, Floats]], rows: int) -> tuple[Floats, list[list[str]]]:
    """All products of one column from each covariate, and the name of each part of each."""
    if math.prod(columns.shape[1] for _, columns in parts) > MOST_SLOPES:
        raise InputError(
            f"The product of {listed(text for text, _ in parts)} is past the limit of {MOST_SLOPES:,} slopes in one "
            "effect. Use lower orders."
        )
    values, names = np.ones((rows, 1)), [list[str]()]
    for text, columns in parts:
        own = [text] if columns.shape[1] == 1 else [f"{text}[{j + 1}]" for j in range(columns.shape[1])]
        values = (values[:, :, None] * columns[:, None, :]).reshape(rows, -1)
        names = [[*before, name] for before in names for name in own]
    return values, names


def code_effects(effects: tuple[Effect, ...], factors: dict[Part, Class | Covariate], observed: Flags) -> list[Columns]:
    """Treatment coding, in which each trait's reference is the first level that has a record of it."""
    present = {frozenset(effect) for effect in effects}
    result = []
    for effect in effects:
        result.append(_code_effect(effect, factors, observed, present))
        if all(isinstance(factors[part], Class) for part in effect):
            present.add(frozenset())  # its columns sum to a constant
    return result


def _code_effect(
    effect: Effect, factors: dict[Part, Class | Covariate], observed: Flags, present: set[frozenset[Part]]
) -> Columns:
    classes = {part: factor for part in effect if isinstance(factor := factors[part], Class)}
    slopes = [(part.text, factor.values) for part in effect if isinstance(factor := factors[part], Covariate)]
    used = np.asarray(observed.any(axis=1))
    cell, example = cells_of(list(classes.values()), used)
    values, slope_names = covariate_products(slopes, len(used))

    contrasted = [part for part in classes if frozenset(effect) - {part} in present]
    omitted = np.zeros((len(example), observed.shape[1]), bool)
    for trait, rows in enumerate(observed.T):
        for part in contrasted:
            omitted[:, trait] |= classes[part].codes[example] == classes[part].codes[rows].min()
        if classes and not contrasted and frozenset(effect) - set(classes) in present:
            omitted[cell[rows].min(), trait] = True

    level_names = {
        part: (f"{part.text}[{'T.' if part in contrasted else ''}" + factor.levels + "]")[factor.codes[example]]
        for part, factor in classes.items()
    }
    names: list[str] = []
    for own in map(iter, slope_names):
        pieces = [level_names[part] if part in classes else next(own) for part in effect] or ["Intercept"]
        joined = functools.reduce(lambda left, right: left + ":" + right, pieces)
        names += [joined] if isinstance(joined, str) else joined.tolist()

    centres = None
    if slopes and frozenset(classes) in present:
        sums = incidence(cell, len(example)).T @ np.nan_to_num(values)
        means = (sums / np.bincount(cell[used])[:, None])[cell]
        values, centres = values - means, _by_cell(cell, len(example), means)
    kinds = [f"class, {len(example):,} levels"] * bool(classes) + ["covariate"] * bool(slopes)
    return Columns(
        ":".join(part.text for part in effect) or "Intercept", " by ".join(kinds[::-1]),
        _by_cell(cell, len(example), values), names, np.tile(omitted, (len(slope_names), 1)), bool(slopes),
        centres,
    )  # fmt: skip


def _by_cell(cell: Indices, cells: int, values: Floats) -> Sparse:
    return sparse.csr_array(sparse.hstack([incidence(cell, cells, column) for column in values.T]))
