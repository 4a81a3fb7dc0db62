"""Tables as CSV, written so that a spreadsheet runs none of their text."""

import pandas as pd

from mivque._errors import warn

# A cell that a spreadsheet would evaluate. A plain signed number is harmless, and is left alone.
FORMULA = r"(?![-+]\d+(?:\.\d+)?$)(?:\s*[=+\-@]|[\t\r])"


def csv_bytes(table: pd.DataFrame) -> bytes:
    columns = [column if column.dtype.kind in "iufb" else _inert(column) for _, column in table.items()]
    header = list(_inert(pd.Series(table.columns)))
    safe = pd.concat(columns, axis=1).set_axis(header, axis=1)
    return str(safe.to_csv(index=False, lineterminator="\n")).encode()


def _inert(cells: "pd.Series[str]") -> "pd.Series[str]":
    cells = cells.astype(object)
    if cells.isna().all():
        return cells
    is_formula = cells.str.match(FORMULA, na=False).astype(bool)
    if not is_formula.any():
        return cells
    warn("Text that begins with =, +, - or @ was written with a ' before it, so that no spreadsheet runs it.")
    return cells.mask(is_formula, "'" + cells[is_formula])
