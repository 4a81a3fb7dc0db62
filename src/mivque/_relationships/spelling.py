"""Matching one list of IDs to another, where a mismatch is more often a spelling than a new animal."""

import pandas as pd

from mivque._errors import InputError, counted, listed, quoted


def _plain(ids: pd.Index) -> pd.Index:
    """The IDs without leading zeros, case or spaces."""
    return pd.Index([text.lower().replace(" ", "").lstrip("0") for text in ids.tolist()], dtype=object)


def other_spelling(absent: pd.Index, known: pd.Index) -> tuple[str, str] | None:
    """An absent ID and a known one that differ only in leading zeros, case or spaces."""
    plain_absent = _plain(absent)
    plain_known = _plain(known)
    alike = plain_absent.isin(plain_known)
    if not alike.any():
        return None
    first = alike.argmax()
    return absent[first], known[(plain_known == plain_absent[first]).argmax()]


def absent_ids(ids: pd.Index, known: pd.Index, where: str, among: str, may_add: bool) -> pd.Index:
    """The IDs that are not known. An error if they cannot be added, or look like a mistake."""
    absent = ids[known.get_indexer(ids) < 0]
    if not len(absent):
        return absent
    if pair := other_spelling(absent, known):
        raise InputError(
            f"{where} has the ID {quoted(pair[0])}, but {among} spells it {quoted(pair[1])}. Use one spelling "
            "in both. If leading zeros were lost, export the column again as text."
        )
    if not may_add or 2 * len(absent) > len(ids):
        raise InputError(
            f"{where} has {counted(len(absent), 'ID')} out of {len(ids):,} that {among} lacks, such as "
            f"{listed(absent)}; it has IDs such as {listed(known, 3)}. Check that this is the right column, "
            "then add these animals or remove their rows."
        )
    return absent
