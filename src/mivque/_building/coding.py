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
    cell_of_used = np.zeros(int(used.sum()), np.int64)
    for factor in classes:
        cell_of_used = pd.factorize(cell_of_used * len(factor.levels) + factor.codes[used], sort=True)[0]
    cell = np.full(len(used), -1)
    cell[used] = cell_of_used
    example = np.zeros(cell_of_used.max(initial=-1) + 1, np.int64)
    example[cell_of_used] = np.flatnonzero(used)
    return cell, example


def crossed(classes: list[Class]) -> Class:
    """The combinations of levels that occur, named as in "herd1:1999"."""
    cell, example = cells_of(classes, np.all([factor.known for factor in classes], axis=0))
    names = zip(*(factor.levels[factor.codes[example]].tolist() for factor in classes), strict=True)
    return Class(cell, pd.Index(list(map(":".join, names)), dtype=object))


def covariate_products(parts: list[tuple[str, Floats]], rows: int) -> tuple[Floats, list[list[str]]]:
    """All products of one column from each covariate, and the name of each part of each."""
    if math.prod(columns.shape[1] for _, columns in parts) > MOST_SLOPES:
        raise InputError(
            f"The product of {listed(text for text, _ in parts)} is past the limit of {MOST_SLOPES:,} slopes in one "
            "effect. Use lower orders."
        )
    products = np.ones((rows, 1))
    names: list[list[str]] = [[]]
    for text, columns in parts:
        column_names = [text] if columns.shape[1] == 1 else [f"{text}[{j + 1}]" for j in range(columns.shape[1])]
        products = (products[:, :, None] * columns[:, None, :]).reshape(rows, -1)
        names = [[*before, name] for before in names for name in column_names]
    return products, names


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
    """A column for each slope in each cell. `present` holds the effects that the model already spans."""
    classes = {part: factor for part in effect if isinstance(factor := factors[part], Class)}
    covariates = [(part.text, factor.values) for part in effect if isinstance(factor := factors[part], Covariate)]
    used = np.asarray(observed.any(axis=1))
    cell, example = cells_of(list(classes.values()), used)
    values, slope_names = covariate_products(covariates, len(used))

    contrasted = [part for part in classes if frozenset(effect) - {part} in present]
    omitted = np.zeros((len(example), observed.shape[1]), bool)
    for trait, rows in enumerate(observed.T):
        for part in contrasted:
            omitted[:, trait] |= classes[part].codes[example] == classes[part].codes[rows].min()
        if classes and not contrasted and frozenset(effect) - set(classes) in present:
            omitted[cell[rows].min(), trait] = True

    centres = None
    if covariates and frozenset(classes) in present:
        sums = incidence(cell, len(example)).T @ np.nan_to_num(values)
        means = (sums / np.bincount(cell[used])[:, None])[cell]
        centres = _by_cell(cell, len(example), means)
        values = values - means

    level_names = {
        part: _level_names(part, factor, part in contrasted)[factor.codes[example]] for part, factor in classes.items()
    }
    return Columns(
        effect=":".join(part.text for part in effect) or "Intercept",
        description=_description(len(example) if classes else None, bool(covariates)),
        matrix=_by_cell(cell, len(example), values),
        names=[name for slope in slope_names for name in _column_names(effect, level_names, slope)],
        omitted=np.tile(omitted, (len(slope_names), 1)),
        is_covariate=bool(covariates),
        centres=centres,
    )


def _level_names(part: Part, factor: Class, is_contrast: bool) -> pd.Index:
    opening = f"{part.text}[T." if is_contrast else f"{part.text}["
    return opening + factor.levels + "]"


def _column_names(effect: Effect, level_names: dict[Part, pd.Index], slope: list[str]) -> list[str]:
    """One slope's column in each cell, with the parts in the order of the formula."""
    covariate_names = iter(slope)
    pieces = [level_names[part] if part in level_names else next(covariate_names) for part in effect]
    joined = functools.reduce(lambda left, right: left + ":" + right, pieces or ["Intercept"])
    return [joined] if isinstance(joined, str) else joined.tolist()


def _description(cells: int | None, has_covariate: bool) -> str:
    kinds = ["covariate"] if has_covariate else []
    if cells is not None:
        kinds.append(f"class, {cells:,} levels")
    return " by ".join(kinds)


def _by_cell(cell: Indices, cells: int, values: Floats) -> Sparse:
    return sparse.csr_array(sparse.hstack([incidence(cell, cells, column) for column in values.T]))
