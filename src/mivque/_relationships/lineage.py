"""A pedigree as plain data, once it has been checked and sorted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mivque._arrays import Indices
from mivque._kernels import pedigree as kernel
from mivque._relationships.additive import Additive


@dataclass(frozen=True, kw_only=True, eq=False)
class FamilyTree:
    """Animals and their parents. Parents come before their offspring."""

    ids: pd.Index
    parents: Indices  # animals x (sire, dam), as rows of `ids`; -1 is unknown
    parent_groups: Indices  # animals x (sire, dam), as places in `groups`; -1 is none
    generation: Indices  # 0 for a founder
    groups: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Lineage:
    """What a model needs of a pedigree."""

    tree: FamilyTree
    kinship: Additive
    unknown: frozenset[str]  # the labels that mean an unknown parent; groups are not among them
    groups: tuple[str, ...]
    remarks: tuple[str, ...]  # lines for a summary


def additive_of(tree: FamilyTree, *, inbreeding: bool) -> Additive:
    """A, without groups. Its diagonal is worked out once for each mating."""
    sires, dams = tree.parents.T
    mating = sires.astype(np.int64) * (len(tree.ids) + 1) + dams
    _, eldest_of_mating, mating_number = np.unique(mating, return_index=True, return_inverse=True)
    eldest_sib = eldest_of_mating[mating_number].astype(np.int32)
    diagonal, mendelian = kernel.variances(tree.parents, tree.generation, eldest_sib, inbreeding)
    return Additive(tree.ids, tree.parents, diagonal, mendelian)


def kinship_of(tree: FamilyTree, *, inbreeding: bool) -> Additive:
    """A, with each animal's share of genes from each group."""
    additive = additive_of(tree, inbreeding=inbreeding)
    return additive.with_groups(tree.groups, tree.parent_groups) if tree.groups else additive
