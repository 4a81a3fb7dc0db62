"""Pedigree recursions, with A = T D T' for the gene-flow matrix T and the Mendelian sampling variances D.

`parents` is animals x 2: the row numbers of the sire and the dam, and -1 for unknown. Indices are int32.
In a sorted pedigree, parents come before their offspring. `dam_share` is the share of an animal's genes that
comes from the second column, which is a quarter where that holds the maternal grandsire.
"""

from mivque._arrays import Flags, Floats, Indices

def parents_first(parents: Indices) -> tuple[Indices, Indices | None]:
    """An order that sorts the pedigree, and the generation of each row, with 0 for a founder.

    If an animal is its own ancestor: the animals of the loop, each followed by its parent, and None.
    """

def variances(
    parents: Indices,
    generation: Indices,
    eldest_sib: Indices,
    inbreeding: bool,
    dam_share: float = 0.5,
    gamma: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The diagonals of A and of D, for a sorted pedigree.

    Parameters
    ----------
    generation
        Any numbers below the count of animals that are larger for an animal than for its parents.
    eldest_sib
        The first animal of the same mating, whose diagonal of A is copied.
    inbreeding
        If false, D is that of parents that are not inbred, and A is what that D implies.
    gamma
        The relationships among the metafounders, which are the first rows. Their D is their own diagonal.
    """

class Ancestry:
    """One thread's copy of a pedigree, in any order but for metafounders, which are first.

    `mendelian` is shared, and must be filled in for a sire and his ancestors before he is related to anyone.
    """

    def __init__(
        self, parents: Indices, generation: Indices, mendelian: Floats, gamma: Floats, dam_share: float
    ) -> None: ...
    def relate(self, sires: Indices, dams: Indices, out: Floats) -> None:
        """The relationship of each sire with his mate. It is quickest with a sire's matings next to each other."""

def hendersons_rules(parents: Indices, precisions: Floats, dam_share: float) -> tuple[Floats, Indices, Indices]:
    """T^-T D^-1 T^-1 as the values, columns and row starts of compressed rows, in which a column may repeat."""

def with_ancestors(parents: Indices, marked: Flags) -> None:
    """Mark in place every ancestor of a marked animal, for a sorted pedigree and marks of uint8."""

def flow_down(parents: Indices, x: Floats, dam_share: float = 0.5) -> None:
    """x = T x in place, for a sorted pedigree and x of animals x columns."""

def flow_up(parents: Indices, x: Floats, dam_share: float = 0.5) -> None:
    """x = T' x in place, for a sorted pedigree and x of animals x columns."""

def origin_counts(parents: Indices, start: Indices, origin: Indices, origins: int) -> Indices:
    """How many distinct origins each animal and its ancestors have, for a sorted pedigree.

    `start` and `origin` list each animal's own, in compressed rows.
    """
