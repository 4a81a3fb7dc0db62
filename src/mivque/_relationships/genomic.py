"""Relationships from markers: VanRaden's first matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mivque._arrays import Flags, Floats
from mivque._checks.genotypes import genotype_cautions, is_failed
from mivque._checks.relationships import duplicate_samples
from mivque._errors import InputError, collecting_cautions, warn
from mivque._io.cells import Code
from mivque._io.genotypes.calls import MARKER_BATCH, Calls
from mivque._io.genotypes.chromosomes import is_named_non_autosomal
from mivque._io.genotypes.read import read_calls
from mivque._io.genotypes.tally import tally
from mivque._io.wide import TextOptions
from mivque._relationships.dense import check_dense, mirror_lower
from mivque._relationships.matrices import DenseKinship, dense_bytes
from mivque._relationships.relationship import Contents, Relationship, relationship_from

ENOUGH_VARIANCE = 30  # 2 sum p(1 - p) of about 100 markers: with less, two animals may be alike by chance


def genomic_relationship(
    genotypes: Any,
    *,
    frequencies: Any = None,
    missing: Code | Iterable[Code] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Relationship:
    """Make the genomic relationship matrix G = Z Z' / (2 sum p(1 - p)) of VanRaden (2008).

    Z holds the allele counts less 2p, and 0 for a missing call. Markers on chromosomes named X, Y, XY, Z, W or
    MT are left out, with a caution. An animal with few or no calls is named in a caution: it gets the usual
    variance, and `single_step` takes it as not genotyped.

    Parameters
    ----------
    genotypes : DataFrame or path
        Counts or dosages from 0 to 2, with a row for each animal. A DataFrame has the IDs as its index or its
        first column. A file is a table with the IDs first, a PLINK .bed or .raw file, or BLUPF90's SNP file;
        which one is found from its content.
    frequencies : float, sequence or Series, optional
        The p of the counted allele: one for all markers, one for each in the order of the genotypes, or a Series
        by marker name. The default is those observed.
    missing : str, number or a list of them, optional
        Codes for a missing call, besides an empty cell and NA.
    header, separator, encoding, sheet : optional
        For a file, as in `read_records`. They are detected, and settle a file that is ambiguous.

    Returns
    -------
    Relationship
        G, which is singular at the observed frequencies. Its `cautions` hold whatever was warned of.

    Raises
    ------
    InputError
        If a genotype is not from 0 to 2, a file is damaged, or G would not fit in memory.

    Examples
    --------
    >>> counts = pd.DataFrame([[0, 1, 2], [1, 1, 0], [2, 0, 1], [1, 2, 1]], index=["a", "b", "c", "d"])
    >>> g = mivque.genomic_relationship(counts)
    >>> g.to_frame().loc["a", ["a", "b"]].round(3).tolist()
    [1.333, -0.667]
    """
    with collecting_cautions() as cautions:
        options = TextOptions(header=header, separator=separator, encoding=encoding, sheet=sheet)
        calls = read_calls(genotypes, missing, options)
        check_dense(len(calls.ids), genomic_bytes(len(calls.ids), len(calls.markers)) + calls.values.nbytes)
        autosomal = _autosomal(calls)
        totals = tally(calls, autosomal)
        used = totals.marker_calls > 0
        p = totals.frequencies if frequencies is None else _stated_frequencies(frequencies, calls.markers.index, used)
        variance = 2 * float(p[used] @ (1 - p[used]))
        if variance == 0:
            raise InputError("No marker varies between the animals. Check the genotype table's columns.")
        for caution in genotype_cautions(calls, totals, autosomal):
            warn(caution)

        g = _centred_products(calls, p, used)
        g /= variance
        failed = is_failed(totals)
        _restore_variance(g, failed, totals.animal_calls / totals.animal_calls.max())
        if g.diagonal().max() == 0:
            raise InputError("No marker varies between the animals. Check the genotype table's rows.")
        if variance >= ENOUGH_VARIANCE:
            for caution in duplicate_samples(g, calls.ids):
                warn(caution)
        kinship = DenseKinship(calls.ids, g)
    return relationship_from(
        Contents(kinship=kinship, cautions=tuple(cautions), failed_samples=tuple(calls.ids[failed]))
    )


def genomic_bytes(animals: int, markers: int) -> float:
    """The peak of `genomic_relationship`, beyond the calls themselves."""
    batch = 26.0 * animals * min(markers, MARKER_BATCH)
    return dense_bytes(animals, min(animals, markers)) + batch


def _autosomal(calls: Calls) -> Flags:
    """The markers to use. A file with no autosomes at all was chosen for what it has."""
    others = is_named_non_autosomal(calls.markers)
    if others.all():
        warn("No marker is on an autosome, and all were counted as if they were, with two copies in each sex.")
        return others
    return ~others


def _stated_frequencies(frequencies: Any, markers: pd.Index, used: Flags) -> Floats:
    """A frequency for each marker. One that is not used needs none."""
    refusal = InputError(f"frequencies= needs a value from 0 to 1 for each of the {len(markers):,} markers.")
    try:
        if isinstance(frequencies, pd.Series):
            frequencies = frequencies.rename(index=str).reindex(markers.astype(str))
        stated = np.asarray(frequencies, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if stated.shape not in ((), used.shape):
        raise refusal
    p = np.where(used, stated, 0.0)
    if not ((p >= 0) & (p <= 1)).all():
        raise refusal
    return p


def _centred_products(calls: Calls, p: Floats, used: Flags) -> Floats:
    """Z Z'."""
    products = np.zeros((len(calls.ids), len(calls.ids)), order="F")
    for batch, counts in calls.batches():
        centred = np.ascontiguousarray(counts)
        centred -= 2 * p[batch, None]
        centred[np.isnan(centred)] = 0
        centred[~used[batch]] = 0
        linalg.blas.dsyrk(1.0, centred.T, beta=1.0, c=products, lower=True, overwrite_c=True)
    mirror_lower(products)
    return products


def _restore_variance(g: Floats, failed: Flags, call_rate: Floats) -> None:
    """An animal with no calls is unknown, not average: its missing calls add their share of the usual variance."""
    rows = np.flatnonzero(failed)
    g[rows, rows] += (1 - call_rate[rows]) * g.diagonal()[~failed].mean()
