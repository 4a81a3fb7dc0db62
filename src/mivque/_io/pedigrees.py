"""Finding the animal, sire and dam in a table, and telling a pedigree's header from its first animal."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mivque._errors import InputError, listed
from mivque._io.cells import MISSING_TEXT, is_number
from mivque._io.columns import find_column
from mivque._io.delimited import ROW_NAME
from mivque._io.layout import HeaderTest

UNKNOWN_PARENT = MISSING_TEXT | {"0", "*", "-"}
ROLES = {
    "animal": ("animal", "id", "ind", "individual", "indiv", "self", "progeny", "offspring", "iid", "tree"),
    "sire": ("sire", "father", "dad", "fid", "sid", "pat", "male", "parent1"),
    "dam": ("dam", "mother", "mum", "mom", "mid", "did", "mat", "female", "parent2"),
}
ROW_NAMES = (ROW_NAME, "Unnamed: 0", "X", "")


def role_of(name: object) -> str | None:
    """Whether a column's name says animal, sire or dam: `Sire`, `sire_id` and `ID.sire` all do."""
    plain = re.sub(r"[\W_]", "", str(name).lower())
    for spelling in (plain, plain.removesuffix("id"), plain.removeprefix("id")):
        for role, names in ROLES.items():
            if spelling in names:
                return role
    return None


def pedigree_columns(frame: pd.DataFrame, columns: Sequence[str] | None) -> list[Any]:
    """The names of the animal's, sire's and dam's columns. One parent's may be None."""
    names = list(frame.columns)
    if columns is not None and len(columns) == 3:
        # They are the animal, sire and dam in that order, unless their names all say otherwise.
        by_role = {role_of(column): column for column in columns}
        ordered = [by_role[role] for role in ROLES] if set(by_role) == set(ROLES) else columns
        return [find_column(names, column, " in the pedigree") for column in ordered]
    found: list[Any] = []
    for role, spellings in ROLES.items():
        matches = [name for name in names if role_of(name) == role]
        usual = [name for name in matches if str(name).strip().lower() in spellings[:2]]
        matches = usual or matches
        if len(matches) > 1:
            raise InputError(
                f"The pedigree's columns {listed(matches)} could each be the {role}. "
                "Name the animal, sire and dam columns with columns=."
            )
        found.append(matches[0] if matches else None)
    rest = [name for name in names if name not in found]
    if len(names) > 3 and rest and rest[0] == names[0] and str(names[0]) in ROW_NAMES and len(rest) > 1:
        rest = rest[1:]
    one_parent = found[0] is not None and found.count(None) == 1
    if one_parent and (not rest or str(rest[0]).lower() in ("sex", "year", "generation", "cohort")):
        return found
    if found.count(None) > len(rest) or (
        found.count(None) < 3
        and None in found
        and len(rest) > found.count(None)
        and any(name is not None and name not in names[:3] for name in found)
    ):
        raise InputError(
            f"The animal, sire and dam were not found among the pedigree's columns {listed(names, 10)}. "
            "Name them with columns=, and check separator=."
        )
    return [rest.pop(0) if name is None else name for name in found]


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def header_test(columns: Sequence[str], name: str) -> HeaderTest:
    given = {str(column).lower() for column in columns}

    def is_header(cells: list[str], body: list[list[str]]) -> bool:
        if sum(role_of(cell) is not None or cell.lower() in given for cell in cells) > 1:
            return True
        if all(re.fullmatch(f"[VX]{i + 1}", cell) for i, cell in enumerate(filter(None, cells))):
            return sum(map(bool, cells)) > 2
        cells = cells[1:4] if len(cells) > 3 and not cells[0] else cells[:3]
        ids = {cell for row in body for cell in row[:3]} - UNKNOWN_PARENT
        if len(cells) < 3 or any(cell in UNKNOWN_PARENT or cell in ids or is_number(cell) for cell in cells):
            return False
        shapes = set(map(_shape, ids))
        alike = [_shape(cell) in shapes for cell in cells]
        if not any(alike) or any(map(role_of, cells)):
            return True
        if all(alike) and any("9" in _shape(cell) for cell in cells):
            return False
        raise InputError(
            f"The first line of {name}, {listed(cells)}, could be a header or an animal. "
            "Give header=True or header=False."
        )

    return is_header
