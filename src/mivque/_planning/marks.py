"""The rows of a layout on which a trait will be recorded, from the marks in its column."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mivque._arrays import Flags
from mivque._errors import InputError, listed, quoted, warn

YES = ("1", "true", "t", "yes", "y", "x", "+", "\u2713", "\u2714", "ja", "j", "oui", "si", "s\u00ed", "sim")
NO = ("0", "false", "f", "no", "n", "nein", "nee", "nej", "non", "n\u00e3o")
BLANK = ("", "-", "\u2013", ".", "*", "na", "n/a", "nan", "none", "null")
MISSING_CODES = ("-9", "-99", "-999", "-9999")
FEW_MARKS = 3  # so few different values are more likely codes than records
PILE = 0.05  # of the rows


def planned_rows(marks: pd.Series) -> Flags:
    """A column of yes and no, however spelt, means what it says. In any other, each value counts as a record."""
    codes, distinct = pd.factorize(marks)
    spellings = np.array([*map(_spelling, distinct), ""])
    words = spellings[codes]  # a missing cell has the code -1
    is_marked = ~np.isin(words, BLANK)
    is_yes = np.isin(words, YES)
    is_no = np.isin(words, NO)
    column = f"The layout's column {quoted(marks.name)}"

    is_placeholder = is_marked.any() and (words[is_marked] == "0").all()
    if is_placeholder or (is_marked & ~is_yes & ~is_no).any():
        _warn_if_doubtful(column, words[is_marked], has_blanks=not is_marked.all())
        return is_marked
    if not is_yes.any():
        raise InputError(f"{column} marks no row. Mark with True the rows that will have the trait, or remove it.")
    if (words == "0").any() and not is_marked.all():
        warn(
            f"{column} has 1, 0 and empty cells, and only the rows with 1 count as planned. If 0 is a record, "
            "mark the rows with True and False."
        )
    return is_yes


def _spelling(mark: object) -> str:
    return str(mark).strip().lower().removesuffix(".0")


def _warn_if_doubtful(column: str, words: NDArray[np.str_], *, has_blanks: bool) -> None:
    """Of values that count as records, but may have been meant as their absence."""
    distinct, counts = np.unique(words, return_counts=True)
    is_doubtful = np.isin(distinct, MISSING_CODES) | (np.isin(distinct, NO) & (counts >= PILE * len(words)))
    if 1 < len(distinct) <= FEW_MARKS and not has_blanks:
        is_doubtful[:] = True
    if is_doubtful.any():
        warn(
            f"{column} has {listed(distinct[is_doubtful])}, and every row with a value counts as planned. If some "
            "will not have the trait, leave them empty, or mark the rows with True and False."
        )
