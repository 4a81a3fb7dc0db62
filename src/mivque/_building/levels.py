"""The levels of a random term, read from one of its columns on all rows of the records."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mivque._arrays import Flags
from mivque._building.coding import crossed
from mivque._building.expressions import Class, Evaluator, sorted_class
from mivque._building.parents import SIDES, Family, UnknownParents, side_named
from mivque._building.specification import Random
from mivque._errors import quoted, warn
from mivque._io.columns import labels
from mivque._io.headings import role_of
from mivque._io.origin import merged_spellings, was_read_as_numbers
from mivque._io.pedigrees import UNKNOWN_PARENT
from mivque._relationships.kinship import Kinship
from mivque._relationships.pedigree import Pedigree


@dataclass(frozen=True, eq=False, kw_only=True)
class Within:
    """The classes that related levels are crossed with, as the site is in "animal:site"."""

    before: dict[str, Class]  # the parts that are written before the ID
    after: dict[str, Class]


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelColumn:
    name: str
    levels: Class  # with `within`, the IDs alone
    usable: Flags  # the rows that can be used; an unknown parent does not count against one
    unknown_parents: UnknownParents | None = None
    within: Within | None = None


class LevelReader:
    """Reads the columns of one term."""

    def __init__(self, spec: Random, evaluator: Evaluator, family: Family) -> None:
        self.spec = spec
        self.evaluator = evaluator
        self.family = family
        self.kinship = family.kinship(spec)

    def read(self, column: str) -> LevelColumn:
        if ":" not in column or column in self.evaluator.frame:
            return self._plain(column, self.family.is_parent(column))
        parts = [part.strip() for part in column.split(":")]
        if self.kinship is None:
            return self._interaction(column, parts)
        return self._related_interaction(column, parts, self.kinship)

    def _class(self, column: str) -> Class:
        return sorted_class(self.evaluator.frame, self.evaluator.column(column))

    def _plain(self, column: str, is_parent: bool) -> LevelColumn:
        frame = self.evaluator.frame
        name = self.evaluator.column(column)
        written = self._class(column) if self.kinship is None else Class(*labels(frame, name, ids=True))
        _warn_of_decimal_levels(frame, name)
        is_unknown = np.append(written.levels.isin(self._unknown_labels(column, written, is_parent)), True)
        levels = Class(np.where(is_unknown[written.codes], -1, written.codes), written.levels)
        if not is_parent:
            return LevelColumn(name=column, levels=levels, usable=levels.known)
        levels, unknown_parents = self.family.complete(column, written, levels, self.spec)
        usable = np.ones(len(frame), bool)
        return LevelColumn(name=column, levels=levels, usable=usable, unknown_parents=unknown_parents)

    def _unknown_labels(self, column: str, written: Class, is_parent: bool) -> set[str]:
        if isinstance(self.spec.relationship, Pedigree):
            lineage = self.family.lineages[self.spec.relationship]
            return {*lineage.unknown, *lineage.groups}
        if not is_parent:
            return set()
        unknown = self.family.declared_unknown() | UNKNOWN_PARENT
        if self.kinship is not None:
            return {label for label in unknown if label not in self.kinship.labels}
        if not self.family.has_pedigree(column) and _counts_from_zero(written):
            warn(
                f"The levels of {quoted(column)} count from 0, so 0 is one of them. If it means unknown, use missing=."
            )
            return unknown - {"0"}
        return unknown

    def _interaction(self, column: str, parts: list[str]) -> LevelColumn:
        """Independent cells. A cell is unknown with its dam, or with its sire if it names no dam."""
        classes = {part: self._class(part) for part in parts}
        dams = [part for part in parts if side_named(part) == SIDES["dam"]]
        parents = dams or [part for part in parts if side_named(part) is not None]
        if not parents:
            cells = crossed(list(classes.values()))
            usable = cells.known | self.family.is_parent(column)
            return LevelColumn(name=column, levels=cells, usable=usable)

        parent = self._plain(parents[0], is_parent=True)
        others = [levels for part, levels in classes.items() if part != parent.name]
        cells = crossed(list((classes | {parent.name: parent.levels}).values()))
        usable = ~parent.levels.known | cells.known
        unknown = parent.unknown_parents
        if unknown is not None:
            unknown = dataclasses.replace(unknown, owners=crossed([unknown.owners, *others]), side=None)
        return LevelColumn(name=column, levels=cells, usable=usable, unknown_parents=unknown)

    def _related_interaction(self, column: str, parts: list[str], kinship: Kinship) -> LevelColumn:
        """One part holds IDs, and the others are classes. Numbered classes may match a few IDs by chance."""
        classes = {part: self._class(part) for part in parts}

        def likeness_to_ids(part: str) -> tuple[bool, int]:
            matches = int((kinship.labels.get_indexer(classes[part].levels) >= 0).sum())
            return matches > 0 and role_of(part) is not None, matches

        id_part = max(parts, key=likeness_to_ids)
        place = parts.index(id_part)
        ids = self._plain(id_part, self.family.is_parent(id_part) or self.family.is_parent(column))
        within = Within(
            before={part: classes[part] for part in parts[:place]},
            after={part: classes[part] for part in parts[place + 1 :]},
        )
        usable = np.all([ids.usable, *(classes[part].known for part in parts if part != id_part)], axis=0)
        return dataclasses.replace(ids, name=column, usable=usable, within=within)


def _warn_of_decimal_levels(frame: pd.DataFrame, name: Hashable) -> None:
    file_shows_no_merge = was_read_as_numbers(frame, name) and not merged_spellings(frame, name)
    if frame[name].dtype.kind == "f" and not file_shows_no_merge and (frame[name] % 1 > 0).any():
        warn(
            f"The levels in {quoted(name)} are decimal numbers, so 1.1 and 1.10 are one level. If they are "
            f"labels, read them with text=[{quoted(name)}]."
        )


def _counts_from_zero(written: Class) -> bool:
    """Whether the levels are 0, 1, 2, ..., with 0 about as common as the others."""
    counts = np.bincount(written.codes[written.known])
    is_run = len(counts) > 1 and written.levels[0] == "0" and written.levels[-1] == str(len(counts) - 1)
    return bool(is_run and counts[0] <= 2 * counts[1:].max())
