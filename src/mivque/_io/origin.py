"""Where a table came from, so that an error can name the line and a result can keep the reader's warnings."""

from collections.abc import Hashable, Iterable, Mapping
from typing import SupportsInt, TypeAlias

import pandas as pd

from mivque._arrays import Indices
from mivque._io.advice import offered_options
from mivque._io.cells import Column

KEY = "mivque_origin"
MOST_NOTES = 20

# For each column that was read as decimal numbers: two spellings that became one number, or None.
Merges: TypeAlias = Mapping[str, tuple[str, str] | None]


class Origin(str):
    """A file's name, with the line of each row and what the reader has to report.

    It travels in `DataFrame.attrs`. As a string it survives the writers that serialise those.
    """

    lines: Indices | None
    first_column: Column
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    merges: Merges
    options: frozenset[str]  # those of the reader that was called

    def __deepcopy__(self, memo: object) -> "Origin":
        return self


def attach(
    frame: pd.DataFrame, name: str, *, lines: Indices | None, notes: list[str], cautions: list[str], merges: Merges
) -> None:
    """Mark a frame as read from the file of that name."""
    if len(notes) > MOST_NOTES:
        notes = [*notes[:MOST_NOTES], f"{len(notes) - MOST_NOTES:,} more lines were skipped"]
    origin = Origin(name)
    origin.lines = lines
    origin.first_column = pd.Series(frame.iloc[:, 0].array, name=frame.columns[0])
    origin.notes = tuple(f"{name}: {note}" for note in notes)
    origin.cautions = tuple(cautions)
    origin.merges = merges
    origin.options = offered_options()
    frame.attrs[KEY] = origin


def origin_of(frame: pd.DataFrame) -> Origin | None:
    """None for a frame that no reader of this package made."""
    origin = frame.attrs.get(KEY)
    return origin if isinstance(origin, Origin) else None


def keep_cautions(frame: pd.DataFrame, cautions: Iterable[str]) -> None:
    """Add to what was warned of while the frame was read."""
    if origin := origin_of(frame):
        origin.cautions = tuple(dict.fromkeys([*origin.cautions, *cautions]))


def notes_of(frame: pd.DataFrame) -> list[str]:
    """The lines and columns that the reader skipped."""
    origin = origin_of(frame)
    return list(origin.notes) if origin else []


def cautions_of(frame: pd.DataFrame) -> list[str]:
    """What was warned of while the frame was read."""
    origin = origin_of(frame)
    return list(origin.cautions) if origin else []


def was_read_as_numbers(frame: pd.DataFrame, column: Hashable) -> bool:
    """Whether the reader saw the text of this column of decimal numbers, so that `merged_spellings` is informed."""
    origin = origin_of(frame)
    return origin is not None and column in origin.merges


def merged_spellings(frame: pd.DataFrame, column: Hashable) -> tuple[str, str] | None:
    """Two cells of a column, such as 2020.1 and 2020.10, that differ in the file and are one number in the frame."""
    origin = origin_of(frame)
    return origin.merges.get(str(column)) if origin else None


def place(frame: pd.DataFrame, position: SupportsInt) -> str:
    """The line in the file, if the row can still be traced to it, or else the row's index."""
    row = int(position)
    label = frame.index[row]
    origin = origin_of(frame)
    if origin is None or origin.lines is None or frame.index.dtype.kind != "i":
        return f"row {label}"
    # A frame that was sorted and given a new index no longer matches the file.
    as_read = origin.first_column
    is_traceable = as_read.name in frame and 0 <= label < len(as_read)
    if is_traceable and str(frame[as_read.name].iloc[row]) == str(as_read.iloc[label]):
        return f"line {origin.lines[label]} of {origin}"
    return f"row {label}"
