"""Relationship matrices in files: as a square table, or as a list of elements."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats
from mivque._errors import InputError, quoted
from mivque._io.cells import is_number
from mivque._io.columns import labels, numbers
from mivque._io.origin import place
from mivque._io.tables import Source, read_table
from mivque._relationships.relationship import Relationship


def _read(source: Source, header: Any, options: dict[str, Any]) -> pd.DataFrame:
    return read_table(source, [], [], header, needs_names=False, **options)


def read_numbers(source: Source) -> Floats:
    """A matrix with no labels."""
    frame = _read(source, False, {})
    return np.column_stack([numbers(frame, name) for name in frame])


def read_matrix(source: Source, inverse: bool = False, header: bool = True, **options: Any) -> Relationship:
    """The first column holds the IDs. Without a header, the columns are in the order of the rows."""
    frame = _read(source, header, options)
    if frame.shape[1] == len(frame) and header:  # R's row names 1, 2, ... were left out as mere counting
        frame = pd.concat([pd.Series(np.arange(1, len(frame) + 1)), frame], axis=1)
    first, *rest = frame.columns
    values = np.column_stack([np.empty((len(frame), 0)), *(numbers(frame, name) for name in rest)])
    if header:
        return Relationship(pd.DataFrame(values, frame[first], rest), inverse=inverse)
    return Relationship(values, frame[first], inverse=inverse)


def _is_header(cells: list[str], _: list[list[str]]) -> bool:
    return not is_number(cells[-1])


def read_elements(source: Source, inverse: bool = False, header: bool | None = None, **options: Any) -> Relationship:
    """Rows of two IDs and a value, for one triangle or for both. An element that is not listed is zero."""
    frame = _read(source, _is_header if header is None else header, options)
    if frame.shape[1] != 3:
        raise InputError(f"A list of elements has three columns, two IDs and a value, and this has {frame.shape[1]}.")
    values = numbers(frame, frame.columns[2])
    (left, left_ids), (right, right_ids) = (labels(frame, name, ids=True) for name in frame.columns[:2])
    if (gaps := (left < 0) | (right < 0) | np.isnan(values)).any():
        raise InputError(f"The element on {place(frame, gaps.argmax())} lacks an ID or its value. Complete it.")
    ids = left_ids.append(right_ids).unique()
    column, row = np.sort([left, ids.get_indexer(right_ids)[right]], axis=0)
    _, first, pair = np.unique(row.astype(np.int64) * len(ids) + column, return_index=True, return_inverse=True)
    if (clashes := ~np.isclose(values, values[first][pair], rtol=1e-6, atol=1e-9)).any():
        at = clashes.argmax()
        raise InputError(
            f"The element of {quoted(ids[row[at]])} with {quoted(ids[column[at]])} has two values, on "
            f"{place(frame, first[pair[at]])} and {place(frame, at)}. Keep one."
        )
    lower = sparse.csr_array((values[first], (row[first], column[first])), shape=(len(ids), len(ids)))
    return Relationship(lower + sparse.tril(lower, -1).T, ids, inverse=inverse)
