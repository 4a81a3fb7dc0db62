"""Signs that a spreadsheet has changed a column of IDs or levels."""

import itertools
import re
from collections.abc import Iterator

from mivque._errors import listed, quoted

SCIENTIFIC = re.compile(r"(?m)^\d(?:[.,]\d+)?[eE]\+[1-9]\d$")
LONG_NUMBER = re.compile(r"\n([1-9]\d{11,})(?=\n)")  # a search for newlines is quicker than one for ^
ERROR_VALUE = re.compile(r"(?m)^(?:#[A-ZÀ-Ý¡¿][A-ZÀ-Ý/0]+[!?]|#{3,}|Err:5\d\d)$")
MONTHS = (
    "Jan",
    "Feb",
    "Mar",
    "Mrz",
    "Apr",
    "May",
    "Mai",
    "Jun",
    "Jul",
    "Aug",
    "Sep",
    "Oct",
    "Okt",
    "Nov",
    "Dec",
    "Dez",
)
MONTH = f"(?:{'|'.join(MONTHS)})"
DATE = re.compile(
    rf"(?m)^(?:\d\d?(?:-|\. ){MONTH}(?:-\d\d)?|{MONTH}[- ]\d\d"
    r"|[0-3]?\d[/.][0-3]?\d[/.](?:19|20)\d\d|\d{4}-\d\d-\d\d 00:00:00)$"
)
SHOWN_DIGITS = 6  # of a long number, in a cell of the usual width
KEPT_DIGITS = 15
SAMPLE = 1000
EXPORT_AGAIN = "Export the column again from its source, into cells formatted as text."


def spreadsheet_damage(labels: list[str], column: object) -> Iterator[str]:
    """A caution for each kind of damage among a column's distinct labels."""
    lines = "\n".join(labels)  # one search of all is much faster than one of each
    where = f"Column {quoted(column)}"
    if rounded := _rounded(lines):
        yield (
            f"{where} has labels that seem to have lost their last digits in a spreadsheet, such as "
            f"{listed(rounded, 3)}, so that different ones may have become one. {EXPORT_AGAIN}"
        )
    if ("#" in lines or ":" in lines) and (errors := ERROR_VALUE.findall(lines)):
        yield (
            f"{where} has a spreadsheet's error value, {listed(errors)}, which was taken for a label like any other. "
            "Correct those cells, or empty them."
        )
    dates = DATE.findall(lines) if _may_have_dates(lines) else []
    # Where nearly all the labels are dates, they are meant to be.
    if dates and len(labels) - len(dates) > max(2, len(labels) / 10):
        yield (
            f"{where} has dates among its labels, such as {listed(dates, 3)}. A spreadsheet makes them out of labels "
            f"like 3-12, and different ones may have become one. {EXPORT_AGAIN}"
        )


def _may_have_dates(lines: str) -> bool:
    """A quick test that most IDs fail."""
    if not any(mark in lines for mark in "-/. "):
        return False
    signs = (*MONTHS, "/19", "/20", ".19", ".20", " 00:")
    return any(sign[0] in lines and sign in lines for sign in signs)


def _rounded(lines: str) -> list[str]:
    """Labels in scientific notation, or long numbers that all end in zeros where a spreadsheet leaves them."""
    if "+" in lines and (scientific := SCIENTIFIC.findall(lines)):
        return scientific
    matches = itertools.islice(LONG_NUMBER.finditer(f"\n{lines}\n"), SAMPLE)
    long_numbers = [match.group(1) for match in matches]
    if all(len(number.rstrip("0")) <= SHOWN_DIGITS for number in long_numbers):
        return long_numbers
    too_long = [number for number in long_numbers if len(number) > KEPT_DIGITS]
    # One number in ten ends in a zero by chance.
    zeros = sum(len(number) - KEPT_DIGITS for number in too_long)
    if zeros >= 6 and all(len(number.rstrip("0")) <= KEPT_DIGITS for number in too_long):
        return too_long
    return []
