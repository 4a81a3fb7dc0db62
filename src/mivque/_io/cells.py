"""What a cell means: missing, a number in one of the usual notations, or text."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mivque._errors import InputError, quoted, warn

Code: TypeAlias = str | float
Missing: TypeAlias = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] | None
Column: TypeAlias = "pd.Series[Any]"

MISSING_TEXT = frozenset({"", ".", "NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "#N/A", "<NA>", "NULL", "null"})
EXPONENT = r"(?:[eE][-+]?[01]?\d{1,2})?"  # a larger one may overflow, and is left as text
GROUPED = r"[1-9]\d{0,2}(?:[%s '\u2019]\d{3})+"
WITH_POINT = re.compile(rf"[-+\u2212]?(?:(?:\d+|{GROUPED % ','})(?:\.\d*)?|\.\d+){EXPONENT}", re.ASCII)
WITH_COMMA = re.compile(rf"[-+\u2212]?(?:(?:\d+|{GROUPED % '.'})(?:,\d*)?|,\d+){EXPONENT}", re.ASCII)
SPELLED = re.compile(r"0\d+|\d+[eE]\d+|\d{16,}")


def is_number(text: str) -> bool:
    return bool(WITH_POINT.fullmatch(text) or WITH_COMMA.fullmatch(text))


def is_text(column: Column) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def without_codes(column: Column, codes: list[Code]) -> Column:
    """The column with the declared codes made missing, whether they are written -999 or -999.0."""
    if not codes:
        return column
    text = [str(code).strip() for code in codes]
    numbers = pd.to_numeric(pd.Series(text), errors="coerce").dropna().tolist()
    if pd.api.types.is_numeric_dtype(column):
        hits = column.isin(numbers)
    else:
        spelled = [f"{number:.15g}{tail}" for number in numbers for tail in ("", ".0", ".00", ",0", ",00")]
        hits = column.isin([*text, *numbers, *spelled])
    return column.mask(hits) if hits.any() else column


def tidied(column: Column, keep_text: bool, separator: str, decimal: str | None, name: str) -> Column:
    """A text column with its cells stripped and its gaps marked; as numbers if every cell is one."""
    codes, distinct = pd.factorize(column)
    cells = [cell.strip() for cell in distinct.tolist()]
    present = [cell for cell in cells if cell not in MISSING_TEXT]
    mark = None if keep_text else _decimal_mark(present, separator, decimal, name)
    if mark is None:
        if present == distinct.tolist():
            return column
        values = pd.Series([None if cell in MISSING_TEXT else cell for cell in [*cells, ""]])
    else:
        plain = str.maketrans(f"\u2212{mark}", "-.", " '\u2019" + ("," if mark == "." else "."))
        values = pd.to_numeric(pd.Series([None if c in MISSING_TEXT else c.translate(plain) for c in cells]))
        if (codes < 0).any():
            values = pd.Series(np.append(values.to_numpy(float), np.nan))
    return pd.Series(values.array.take(codes), index=column.index)


def _decimal_mark(cells: list[str], separator: str, decimal: str | None, name: str) -> str | None:
    """The decimal mark under which every cell is a number, if there is one."""
    point = decimal != "," and all(map(WITH_POINT.fullmatch, cells))
    comma = decimal != "." and all(map(WITH_COMMA.fullmatch, cells))
    if not (point or comma) or any(map(SPELLED.fullmatch, cells)):
        return None
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if not (point and comma and marked):
        return "." if point else ","
    # Every mark has three digits after it, so it may be a decimal mark or part thousands.
    mark = "," if "," in marked[0] else "."
    if (mark, separator) == (",", ";") or (mark == "." and separator != ";"):
        return mark
    remedy = "Give decimal='.' or decimal=',' to say which is the decimal mark."
    if separator == "," or len(marked) < len(cells):
        raise InputError(f"{name}: {quoted(marked[0])} may have a decimal or a thousands mark. {remedy}")
    warn(f"{name}: the mark in {quoted(marked[0])} was read as decimal, but may part thousands. {remedy}")
    return mark
