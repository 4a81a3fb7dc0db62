"""One pass over delimited text, for what a CSV parser does not report."""

from mivque._arrays import Flags, Indices

def scan(text: bytes, separator: int, lines: int, spelled: Flags) -> Indices:
    """Find the shape of each row, and the columns in which reading a number would lose its spelling.

    Parameters
    ----------
    text
        It must end with a newline.
    separator
        A byte. A space stands for any run of spaces and tabs.
    lines
        No fewer than the newlines in the text.
    spelled : uint8
        Set for each column that holds the like of 007, 1E5 or a whole number of 16 digits.

    Returns
    -------
    Indices
        For each row: its offset in the text, its line from 1, its fields, and its fields up to the last that
        is not empty. A row whose quote is never closed has -1 fields.
    """
