"""A DataFrame of counts: a row for each animal, with the IDs as its index or its first column."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._errors import InputError
from mivque._io.genotypes import raw
from mivque._io.genotypes.calls import Calls, block_rows, joined, marker_table
from mivque._io.genotypes.counts import MissingCodes, Row, check_counts, is_count
from mivque._io.genotypes.families import plink_ids
from mivque._io.genotypes.table import has_families, heads_ids, table_ids

WHAT = "genotype table"


def read_frame(frame: pd.DataFrame, missing: MissingCodes, has_index: bool) -> Calls:
    """`has_index` is false for a table that came from where rows have no labels, such as Polars."""
    if frame.empty:
        raise InputError(f"The {WHAT} is empty. Give it a row for each animal and a column for each marker.")
    headings = list(frame.columns)
    is_raw = raw.is_raw_header(headings)
    if is_raw:
        columns = [at for at in range(len(raw.LABELS), len(headings)) if raw.is_additive(headings[at])]
    elif has_families(headings):
        columns = list(range(2, len(headings)))
    else:
        columns = list(range(0 if has_index and not _starts_with_ids(frame) else 1, len(headings)))
    if not columns:
        raise InputError(f"The {WHAT} has IDs and no markers. Give it a column for each marker.")
    names = [headings[at] for at in columns]
    markers = raw.raw_markers(names) if is_raw else marker_table(names)

    if has_families(headings):
        ids = plink_ids(frame.iloc[:, 0].tolist(), frame.iloc[:, 1].tolist(), f"the {WHAT}")
    elif columns[0] == 1:
        ids = table_ids(frame.iloc[:, 0].tolist(), headings[0], markers.index, WHAT)
    else:
        ids = table_ids(frame.index.tolist(), frame.index.name, markers.index, WHAT)
    counts = frame.iloc[:, columns] if is_raw else frame.iloc[:, columns[0] :]
    return Calls(ids=ids, markers=markers, values=joined(_blocks(counts, ids, missing), f"the {WHAT}"))


def _starts_with_ids(frame: pd.DataFrame) -> bool:
    """A first column of text holds the IDs, unless it is a marker that has a code such as '-' for no call."""
    first = frame.iloc[:100, 0]
    if heads_ids(frame.columns[0]):
        return True
    return first.dtype.kind == "O" and first.notna().any() and (first.is_unique or not any(map(is_count, first)))


def _blocks(cells: pd.DataFrame, ids: pd.Index, missing: MissingCodes) -> Iterator[Floats]:
    is_numeric = all(dtype.kind in "iufb" for dtype in cells.dtypes)
    # Each cut of a frame costs time for every column, so blocks of a frame are not small.
    step = max(block_rows(cells.shape[1]), 256)
    for start in range(0, len(cells), step):
        block = cells.iloc[start : start + step]
        if is_numeric:
            counts = missing.of_numbers(block.to_numpy(dtype=float, na_value=np.nan))
        else:
            counts = missing.of_cells(block.to_numpy(dtype=object).ravel()).reshape(block.shape)
        for row in np.flatnonzero(((counts < 0) | (counts > 2)).any(axis=1)):
            check_counts(Row(ids[start + row], "", counts[row], block.iloc[row].tolist()), cells.columns)
        yield counts
