"""The layout of a text table, judged from its first lines: the separator, the titles and the header."""

import collections
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from mivque._errors import InputError, quoted
from mivque._io.cells import MISSING_TEXT, is_number

SAMPLE_LINES = 200
LONGEST_LINE = 2**26
SEPARATORS = ("\t", ";", ",", "|", " ")
WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')

HeaderTest = Callable[[list[str], list[list[str]]], bool]


@dataclass(frozen=True)
class Layout:
    separator: str  # a space stands for any run of blanks
    titles: list[str]  # the lines above the table that are not empty
    header: list[str] | None
    width: int
    first_line: int  # of the data, from 0


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word or text.replace('""', '"').strip() for text, word in WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def first_lines(data: bytes, name: str) -> list[str]:
    lines: list[str] = []
    at = filled = 0
    while at < len(data) and filled < SAMPLE_LINES and at < LONGEST_LINE:
        end = data.find(b"\n", at, at + LONGEST_LINE)
        if end < 0:
            raise InputError(
                f"Line {len(lines) + 1} of {name} is longer than the limit of {LONGEST_LINE:,} bytes. "
                "Check that the file has a line for each row."
            )
        lines.append(data[at:end].decode())
        at, filled = end + 1, filled + (end > at)
    return lines


def _common_width(rows: list[list[str]]) -> tuple[int, float]:
    counts = collections.Counter(map(len, rows))
    width = max(counts, key=lambda size: (size > 1 and counts[size] > len(rows) / 5, counts[size], size))
    return width, sum(count for size, count in counts.items() if size > 1) / len(rows)


def _guess_separator(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip() and not line.startswith("#")] or lines
    shares = {}
    for separator in SEPARATORS:
        rows = [split(line, separator) for line in filled]
        shares[separator] = _common_width(rows)[1]
        if separator == "," and shares[separator] > 0.5 and any(_commas_are_decimal(filled, other) for other in "| "):
            shares[separator] = 0
        if shares[separator] > 0.5:
            return separator
    return next((separator for separator in SEPARATORS[:-1] if shares[separator] >= 0.25), ",")


def _commas_are_decimal(lines: list[str], separator: str) -> bool:
    """Whether the other separator parts the lines evenly, and the commas lie inside numbers."""
    rows = [split(line, separator) for line in lines]
    if len({len(split(line, ",")) for line in lines}) == 1 < len(set(map(len, rows))):
        return False
    body = rows[len(rows) // 2 :]
    in_number = [is_number(cell) for row in body for cell in row if "," in cell]
    return len(set(map(len, body))) == 1 and len(body[0]) > 1 and 2 * sum(in_number) >= len(in_number)


def _is_title(line: str, cells: list[str], width: int, separator: str) -> bool:
    """Too short to be a header, or a single cell of words padded to the table's width."""
    filled = [cell for cell in cells if cell]
    if line.startswith("#"):
        return len(cells) != width or len(filled) < 2
    if any(is_number(cell) for cell in cells[:1]) or width < 2:
        return False
    if separator == " ":
        return not width - 1 <= len(cells) <= width
    return (len(filled) == 1 and (" " in filled[0] or len(cells) == 1)) or len(filled) <= 2 < width - 2


def looks_like_header(cells: list[str], body: list[list[str]]) -> bool:
    """No cell is a number or a missing code, unless its column is otherwise text."""
    columns = [[row[i] for row in body if i < len(row)] for i in range(len(cells))]
    numeric = [any(map(is_number, column[:20])) for column in columns]
    named = [not is_number(cell) and cell not in MISSING_TEXT for cell in cells]
    if any(name and number for name, number in zip(named, numeric, strict=True)):
        return sum(named) > sum(map(is_number, cells)) or not is_number(cells[0])
    return all(name or not cell for name, cell in zip(named, cells, strict=True)) and not any(numeric)


def find_layout(data: bytes, name: str, separator: str | None, header: bool | HeaderTest) -> Layout:
    lines = first_lines(data, name)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0])
    if declared:
        separator, lines[0] = separator or declared.group(1), ""
    if separator is None:
        separator = _guess_separator(lines)
    elif len(separator.encode()) != 1 or separator in '"\n':
        raise InputError(f"separator= must be one character, or a space for any blanks: {quoted(separator)}.")
    rows = {i: cells for i, line in enumerate(lines) if any(cells := split(line, separator))}
    if not rows:
        raise InputError(f"{name} is empty.")
    width, numbers = _common_width(list(rows.values()))[0], list(rows)

    def is_header(at: int) -> bool:
        body = [rows[i] for i in numbers[at + 1 :]]
        return header if isinstance(header, bool) else header(rows[numbers[at]], body)

    start = 0
    while start < len(numbers) - 1 and _is_title(lines[numbers[start]], rows[numbers[start]], width, separator):
        start += 1
    if start and not is_header(start):
        # Without a header to mark the table's top, only a comment or a lone phrase is surely no row.
        start = next(
            at for at, i in enumerate(numbers)
            if at == start or not (lines[i].startswith("#") or (len(rows[i]) == 1 and " " in lines[i].strip()))
        )  # fmt: skip
    elif not start and not is_header(0):
        start = _header_under_a_word(rows, numbers, is_header)
    titles, first = [lines[i] for i in numbers[:start]], numbers[start]
    if not is_header(start):
        return Layout(separator, titles, None, width, first)
    names = [re.sub(r"^#\s*", "", rows[first][0]) or rows[first][0], *rows[first][1:]]
    return Layout(separator, titles, names, width, first + 1)


def _header_under_a_word(rows: dict[int, list[str]], numbers: list[int], is_header: Callable[[int], bool]) -> int:
    """A title of one word, padded to full width, shows only by the header that follows it."""
    for at, i in enumerate(numbers[:10]):
        if sum(map(bool, rows[i])) > 1:
            return at if is_header(at) else 0
    return 0
