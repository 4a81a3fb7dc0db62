"""Delimited text to a frame. A clean file takes one scan and one call of pandas' parser."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Indices, runs
from mivque._errors import InputError, counted, quoted, warn
from mivque._io.cells import MISSING_TEXT, is_text, tidied
from mivque._io.layout import Layout, split
from mivque._kernels import fields

ROW_NAME = "row_name"


def _data_rows(data: bytes, layout: Layout, name: str, notes: list[str]) -> tuple[bytes, Indices, Any]:
    """The text of the rows that hold data, their shapes, and the columns whose spelling matters."""
    at = 0
    for _ in range(layout.first_line):
        at = data.index(b"\n", at) + 1
    data = data[at:]
    spelled = np.zeros(max(layout.width, len(layout.header or ())) + 1, np.uint8)
    rows = fields.scan(data, ord(layout.separator), data.count(b"\n"), spelled)
    rows[:, 1] += layout.first_line
    if len(rows) and rows[-1, 2] < 0:
        raise InputError(f"Line {rows[-1, 1]} of {name} opens a quote that is never closed. Close or remove it.")
    text, sizes = np.frombuffer(data, np.uint8), np.diff(rows[:, 0], append=len(data))
    kept = rows[:, 3] > 0
    for row in np.flatnonzero(text[rows[:, 0]] == ord("#")):
        if rows[row, 3] == 1 or data[rows[row, 0] + 1] == ord(" "):
            kept[row] = False
            notes.append(f"line {rows[row, 1]} is a comment, and was skipped")
    if layout.header:
        opening = layout.header[0].encode()[:1] or layout.separator.encode()
        for row in np.flatnonzero(text[rows[:, 0]] == opening[0])[:1000]:
            if split(data[rows[row, 0] :][: sizes[row]].decode()[:-1], layout.separator) == layout.header:
                kept[row] = False
                notes.append(f"line {rows[row, 1]} repeats the header, and was skipped")
    if not kept.any():
        raise InputError(f"{name} has no rows of data.")
    if not kept.all():
        data = text[runs(rows[kept, 0], sizes[kept])].tobytes()
    return data, rows[kept], spelled


def _check_widths(rows: Indices, width: int, layout: Layout, name: str) -> None:
    lines, counts, filled = rows[:, 1], rows[:, 2], rows[:, 3]
    uneven = (filled > width) | ((counts < width) & (layout.separator == " "))
    if uneven.any():
        first = np.argmax(uneven)
        raise InputError(
            f"Line {lines[first]} of {name} has {counted(counts[first], 'field')} where {width} are expected. "
            "Write NA for a missing value, quote a value that holds the separator, or give separator=."
        )
    short = counts < min(width, layout.width)
    if short.any():
        warn(
            f"{name} has {counted(short.sum(), 'line')} with fewer than {width} fields, first line "
            f"{lines[np.argmax(short)]}. The last columns were read as missing there."
        )


def parse(
    data: bytes,
    layout: Layout,
    name: str,
    decimal: str | None,
    name_columns: Callable[[list[str] | None, int], list[str]],
    is_kept_as_text: Callable[[list[str]], set[str]],
    notes: list[str],
) -> tuple[pd.DataFrame, Indices]:
    """The table, and the line of each of its rows."""
    data, rows, spelled = _data_rows(data, layout, name, notes)
    header = layout.header
    # R's write.table gives its column of row names no heading.
    if header and (rows[:, 2] == len(header) + 1).all() and (rows[:, 3] > len(header)).any():
        if not _could_be_row_names(data, layout):
            _check_widths(rows, len(header), layout, name)
        header = ["", *header]
    width = len(header) if header else layout.width
    _check_widths(rows, width, layout, name)
    names = name_columns(header, width)
    wanted_as_text = is_kept_as_text(names)
    text = [i for i in range(width) if spelled[i] or names[i] in wanted_as_text]
    # With semicolons a point may part thousands, so those files have their numbers judged cell by cell.
    as_text = range(width) if decimal == "," or (layout.separator == ";" and not decimal) else text

    def read(text_columns: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(data), sep=r"\s+" if layout.separator == " " else layout.separator, header=None,
                names=range(rows[:, 2].max(initial=width) if len(names) > width else width), index_col=False,
                usecols=range(min(width, rows[:, 2].max())), dtype=dict.fromkeys(text_columns, str),
                na_values=sorted(MISSING_TEXT), keep_default_na=False, skipinitialspace=True, low_memory=False,
                skip_blank_lines=False,
            )  # fmt: skip

    try:
        frame = read(as_text)
        # pandas reads TRUE and false as truth values, which would change their spelling.
        truths = [i for i in frame if pd.api.types.infer_dtype(frame[i]) == "boolean"]
        frame = read([*as_text, *truths]) if truths else frame
    except (pd.errors.ParserError, ValueError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}. Check its quotes and separator=.") from None
    if len(frame) != len(rows):
        raise InputError(f"{name} has quotes that leave its rows unclear. Save it again as plain CSV.")
    frame = frame.reindex(columns=range(width))
    for i in frame:
        if is_text(frame[i]):
            where = f"Column {quoted(names[i])} of {name}"
            frame[i] = tidied(frame[i], i in text, layout.separator, decimal, where)
    return _without_fillers(frame.set_axis(names, axis=1), notes), rows[:, 1]


def _could_be_row_names(data: bytes, layout: Layout) -> bool:
    """R quotes its row names or counts with them. An extra field from a decimal comma does neither."""
    lines = data[:10_000].decode(errors="ignore").split("\n")[:-1]
    first = [split(line, layout.separator)[0] for line in lines]
    counts = first == [str(i + 1) for i in range(len(first))]
    return data.startswith(b'"') or (layout.separator != "," and len(set(first)) == len(first)) or counts


def _without_fillers(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop what a program added: empty columns without a heading, and row names that merely count."""
    fillers = [name for name in frame if str(name).startswith("unnamed_") and frame[name].isna().all()]
    if ROW_NAME in frame and frame.shape[1] > 1 and not {"sire", "dam"} >= set(frame.columns[1:]):
        first = frame[ROW_NAME]
        counts = first.dtype.kind == "i" and first.iloc[0] in (0, 1) and (np.diff(first) == 1).all()
        if counts or first.isna().all():
            fillers.append(ROW_NAME)
            notes.append("the first column has no heading and only counts the rows, so it was left out")
    return frame.drop(columns=fillers) if fillers else frame
