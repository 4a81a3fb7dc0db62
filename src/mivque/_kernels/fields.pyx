"""One pass over delimited text, for what a CSV parser does not report: the shape of each row, and the
columns in which reading a number would lose its spelling."""

from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef enum:  # bytes
    TAB = 9
    NEWLINE = 10
    SPACE = 32
    QUOTE = 34
    ZERO = 48
    NINE = 57
    UPPER_E = 69
    LOWER_E = 101

cdef enum:  # what is reported of a row
    OFFSET = 0
    LINE = 1
    FIELDS = 2
    FILLED_FIELDS = 3

cdef enum:
    EXACT_DIGITS = 15  # that a double always holds
    UNCLOSED = -1  # the fields of a row whose quote is never closed


cdef inline bint is_blank(uint8_t byte, uint8_t separator) noexcept nogil:
    """A space or a tab, unless tabs separate the fields."""
    return (byte == SPACE or byte == TAB) and (byte != separator or separator == SPACE)


cdef inline bint ends_field(uint8_t byte, uint8_t separator) noexcept nogil:
    return byte == NEWLINE or byte == separator or (separator == SPACE and byte == TAB)


cdef inline bint loses_spelling(const uint8_t* text, Py_ssize_t size) noexcept nogil:
    """True of 007, of 1E5, and of more digits than a double holds."""
    cdef Py_ssize_t exponents = 0
    cdef Py_ssize_t at
    for at in range(size):
        if ZERO <= text[at] <= NINE:
            continue
        if not ((text[at] == LOWER_E or text[at] == UPPER_E) and 0 < at < size - 1):
            return False
        exponents += 1
    if exponents:
        return exponents == 1
    return size > EXACT_DIGITS or (size > 1 and text[0] == ZERO)


def scan(const uint8_t[::1] text, uint8_t separator, Py_ssize_t lines, uint8_t[::1] spelled):
    """For each row: its offset, its line, its fields, and its fields up to the last that is not empty."""
    cdef int64_t[:, ::1] rows = np.zeros((lines, 4), np.int64)
    cdef Py_ssize_t size = text.shape[0]
    cdef Py_ssize_t at = 0
    cdef Py_ssize_t row = 0
    cdef Py_ssize_t line = 1
    cdef Py_ssize_t field, begin, end
    cdef bint is_quoted
    with nogil:
        while at < size:
            rows[row, OFFSET] = at
            rows[row, LINE] = line
            field = 0
            while True:
                while is_blank(text[at], separator):
                    at += 1
                if separator == SPACE and text[at] == NEWLINE:
                    break

                # The field's text is [begin, end). Between quotes it may hold newlines and doubled quotes.
                is_quoted = text[at] == QUOTE
                if is_quoted:
                    at += 1
                begin = end = at
                if is_quoted:
                    while at < size and (text[at] != QUOTE or text[at + 1] == QUOTE):
                        if text[at] == NEWLINE:
                            line += 1
                        at += 2 if text[at] == QUOTE else 1
                    if at >= size:
                        field = UNCLOSED
                        break
                    end = at
                while not ends_field(text[at], separator):
                    at += 1
                if not is_quoted:
                    end = at

                while end > begin and is_blank(text[end - 1], separator):
                    end -= 1
                while begin < end and is_blank(text[begin], separator):
                    begin += 1
                if end > begin:
                    rows[row, FILLED_FIELDS] = field + 1
                    if field < spelled.shape[0] and loses_spelling(&text[begin], end - begin):
                        spelled[field] = True

                field += 1
                if text[at] == NEWLINE:
                    break
                at += 1
            rows[row, FIELDS] = field
            at += 1
            line += 1
            row += 1
    return np.asarray(rows)[:row]
