"""The rows of delimited text, found in one scan: their lines, their numbers of fields, and which hold data."""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Flags, Indices, runs
from mivque._errors import InputError, counted, warn
from mivque._io.advice import or_give
from mivque._io.layout import Layout, split
from mivque._io.limits import LONGEST_LINE, check_table_fits, too_long
from mivque._kernels import fields

MOST_REPEATED_HEADERS = 1000


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The rows that hold data."""

    text: bytes
    sizes: Indices  # in bytes
    lines: Indices  # in the file, from 1
    fields: Indices
    filled_fields: Indices  # up to the last that is not empty
    is_spelled: Flags  # for each column, whether a number would lose a cell's spelling, as that of 007
    notes: list[str]  # of the rows that were skipped


def find_rows(data: bytes, layout: Layout, name: str) -> Rows:
    """The rows below the header, without empty ones, comments and repeats of the header."""
    text = _from_line(data, layout.first_line)
    line_count = text.count(b"\n")
    check_table_fits(name, rows=line_count, columns=0, text_bytes=len(data))
    is_spelled = np.zeros(max(layout.width, len(layout.header or ())) + 1, np.uint8)
    starts, lines, field_counts, filled_fields = fields.scan(text, ord(layout.separator), line_count, is_spelled).T
    lines = lines + layout.first_line
    if len(lines) and field_counts[-1] < 0:
        raise InputError(f"Line {lines[-1]} of {name} opens a quote that is never closed. Close or remove it.")
    sizes = np.diff(starts, append=len(text))
    if sizes.max(initial=0) > LONGEST_LINE:
        raise too_long(name, int(lines[np.argmax(sizes > LONGEST_LINE)]))

    comments = _comments(text, starts, filled_fields)
    repeats = _repeated_headers(text, starts, sizes, layout)
    notes = [f"line {line} is a comment, and was skipped" for line in lines[comments]]
    notes += [f"line {line} repeats the header, and was skipped" for line in lines[repeats]]
    kept = filled_fields > 0
    kept[comments] = False
    kept[repeats] = False
    if not kept.any():
        raise InputError(f"{name} has no rows of data.")
    return Rows(
        text=text if kept.all() else np.frombuffer(text, np.uint8)[np.repeat(kept, sizes)].tobytes(),
        sizes=sizes[kept],
        lines=lines[kept],
        fields=field_counts[kept],
        filled_fields=filled_fields[kept],
        is_spelled=is_spelled,
        notes=notes,
    )


def sample_text(rows: Rows, count: int) -> bytes:
    """The text of about that many rows, from all parts of the table."""
    if len(rows.sizes) <= count:
        return rows.text
    starts = np.cumsum(rows.sizes) - rows.sizes
    chosen = np.sort(np.random.default_rng(0).choice(len(starts), count, replace=False))
    return np.frombuffer(rows.text, np.uint8)[runs(starts[chosen], rows.sizes[chosen])].tobytes()


def check_widths(rows: Rows, width: int, layout: Layout, name: str) -> None:
    """Refuse a row whose fields cannot be assigned to the columns, and warn of one that ends early."""
    uneven = rows.filled_fields > width
    if layout.separator == " ":  # which leaves no trace of an empty field
        uneven |= rows.fields < width
    if uneven.any():
        first = np.argmax(uneven)
        raise InputError(
            f"Line {rows.lines[first]} of {name} has {counted(rows.fields[first], 'field')} where {width} are "
            f"expected. Write NA for a missing value, quote a value that holds the separator{or_give('separator')}."
        )
    short = rows.fields < min(width, layout.width)
    if short.any():
        warn(
            f"{name} has {counted(short.sum(), 'line')} with fewer than {width} fields, first line "
            f"{rows.lines[np.argmax(short)]}. The last columns were read as missing there."
        )


def _from_line(data: bytes, line: int) -> bytes:
    start = 0
    for _ in range(line):
        start = data.index(b"\n", start) + 1
    return data[start:]


def _comments(text: bytes, starts: Indices, filled_fields: Indices) -> Indices:
    """An ID may begin with #, so a comment must also be one field, or have a space next."""
    characters = np.frombuffer(text, np.uint8)
    marked = np.flatnonzero(characters[starts] == ord("#"))
    return marked[(filled_fields[marked] == 1) | (characters[starts[marked] + 1] == ord(" "))]


def _repeated_headers(text: bytes, starts: Indices, sizes: Indices, layout: Layout) -> Indices:
    """Where files were joined end to end."""
    repeats = []
    if layout.header:
        opening = (layout.header[0] or layout.separator).encode()[0]
        candidates = np.flatnonzero(np.frombuffer(text, np.uint8)[starts] == opening)
        for row in candidates[:MOST_REPEATED_HEADERS]:
            line = text[starts[row] : starts[row] + sizes[row] - 1].decode()
            if split(line, layout.separator) == layout.header:
                repeats.append(row)
    return np.array(repeats, int)
