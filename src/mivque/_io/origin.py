"""Where a table came from, so that an error can name the line."""

from typing import Any

import pandas as pd

from mivque._arrays import Indices

KEY = "mivque_origin"


class Origin(str):
    """A file's name, with the line of each row and what the reader has to report.

    It travels in `DataFrame.attrs`. As a string it survives the writers that serialise those.
    """

    lines: Indices | None = None
    first_column: "pd.Series[Any]"
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def __deepcopy__(self, memo: object) -> "Origin":
        return self


def attach(frame: pd.DataFrame, name: str, lines: Indices | None, notes: list[str]) -> None:
    origin = frame.attrs[KEY] = Origin(name)
    origin.lines, origin.notes = lines, tuple(f"{name}: {note}" for note in notes)
    origin.first_column = pd.Series(frame.iloc[:, 0].array, name=frame.columns[0])


def notes_of(frame: pd.DataFrame) -> list[str]:
    return list(getattr(frame.attrs.get(KEY), "notes", ()))


def cautions_of(frame: pd.DataFrame) -> list[str]:
    """What was warned of while the frame was read."""
    return list(getattr(frame.attrs.get(KEY), "cautions", ()))


def place(frame: pd.DataFrame, position: Any) -> str:
    """The line in the file, if the row can still be traced to it, or else the row's index."""
    origin, label = frame.attrs.get(KEY), frame.index[int(position)]
    if isinstance(origin, Origin) and origin.lines is not None and frame.index.dtype.kind == "i":
        first = origin.first_column
        # A frame that was sorted and given a new index no longer matches the file.
        if first.name in frame and 0 <= label < len(first):
            now, then = frame[first.name].iloc[int(position)], first.iloc[label]
            if str(now) == str(then):
                return f"line {origin.lines[label]} of {origin}"
    return f"row {label}"
