"""A plain table in a file: a row for each animal, with its ID and then its counts. The header is optional."""

import re
from collections.abc import Iterator, Sequence

import pandas as pd

from mivque._errors import InputError, listed, warn
from mivque._io.genotypes.calls import Calls, marker_table
from mivque._io.genotypes.counts import MissingCodes, Row, gathered, is_count
from mivque._io.genotypes.families import plink_ids
from mivque._io.genotypes.lines import animal_rows, data_lines
from mivque._io.headings import role_of
from mivque._io.ids import id_labels
from mivque._io.wide import WideTable

SAMPLE_HEADING = re.compile(r"(?i)(sample|taxa|line|name|genotype|accession|variety|clone)s?[\W_]?(id|name)?")
MARKER_HEADING = re.compile(r"(?i)(snp|marker|locus|variant|rs)s?[\W_]?(id|name)?#?")
MARKER_NAME = re.compile(r"(?i)(rs|snp|marker|AX-|BovineHD|Hapmap|ARS-BFGL-|chr\w+[:_])[\W_]?(NGS-)?\d")


def heads_ids(heading: object) -> bool:
    """Whether a column's name says that it holds the animals' IDs."""
    return role_of(heading) == "animal" or bool(SAMPLE_HEADING.fullmatch(str(heading)))


def has_families(headings: Sequence[object]) -> bool:
    return [str(heading).lstrip("#").upper() for heading in headings[:2]] == ["FID", "IID"]


def table_ids(animals: Sequence[object], heading: object, markers: pd.Index, what: str) -> pd.Index:
    """The first column as IDs, unless it is plainly something else."""
    first = [str(animal) for animal in animals[:100]]
    if len(set(first)) < len(first) and all(map(is_count, first)):
        raise InputError(
            f"The first column of the {what} holds allele counts, and no IDs. Put each animal's ID before its "
            "genotypes, with a row for each animal and a column for each marker."
        )
    named_as_markers = all(map(MARKER_NAME.match, first)) and not MARKER_NAME.match(str(markers[0]))
    if named_as_markers or MARKER_HEADING.fullmatch(str(heading)):
        warn(
            f"The rows of the {what}, such as {listed(first, 3)}, look like markers, but were read as animals. If "
            "they are markers, transpose the table."
        )
    return id_labels(animals, what)


def read_plain_table(table: WideTable, missing: MissingCodes, header: bool | None) -> Calls:
    """Without a header the markers are numbered from 1."""
    has_header = _is_header(table.sample[0], missing) if header is None else header
    body = table.sample[1:] if has_header else table.sample
    headings = _headings(table.sample[0], body) if has_header else ["", *range(1, _width(body))]
    with_families = has_families(headings)
    labels = 2 if with_families or (has_header and _has_row_numbers(headings, body)) else 1
    markers = marker_table(headings[labels:])
    if not len(markers):
        raise InputError(
            f"{table.name} has one column, where an ID and genotypes are expected. Check the file, or give separator=."
        )
    families: list[str] = []

    def rows() -> Iterator[Row]:
        lines = data_lines(table, has_header)
        for leading, row in animal_rows(table, lines, missing, labels=labels, animal=labels - 1, markers=len(markers)):
            families.append(leading[0])
            yield row

    animals, values = gathered(rows(), markers.index, table.name)
    if with_families:
        ids = plink_ids(families, animals, table.name)
    else:
        ids = table_ids(animals, headings[labels - 1], markers.index, f"genotype table {table.name}")
    return Calls(ids=ids, markers=markers, values=values)


def _is_header(cells: list[str], missing: MissingCodes) -> bool:
    """An animal's row is mostly counts, even with a slip in it."""
    if not cells[0] or cells[0] == "#" or heads_ids(cells[0]):
        return True
    names = {cell for cell in cells[1:] if not is_count(cell) and not missing.has(cell)}
    return 2 * len(names) > len(cells) - 1


def _width(body: list[list[str]]) -> int:
    """The usual number of fields, less the one that a separator at the end of every line adds."""
    widths = [len(cells) for cells in body]
    usual = max(widths, key=widths.count)
    return usual if any(cells[-1] for cells in body) else usual - 1


def _headings(cells: list[str], body: list[list[str]]) -> list[object]:
    """A heading for each column that holds anything."""
    is_commented = cells[0] == "#" and all(len(row) < len(cells) for row in body)
    headings: list[object] = [*(cells[1:] if is_commented else cells)]
    while headings and not headings[-1] and not any(any(row[len(headings) - 1 :]) for row in body):
        headings.pop()
    # R's write.table gives the column of row names no heading.
    is_one_short = all(len(row) == len(headings) + 1 for row in body) and any(row[-1] for row in body)
    if is_one_short and (not heads_ids(headings[0]) or _counts_rows(body)):
        return ["", *headings]
    return headings


def _counts_rows(body: list[list[str]]) -> bool:
    first = [row[0] for row in body]
    return any(first == [str(start + row) for row in range(len(body))] for start in (0, 1))


def _has_row_numbers(headings: list[object], body: list[list[str]]) -> bool:
    """Whether the IDs are in the second column, after the row names that R and pandas write."""
    if headings[0] or len(headings) < 3:
        return False
    second = [row[1] for row in body if len(row) > 1]
    are_ids = len(set(second)) == len(second) and 2 * sum(map(is_count, second)) < len(second)
    return heads_ids(headings[1]) or (are_ids and _counts_rows(body))
