"""A matrix of numbers in a file, with or without labels, whole or as a triangle."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._errors import InputError, check_choice, counted, quoted
from mivque._io.advice import TABLE_OPTIONS, offering
from mivque._io.columns import label_of, parsed
from mivque._io.origin import place
from mivque._io.tables import read_records, read_table
from mivque._io.wide import PARQUET, Line, TextOptions, WideTable, number_in, opened, opening_bytes, wide_table


@dataclass(frozen=True, eq=False, kw_only=True)
class SquareTable:
    """The labels are as they were written, and None where the file has none on that side."""

    values: Floats  # NaN where an element is not given
    rows: list[str] | None
    columns: list[str] | None


@dataclass(frozen=True, eq=False)
class _Row:
    """Until all are read, it is not known whether a row's first cell is an ID or an element."""

    line: int
    first: str
    rest: Floats


def read_numbers(path: Path) -> Floats:
    """A matrix with no labels."""
    with offering():
        frame = read_table(path, [], [], False, needs_names=False)
    columns = []
    for name in frame:
        values, unreadable = parsed(frame[name])
        if len(unreadable):
            cell = frame[name].iloc[unreadable[0]]
            raise _not_a_number(cell, place(frame, unreadable[0]))
        columns.append(values)
    return np.column_stack(columns)


def read_square(path: Path, options: TextOptions, check_size: Callable[[int], None]) -> SquareTable:
    """`check_size` hears the order of the matrix as soon as a line shows it, and may refuse it."""
    if options.decimal is not None:
        check_choice("decimal mark", options.decimal, [".", ","])
    with offering(*TABLE_OPTIONS), opened(path) as file:
        if opening_bytes(file).startswith(PARQUET):
            return _parquet_square(read_records(path), path.name, check_size)
        table = wide_table(file, path.name, options)
        top = next(table.lines)
        rows = _rows(table, options.decimal, check_size)
    headings = _without_empty_end(table.cells(top))
    if not _has_header(headings, rows, options.header):
        rows.insert(0, _row(table, top, options.decimal))
        return _assembled(rows, None, table.name, options.decimal)
    if headings[0] == "#" and len(headings) > len(rows):
        headings = headings[1:]
    if len(headings) not in (len(rows), len(rows) + 1) or not rows:
        raise InputError(
            f"{table.name} has {counted(len(headings), 'heading')} and {counted(len(rows), 'row')} below them, so it "
            'is not a square matrix. Check that it is whole. For rows of two IDs and a value, use type = "elements".'
        )
    return _assembled(rows, headings[-len(rows) :], table.name, options.decimal)


def _without_empty_end(cells: list[str]) -> list[str]:
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _row(table: WideTable, line: Line, decimal: str | None) -> _Row:
    first, *rest = _without_empty_end(table.cells(line))
    return _Row(line.number, first, _numbers(rest, table.place(line), decimal))


def _rows(table: WideTable, decimal: str | None, check_size: Callable[[int], None]) -> list[_Row]:
    rows = []
    widest = 0
    for line in table.lines:
        rows.append(_row(table, line, decimal))
        if len(rows[-1].rest) > widest:
            widest = len(rows[-1].rest)
            check_size(widest)
    return rows


def _numbers(cells: list[str], where: str, decimal: str | None) -> Floats:
    try:
        if decimal != ",":
            return np.array(cells, dtype=float)
    except ValueError:
        pass  # a missing value or a decimal comma, for the slower reading
    values = [number_in(cell, decimal) for cell in cells]
    if None in values:
        raise _not_a_number(cells[values.index(None)], where)
    return np.array(values, dtype=float)


def _not_a_number(cell: object, where: str) -> InputError:
    return InputError(f"The cell {quoted(cell)} on {where} is not a number. Correct it.")


def _has_header(top: list[str], rows: list[_Row], stated: bool | None) -> bool:
    """IDs may be numbers, so a header shows by its labels: they are all different, and few have a fraction."""
    if stated is not None:
        return stated
    values = [number_in(cell) for cell in top[1:]]
    names_the_rows = number_in(top[0]) is None and set(top[1:]) == {row.first for row in rows}
    if not top[0] or None in values or (rows and names_the_rows):
        return True
    are_labels = all(label_of(cell).isdigit() for cell in top[1:]) and len(set(top)) == len(top)
    return are_labels and len(top) in (len(rows), len(rows) + 1) and len(top) > 1


def _assembled(rows: list[_Row], columns: list[str] | None, name: str, decimal: str | None) -> SquareTable:
    """The rows are used up, so that the matrix is not held twice."""
    size = len(rows)
    widest = max(len(row.rest) for row in rows)
    has_ids = widest >= size or any(number_in(row.first, decimal) is None for row in rows)
    if not has_ids and columns is None:
        raise InputError(
            f"{name} has {counted(size, 'row')} of up to {counted(widest + 1, 'number')} and no IDs. Put each "
            "animal's ID before its row, or the IDs in a header."
        )
    ids = [row.first for row in rows] if has_ids else None
    labels = 1 if has_ids else 0
    lengths = [len(row.rest) + 1 - labels for row in rows]
    is_upper = size > 1 and lengths == list(range(size, 0, -1))
    values = np.empty((size, size))
    for at in reversed(range(size)):
        row = rows.pop()
        start = at if is_upper else 0
        if not is_upper and lengths[at] not in (size, at + 1):
            raise _ragged(row.line, name, lengths[at] + labels, size + labels)
        values[at] = np.nan
        values[at, start : start + lengths[at]] = row.rest if has_ids else [number_in(row.first, decimal), *row.rest]
    return SquareTable(values=values, rows=ids, columns=columns)


def _ragged(line: int, name: str, fields: int, expected: int) -> InputError:
    return InputError(
        f"Line {line} of {name} has {counted(fields, 'field')} where {expected:,} are expected. Check that the "
        "matrix is whole, with as many rows as columns."
    )


def _parquet_numbers(frame: pd.DataFrame, name: str) -> Floats:
    try:
        return frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix in {name} must hold numbers only: {error}.") from None


def _parquet_square(frame: pd.DataFrame, name: str, check_size: Callable[[int], None]) -> SquareTable:
    size = len(frame)
    check_size(size)
    if frame.shape[1] not in (size, size + 1):
        raise InputError(f"{name} has {counted(size, 'row')} and {frame.shape[1]:,} columns. Save a square matrix.")
    return SquareTable(
        values=_parquet_numbers(frame.iloc[:, -size:], name),
        rows=frame.iloc[:, 0].tolist() if frame.shape[1] > size else None,
        columns=list(frame.columns[-size:]),
    )
