"""Checks for a label that stands for unknown parents, and was taken for one animal that founded them all."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Indices
from mivque._errors import listed
from mivque._relationships.parentage import UNKNOWN, Parentage

WORD_FOR_UNKNOWN = re.compile(
    r"(?i)(?:(?:sire|dam|male|female)[ _.-]?)?"
    r"(?:un?k(?:nown|n)?[sdmf]?|missing|none|nil|null|n[./]?a\.?|n[./]d\.?|not[ _.-]?(?:known|recorded|available)"
    r"|o\.?p\.?|open(?:[ _.-]?pollinated)?|wild|bulk|poly(?:mix|cross)|pmx|mix(?:ed)?|multi(?:ple)?|self(?:ed)?"
    r"|base|founder|dummy|phantom|unbekannt|inconnue?|desconocid[oa]|desconhecid[oa]|onbekend|ukendt|sconosciuto)"
    r"(?:[ _.-]?(?:sire|dam|father|mother|male|female|parent)|[ _.-][sdmf])?"
    r"|[?*._\u2013\u2014-]+|x{3,}|0+"
)
NEGATIVE = re.compile(r"-\d+")
FILLER_DIGITS = re.compile(r"[A-Za-z]{0,6}(?:9{2,}[89]|(\d)\1{3,})")  # as in 9998 and NL000000
GROUP = re.compile(r"(?i)(?:g|gg|upg|grp|group|mf|unk|unknown|phantom)[ _.-]?\d+")
MOST_USED = 50  # the founders with a row whose names are looked at
SMALLEST_FAMILY = 6


def stand_in_parents(parentage: Parentage) -> Iterator[str]:
    """A parent that is named like a code, or that sits where only a code would."""
    parents = parentage.parents
    offspring = np.bincount(parents[parents >= 0], minlength=len(parentage.ids))
    has_row = parentage.table_rows >= 0
    named = _named_like_codes(parentage, offspring, has_row)
    suspects = named
    evidence = "its name"
    if not has_row.all():
        for find, finding in (
            (_sole_selfer, "its being both sire and dam, which no other animal is"),
            (_parents_of_the_base, "its place behind most of the animals at the top of the pedigree"),
            (_named_like_groups, "its name and its place behind the founders"),
        ):
            placed = find(parentage, offspring, has_row)
            if not np.isin(placed, suspects).all():
                suspects = np.union1d(suspects, placed)
                evidence = finding
    if len(suspects):
        names = listed(parentage.ids[suspects])
        subject = f"The parent {names}" if len(suspects) == 1 else f"Each of the parents {names}"
        children = np.isin(parents, suspects).any(axis=1).sum()
        if_real = "" if np.isin(suspects, named).any() else " If it is a real animal, give it a row of its own."
        yield (
            f"{subject} was taken for an animal, with {children:,} offspring in all, but looks like a code by "
            f"{evidence}. If it means unknown, declare it with missing=; if it is a group, with groups=.{if_real}"
        )


def _named_like_codes(parentage: Parentage, offspring: Indices, has_row: Flags) -> Indices:
    """Such as OP, WILD, -1 or 9999999. A code may have been given a row, as if it were a founder."""
    ids = parentage.ids
    founders = np.flatnonzero(has_row & (offspring > 1) & (parentage.parents < 0).all(axis=1))
    most_used = founders[np.argsort(-offspring[founders], kind="stable")[:MOST_USED]]
    candidates = np.union1d(np.flatnonzero(~has_row), most_used)
    codes = []
    for animal, label in zip(candidates.tolist(), ids[candidates].tolist(), strict=True):
        if FILLER_DIGITS.fullmatch(label):
            is_code = not label.strip("0") or (offspring[animal] > 1 and _stands_apart(label, ids))
        elif NEGATIVE.fullmatch(label):
            is_code = not has_row[animal]
        else:
            is_code = WORD_FOR_UNKNOWN.fullmatch(label) is not None
        if is_code:
            codes.append(animal)
    return np.array(codes, int)


def _stands_apart(label: str, ids: pd.Index) -> bool:
    """Where animals are numbered in turn, 999 is just the one after 997."""
    neighbours = [f"{label[:-2]}{ending:02}" for ending in range(1, 98)]
    return bool((ids.get_indexer(pd.Index(neighbours, dtype=object).difference([label])) < 0).all())


def _sole_selfer(parentage: Parentage, offspring: Indices, has_row: Flags) -> Indices:
    """Where plants are selfed, many are. A code for both parents is alone in it."""
    sires, dams = parentage.parents.T
    is_selfed = (sires == dams) & (sires >= 0)
    selfers = np.unique(sires[is_selfed])
    if len(selfers) == 1 and not has_row[selfers[0]] and SMALLEST_FAMILY <= is_selfed.sum() < has_row.sum():
        return selfers
    return np.zeros(0, int)


def _base(parentage: Parentage, has_row: Flags) -> Indices:
    """The animals at the top of the table: they have a row, and no parent of theirs has."""
    parents = parentage.parents
    parent_has_row = (parents >= 0) & has_row[np.maximum(parents, 0)]
    return np.flatnonzero(has_row & ~parent_has_row.any(axis=1))


def _parents_of_the_base(parentage: Parentage, offspring: Indices, has_row: Flags) -> Indices:
    """One mating that made most of the base, whose members then bred.

    A real sire or tester has many mates, and so is in no such mating.
    """
    base = _base(parentage, has_row)
    if len(base) < SMALLEST_FAMILY:
        return np.zeros(0, int)
    matings = parentage.parents[base]
    majority = np.sort(matings, axis=0)[len(base) // 2]  # a value that most rows have is their median
    family = base[(matings == majority).all(axis=1)]
    sire, dam = majority
    least_share = 0.6 if min(sire, dam) >= 0 else 0.9
    is_most = len(family) >= max(SMALLEST_FAMILY, least_share * len(base))
    if sire != dam and is_most and (offspring[family] > 0).sum() >= 4:
        return majority[majority >= 0]
    return np.zeros(0, int)


def _named_like_groups(parentage: Parentage, offspring: Indices, has_row: Flags) -> Indices:
    """G1, G2, ..., or the numbers after the last animal's, in a pedigree whose every founder has them."""
    rowless = np.flatnonzero(~has_row)
    base = _base(parentage, has_row)
    has_founders = (parentage.parents[base] == UNKNOWN).all(axis=1).any()
    if has_founders or not offspring[base].any() or offspring[rowless].mean() < 2:
        return np.zeros(0, int)
    labels = parentage.ids[rowless].tolist()
    animals = parentage.ids[has_row].tolist()
    if all(map(GROUP.fullmatch, labels)) and not any(map(GROUP.fullmatch, animals)):
        return rowless
    if all(map(str.isdecimal, labels)) and all(map(str.isdecimal, animals)):
        gap = min(map(int, labels)) - max(map(int, animals))
        if gap == 1 or (gap > 0 and len(labels) <= len(base) / SMALLEST_FAMILY and len(labels) <= 8):
            return rowless
    return np.zeros(0, int)
