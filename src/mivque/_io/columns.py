"""A frame's columns as the model needs them: found by name, then read as labels or as numbers."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats, Indices
from mivque._errors import InputError, listed, quoted, unknown_name
from mivque._io.cells import MISSING_TEXT, Column, is_number
from mivque._io.origin import place

LARGEST_EXACT = {2: 2.0**11, 4: 2.0**24, 8: 2.0**53}  # by the bytes of a float
WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
R_ROUND_NUMBER = re.compile(r"\de\+[01]\d")
SPREADSHEET_ROUNDED = re.compile(r"\d[.,]\d+[eE]\+\d\d")


def as_frame(table: Any, what: str) -> pd.DataFrame:
    """A pandas frame from a pandas or Polars frame, or from a mapping of columns."""
    if isinstance(table, pd.DataFrame):
        return table
    if type(table).__module__.startswith("polars"):
        table = table.collect() if hasattr(table, "collect") else table
        # Integers with gaps would come back as floats, which cannot hold a long ID.
        return pd.DataFrame({
            column.name: pd.array(column.to_list())
            if column.dtype.is_integer() and column.null_count()
            else column.to_numpy()
            for column in table.get_columns()
        })  # fmt: skip
    if isinstance(table, dict):
        try:
            return pd.DataFrame(table)
        except ValueError as error:
            raise InputError(f"The {what} are not a table: {error}.") from None
    raise InputError(
        f"The {what} must be a pandas or Polars DataFrame, not {type(table).__name__}. "
        "Read a file with mivque.read_records or mivque.read_pedigree."
    )


def find_column(names: Iterable[Any], wanted: object, where: str = " in the records") -> Any:
    """The column of that name, in another case if need be."""
    names = list(names)
    exact = [name for name in names if str(name) == str(wanted)]
    found = exact or [name for name in names if str(name).strip().lower() == str(wanted).strip().lower()]
    if not found:
        raise unknown_name("column", wanted, names, where)
    if len(found) > 1:
        raise InputError(f"Several columns{where} answer to {quoted(wanted)}: {listed(found)}. Rename one.")
    return found[0]


def label_of(value: object) -> str:
    """An ID or level as text. 7, 7.0 and "7" are the same; "007" is not."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    text = str(value).strip()
    if text.isalnum():
        return text
    if R_ROUND_NUMBER.fullmatch(text):  # R writes 100000 as 1e+05
        return str(int(float(text)))
    whole = WHOLE.fullmatch(text)
    return whole.group(1) if whole else text


def labels(frame: pd.DataFrame, name: Any, ids: bool = False) -> tuple[Indices, pd.Index]:
    """Each row's code, -1 where missing, and the label of each code, in order of first appearance."""
    try:
        codes, distinct = pd.factorize(frame[name])
    except TypeError:
        raise InputError(f"Column {quoted(name)} holds lists or other values that cannot be labels.") from None
    values = np.asarray(distinct)
    _check_exact(frame, name, codes, values, ids)
    if values.dtype.kind == "f" and (values == np.round(values)).all():
        values = values.astype(np.int64)
    if values.dtype.kind in "iu":
        return codes, pd.Index(list(map(str, values.tolist())), dtype=object)
    text = [label_of(value) for value in distinct.tolist()]
    merged, names = pd.factorize(np.array([None if t in MISSING_TEXT else t for t in text], dtype=object))
    return np.append(merged, -1)[codes], pd.Index(names, dtype=object)


def _check_exact(frame: pd.DataFrame, name: Any, codes: Indices, values: Any, ids: bool) -> None:
    """Refuse labels that have been rounded, since two animals may have become one."""
    if values.dtype.kind == "f":
        rounded = np.abs(values) >= LARGEST_EXACT.get(values.itemsize, 2.0**53)
        rounded |= ids & (values != np.round(values))
    elif values.dtype == object:
        rounded = np.array([
            abs(value) >= 2.0**53 if isinstance(value, float)
            else ids and isinstance(value, str) and "+" in value and bool(SPREADSHEET_ROUNDED.fullmatch(value))
            for value in values
        ], dtype=bool)  # fmt: skip
    else:
        return
    if rounded.any():
        first = int(np.argmax(rounded))
        raise InputError(
            f"Column {quoted(name)}, {place(frame, np.argmax(codes == first))}: {quoted(values[first])} is a "
            "floating-point number, which cannot hold this label exactly. Store the column as text, and "
            f"read it with text=[{quoted(name)}]."
        )


def parsed(column: Column) -> tuple[Floats, Indices]:
    """The column as numbers, and the rows that hold something else."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True), np.zeros(0, int)
    codes, distinct = pd.factorize(column.astype(str).mask(column.isna()))
    cells = pd.Series([*distinct.tolist(), ""], dtype=object).str.strip()
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return values[codes], np.flatnonzero((np.isnan(values) & ~cells.isin(MISSING_TEXT).to_numpy())[codes])


def numbers(frame: pd.DataFrame, name: Any, remedy: str = "") -> Floats:
    values, bad = parsed(frame[name])
    bad = bad if len(bad) else np.flatnonzero(np.isinf(values))
    if len(bad):
        # In a column of decimal commas, the cell to blame is the one that is no number in any notation.
        cells = frame[name].iloc[bad].astype(str).tolist()
        worst = next((i for i, cell in enumerate(cells) if not is_number(cell.strip())), 0)
        hint = ", set decimal= if that is its notation" if is_number(cells[worst].strip()) else ""
        raise InputError(
            f"Column {quoted(name)}, {place(frame, bad[worst])}: {quoted(cells[worst])} is not a finite "
            f"number. Correct the cell{hint}, or declare it a missing code with missing=.{remedy}"
        )
    return values
