"""PLINK's two-part names: a family ID (FID) and an ID within the family (IID)."""

from collections.abc import Sequence

import pandas as pd

from mivque._errors import InputError, listed, quoted, warn
from mivque._io.columns import label_of
from mivque._io.ids import id_labels


def plink_ids(families: Sequence[object], animals: Sequence[object], name: str) -> pd.Index:
    """The IIDs; or, if one recurs in another family, FID_IID for every animal."""
    iids = pd.Index([label_of(animal) for animal in animals])
    if iids.is_unique:
        return id_labels(animals, f"file {name}")
    ids = pd.Index([f"{label_of(family)}_{iid}" for family, iid in zip(families, iids, strict=True)], dtype=object)
    if not ids.is_unique:
        raise InputError(
            f"{name} has the ID {listed(iids[ids.duplicated()].unique())} more than once in one family (FID). Give "
            "each sample its own ID, or remove one with PLINK. A row deleted from a .fam file alone shifts the others."
        )
    warn(
        f"In {name} the ID {listed(iids[iids.duplicated()].unique())} recurs in several families, so every animal "
        f"is named FID_IID, such as {quoted(ids[0])}. Use those names in the records and the pedigree."
    )
    return ids
