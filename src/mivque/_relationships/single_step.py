"""H, which joins a genomic matrix to a pedigree (Aguilar et al. 2010; Christensen and Lund 2010)."""

from numbers import Real

import numpy as np

from mivque._arrays import Floats, Indices, Sparse, compressed
from mivque._checks.relationships import disagreement, other_scale
from mivque._errors import InputError, collecting_cautions, recall, warn
from mivque._relationships import dense
from mivque._relationships.additive import Additive
from mivque._relationships.matrices import InverseKinship, inverse_bytes, submatrix, submatrix_bytes
from mivque._relationships.pedigree import Pedigree, lineage_of
from mivque._relationships.relationship import Contents, Relationship, contents_of, relationship_from
from mivque._relationships.spelling import absent_ids


def single_step(pedigree: Pedigree, genomic: Relationship, *, blend: float = 0.05, tune: bool = False) -> Relationship:
    """Join a genomic matrix to a pedigree.

    H^-1 is A^-1, plus G*^-1 - A22^-1 on the genotyped animals, where G* = (1 - blend) G + blend A22. G is first
    compared with A22, and a caution names another scale, swapped samples, or genotypes that contradict the
    pedigree. An animal with few or no calls is taken as not genotyped.

    Parameters
    ----------
    pedigree : Pedigree
        It holds every genotyped animal, and has no unknown-parent groups.
    genomic : Relationship
        G, as from `genomic_relationship`.
    blend : float, default 0.05
        The share of A22 in G*, from 0 to 1. A singular G needs more than 0.
    tune : bool, default False
        Whether to shift and scale G first, to the mean diagonal and the mean element of A22.

    Returns
    -------
    Relationship
        H, over all the animals of the pedigree. Its `cautions` include those of `pedigree` and `genomic`.

    Raises
    ------
    InputError
        If the pedigree lacks a genotyped animal, G* has no inverse, or the work would not fit in memory.

    Examples
    --------
    >>> trio = pd.DataFrame({"animal": ["a", "b", "c"], "sire": [None, None, "a"], "dam": [None, None, "b"]})
    >>> g = mivque.Relationship([[1, 0.2], [0.2, 1]], ["a", "b"])
    >>> h = mivque.single_step(mivque.Pedigree(trio), g, blend=0)
    >>> h.to_frame().loc["c"].round(2).tolist()
    [0.6, 0.6, 1.1]
    """
    if not isinstance(pedigree, Pedigree) or not isinstance(genomic, Relationship):
        raise InputError("single_step takes a mivque.Pedigree and then a mivque.Relationship.")
    if not isinstance(blend, Real) or not 0 <= blend <= 1:
        raise InputError(f"blend is the share of the pedigree's relationships, from 0 to 1, not {blend!r}.")
    with collecting_cautions() as cautions:
        recall([*pedigree.cautions, *genomic.cautions])
        additive = lineage_of(pedigree).kinship
        if additive.groups:
            raise InputError("single_step does not take unknown-parent groups. Read the pedigree without groups=.")
        kinship = InverseKinship(additive.labels, _inverse_of_h(additive, contents_of(genomic), blend, tune))
        kinship.parentage = additive.parentage
    return relationship_from(Contents(kinship=kinship, cautions=tuple(cautions)))


def single_step_bytes(genotyped: int, additive: Additive) -> float:
    """The peak of `single_step`, beyond G itself. The pedigree's part of the factor is checked once it is known."""
    blocks = 8.0 * genotyped**2 + submatrix_bytes(additive, genotyped)
    return max(blocks, inverse_bytes(genotyped**2 + 7 * additive.size))


def _inverse_of_h(additive: Additive, genomic: Contents, blend: float, tune: bool) -> Sparse:
    in_g, in_pedigree = _genotyped_rows(additive, genomic)
    dense.check_dense(len(in_g), single_step_bytes(len(in_g), additive), "Single-step with the genotypes")
    pedigree_inverse = additive.inverse
    g = submatrix(genomic.kinship, in_g)
    a22 = submatrix(additive, in_pedigree)
    _compare(g, a22, additive, in_pedigree, tune)
    if tune:
        _tune(g, a22)
    for rows in dense.batches(*g.shape):
        g[rows] = (1 - blend) * g[rows] + blend * a22[rows]
    try:
        correction = dense.inverted(g)
        correction -= dense.inverted(a22)
    except np.linalg.LinAlgError:
        raise InputError(f"The genomic matrix has no inverse at blend={blend}. Raise blend.") from None
    return compressed(pedigree_inverse + dense.as_sparse(correction, in_pedigree, additive.size))


def _genotyped_rows(additive: Additive, genomic: Contents) -> tuple[Indices, Indices]:
    """The genotyped animals' rows in G and in the pedigree, in the pedigree's order."""
    ids = genomic.kinship.labels
    in_g = np.flatnonzero(~ids.isin(genomic.failed_samples))
    absent_ids(ids[in_g], additive.labels, "The genomic matrix", "the pedigree", may_add=False)
    in_pedigree = additive.labels.get_indexer(ids[in_g])
    order = np.argsort(in_pedigree)
    return in_g[order], in_pedigree[order]


def _compare(g: Floats, a22: Floats, additive: Additive, in_pedigree: Indices, tune: bool) -> None:
    """Warn where G and A22 cannot describe the same animals."""
    row_in_g = np.full(additive.size + 1, -1)  # the last is for an unknown parent
    row_in_g[in_pedigree] = np.arange(len(in_pedigree))
    parents = row_in_g[additive.parentage.parents[in_pedigree]]
    for caution in disagreement(g, a22, parents, additive.labels[in_pedigree]):
        warn(caution)
    if not tune:
        for caution in other_scale(g, a22):
            warn(caution)


def _tune(g: Floats, a22: Floats) -> None:
    """Give G, in place, the mean diagonal and the mean element of A22."""
    spread = g.diagonal().mean() - g.mean()
    if spread <= 1e-12 * g.diagonal().mean():
        raise InputError(
            "The genomic matrix does not vary between the animals, so it cannot be tuned. Leave out tune=."
        )
    g -= g.mean()
    g *= (a22.diagonal().mean() - a22.mean()) / spread
    g += a22.mean()
