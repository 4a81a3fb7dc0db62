"""One pass over delimited text, for what a CSV parser does not report: the shape of each row, and the
columns in which reading a number would lose its spelling."""

from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef enum:
    TAB = 9
    NEWLINE = 10
    SPACE = 32
    QUOTE = 34
    ZERO = 48
    NINE = 57
    EXPONENT = 101  # e
    LOWER_CASE = 32  # the bit
    EXACT_DIGITS = 15


cdef inline bint blank(uint8_t byte, uint8_t separator) noexcept nogil:
    return (byte == SPACE or byte == TAB) and (byte != separator or separator == SPACE)


cdef inline bint loses_spelling(const uint8_t* text, Py_ssize_t size) noexcept nogil:
    """True of 007, of 1E5, and of more digits than a double holds."""
    cdef Py_ssize_t i, letters = 0
    for i in range(size):
        if text[i] | LOWER_CASE == EXPONENT and 0 < i < size - 1:
            letters += 1
        elif not ZERO <= text[i] <= NINE:
            return False
    return letters == 1 or (letters == 0 and (size > EXACT_DIGITS or (size > 1 and text[0] == ZERO)))


def scan(const uint8_t[::1] text, uint8_t separator, Py_ssize_t lines, uint8_t[::1] spelled):
    """For each row: its offset, its line, its fields, and its fields up to the last that is not empty.

    The text ends with a newline. A space as separator stands for any run of blanks. A row whose quote is
    never closed has -1 fields. `spelled` is set for the columns that must stay text.
    """
    cdef int64_t[:, ::1] rows = np.zeros((lines, 4), np.int64)
    cdef Py_ssize_t at = 0, size = text.shape[0], row = 0, line = 1, field, begin, end
    with nogil:
        while at < size:
            rows[row, 0], rows[row, 1], field = at, line, 0
            while True:
                while blank(text[at], separator):
                    at += 1
                if separator == SPACE and text[at] == NEWLINE:
                    break
                begin, end = at, -1
                if text[at] == QUOTE:
                    begin = at = at + 1
                    while at < size and (text[at] != QUOTE or text[at + 1] == QUOTE):
                        line += text[at] == NEWLINE
                        at += 2 if text[at] == QUOTE else 1
                    if at >= size:
                        field = -1
                        break
                    end = at
                while not (text[at] == NEWLINE or text[at] == separator or
                           (separator == SPACE and text[at] == TAB)):
                    at += 1
                end = at if end < 0 else end
                while end > begin and blank(text[end - 1], separator):
                    end -= 1
                while begin < end and blank(text[begin], separator):
                    begin += 1
                if end > begin:
                    rows[row, 3] = field + 1
                    if field < spelled.shape[0] and loses_spelling(&text[begin], end - begin):
                        spelled[field] = True
                field += 1
                if text[at] == NEWLINE:
                    break
                at += 1
            rows[row, 2] = field
            at, line, row = at + 1, line + 1, row + 1
    return np.asarray(rows)[:row]
