"""A user's pedigree: checked, completed and sorted."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats, Indices
from mivque._errors import InputError, counted, listed, quoted, warn
from mivque._io.cells import Code, as_list, without_codes
from mivque._io.columns import as_frame, label_of, labels
from mivque._io.origin import cautions_of, notes_of, place
from mivque._io.pedigrees import UNKNOWN_PARENT, header_test, pedigree_columns
from mivque._io.tables import Source, read_table
from mivque._kernels import pedigree as kernel
from mivque._relationships.additive import Additive
from mivque._relationships.lineage import FamilyTree, Lineage, additive_of, kinship_of
from mivque._relationships.spelling import other_spelling


class Pedigree:
    """Animals and their parents, in any order.

    `columns` names the animal, sire and dam columns. `missing` adds codes for an unknown parent.
    `inbreeding=False` builds A-inverse as if no animal were inbred. `groups` lists the labels that stand
    for groups of unknown parents, which are fitted as fixed effects.
    """

    def __init__(
        self,
        frame: Any,
        *,
        columns: Sequence[str] | None = None,
        missing: Code | Iterable[Code] | None = None,
        inbreeding: bool = True,
        groups: Iterable[Code] | None = None,
    ) -> None:
        frame = as_frame(frame, "pedigree's rows")
        self._allow_for_inbreeding = bool(inbreeding)
        self._groups = tuple(dict.fromkeys(map(label_of, as_list(groups))))
        self._unknown = (UNKNOWN_PARENT | {label_of(code) for code in as_list(missing)}) - set(self._groups)
        self._notes = notes_of(frame)
        self.cautions = cautions_of(frame)
        rows, ids = self._coded(frame, pedigree_columns(frame, columns), as_list(missing))
        rows = self._merged(frame, rows, ids)

        parents = np.full((len(ids), 2), -1, np.int32)
        parents[rows[:, 0]] = rows[:, 1:]
        self._without_row = len(ids) - len(rows)
        self._check_spellings(ids, rows)
        order, generation = kernel.parents_first(parents)
        if generation is None:
            raise InputError(_loop_message(ids, order))
        number = np.argsort(order).astype(np.int32)
        parents = parents[order]
        self._ids, self._generation = ids[order], generation[order]
        self._parents = np.where(parents < 0, -1, number[np.maximum(parents, 0)]).astype(np.int32)
        self._parent_groups = np.maximum(-2 - parents, -1)
        self._tree = FamilyTree(
            ids=self._ids,
            parents=self._parents,
            parent_groups=self._parent_groups,
            generation=self._generation,
            groups=self._groups,
        )

    def _coded(self, frame: pd.DataFrame, names: list[Any], missing: list[Code]) -> tuple[Indices, pd.Index]:
        """Rows of animal, sire and dam numbers: -1 is unknown, and -2 - g is group g."""
        used = frame[[name for name in names if name is not None]]
        if missing:
            used = used.apply(without_codes, codes=missing)
            used.attrs = frame.attrs
        coded = [
            (np.full(len(frame), -1), pd.Index([], dtype=object)) if name is None else labels(used, name, True)
            for name in names
        ]
        every = np.concatenate([distinct.to_numpy() for _, distinct in coded])
        numbers, distinct = pd.factorize(every)
        ids = pd.Index(distinct, dtype=object)
        group = pd.Index(self._groups, dtype=object).get_indexer(ids)
        if absent := [name for i, name in enumerate(self._groups) if i not in group]:
            raise InputError(f"No parent in the pedigree is {listed(absent)}. Correct groups=.")
        real = ~ids.isin(self._unknown) & (group < 0)
        numbers = np.where(real, np.cumsum(real) - 1, np.where(group < 0, -1, -2 - group))[numbers]
        parts = np.split(numbers, np.cumsum([len(distinct) for _, distinct in coded[:2]]))
        rows = np.column_stack([np.append(part, -1)[codes] for part, (codes, _) in zip(parts, coded, strict=True)])
        nameless = (rows[:, 0] < 0) & (rows[:, 1:] != -1).any(axis=1)
        if nameless.any():
            raise InputError(
                f"The pedigree gives parents but no animal on {place(frame, np.argmax(nameless))}: an empty "
                "cell, 0, NA or a group cannot be an animal. Give the animal an ID, or remove the row."
            )
        if not real.any():
            raise InputError("The pedigree has no animals.")
        return rows, ids[real]

    def _merged(self, frame: pd.DataFrame, rows: Indices, ids: pd.Index) -> Indices:
        """One row an animal."""
        positions = np.flatnonzero(rows[:, 0] >= 0)
        first = np.empty(len(ids), np.int64)
        first[rows[positions[::-1], 0]] = positions[::-1]
        earlier = first[rows[positions, 0]]
        clashes = np.flatnonzero((rows[positions] != rows[earlier]).any(axis=1))
        if len(clashes):
            pair = earlier[clashes[0]], positions[clashes[0]]
            versions = [
                f"{listed(ids[p] if p >= 0 else 'unknown' for p in rows[at, 1:])} on {place(frame, at)}" for at in pair
            ]
            raise InputError(
                f"Animal {quoted(ids[rows[pair[0], 0]])} has two different sets of parents: "
                f"{' and '.join(versions)}. Correct or remove one of the rows."
                + (f" {len(clashes) - 1:,} more rows clash in the same way." if len(clashes) > 1 else "")
            )
        self._repeated = int((earlier != positions).sum())
        if len(positions) < len(rows):
            self._notes.append(f"{counted(len(rows) - len(positions), 'pedigree row')} without an ID skipped")
        return rows[positions[earlier == positions]]

    def _check_spellings(self, ids: pd.Index, rows: Indices) -> None:
        """A parent without a row may be a known animal in another spelling, or a code for unknown."""
        listed_ids = np.zeros(len(ids), bool)
        listed_ids[rows[:, 0]] = True
        if listed_ids.all():
            return
        if pair := other_spelling(ids[~listed_ids], ids[listed_ids]):
            warn(
                f"The parent {quoted(pair[0])} has no row in the pedigree, but {quoted(pair[1])} has. They were "
                "taken for two animals. If they are one, spell it one way."
            )
        codes = ids[~listed_ids].str.fullmatch(r"(?i)-\d+|0+|\?+|un?k(nown)?|none|missing|n\.?a\.?")
        if codes.any():
            warn(
                f"The parent {listed(ids[~listed_ids][codes])} was taken for an animal. If it means unknown, "
                "declare it with missing=; if it is a group, with groups=."
            )

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def ids(self) -> pd.Index:
        """Every animal, parents before their offspring."""
        return pd.Index(self._ids.to_numpy(), name="animal")

    @cached_property
    def _f(self) -> Floats:
        return (self._kinship if self._allow_for_inbreeding else additive_of(self._tree, inbreeding=True)).diagonal - 1

    @property
    def inbreeding(self) -> "pd.Series[float]":
        """Each animal's inbreeding coefficient."""
        return pd.Series(self._f, index=self.ids, name="inbreeding", copy=True)

    @cached_property
    def _kinship(self) -> Additive:
        return kinship_of(self._tree, inbreeding=self._allow_for_inbreeding)

    def _lineage(self) -> Lineage:
        return Lineage(
            tree=self._tree,
            kinship=self._kinship,
            unknown=frozenset(self._unknown),
            groups=self._groups,
            remarks=tuple(self._remarks()),
        )

    def to_frame(self) -> pd.DataFrame:
        """The sorted pedigree, with each animal's generation and inbreeding."""
        names = np.concatenate([self._ids.to_numpy(), self._groups[::-1], [None]]).astype(object)
        sire, dam = names[np.where(self._parent_groups < 0, self._parents, -2 - self._parent_groups)].T
        columns = {"sire": sire, "dam": dam, "generation": self._generation, "inbreeding": self._f}
        return pd.DataFrame({"animal": self._ids.to_numpy(), **columns})

    def _remarks(self) -> list[str]:
        sires, dams = self._parents.T
        counts = {
            "without a row of their own, added as founders: {:,} parents": self._without_row,
            "merged: {:,} repeated rows": self._repeated,
            "used both as sire and as dam: {:,} animals": len(np.intersect1d(sires[sires >= 0], dams)),
            "from selfing: {:,} animals": int(((sires == dams) & (sires >= 0)).sum()),
            "unknown-parent groups: {:,}": len(self._groups),
        }
        return [text.format(count) for text, count in counts.items() if count] + self._notes

    def __str__(self) -> str:
        known, f = (self._parents >= 0).sum(axis=1), self._f
        lines = [
            f"Pedigree of {counted(len(self), 'animal')} in {counted(self._generation.max() + 1, 'generation')}",
            f"founders: {(known == 0).sum():,}; one parent known: {(known == 1).sum():,}; "
            f"both known: {(known == 2).sum():,}",
            f"inbred: {(f > 0).sum():,}; mean inbreeding {f.mean():.4f}, highest {f.max():.4f}"
            + ("" if self._allow_for_inbreeding else "; ignored in A-inverse"),
        ]
        return "\n  ".join(lines + self._remarks())

    def __repr__(self) -> str:
        return f"<Pedigree of {counted(len(self), 'animal')}>"


def lineage_of(pedigree: Pedigree) -> Lineage:
    """A pedigree's data, for the rest of the package. The first call computes its inbreeding."""
    return pedigree._lineage()  # noqa: SLF001


def _loop_message(ids: pd.Index, loop: Indices) -> str:
    names = [quoted(name) for name in ids[np.append(loop, loop[0])]]
    shown = names if len(names) <= 30 else [*names[:20], f"... ({len(loop):,} animals in all) ...", *names[-3:]]
    return (
        f"The pedigree has a loop, in which animal {names[0]} is its own ancestor: {' -> '.join(shown)} "
        "(each is followed by its parent). Correct one of these parents, or make it unknown."
    )


def read_pedigree(
    source: Source,
    *,
    columns: Sequence[str] | None = None,
    missing: Code | Iterable[Code] | None = None,
    inbreeding: bool = True,
    groups: Iterable[Code] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Pedigree:
    """Read a pedigree from a file. The options are those of `Pedigree` and of `read_records`."""
    names = as_list(columns)
    name = os.path.basename(source) if isinstance(source, str | os.PathLike) else "the pedigree"
    frame = read_table(
        source, names, [], header_test(names, name) if header is None else header, ids=True,
        separator=separator, encoding=encoding, sheet=sheet,
    )  # fmt: skip
    return Pedigree(frame, columns=names or None, missing=missing, inbreeding=inbreeding, groups=groups)
