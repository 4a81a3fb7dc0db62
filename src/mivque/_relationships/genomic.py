"""Relationships from markers: VanRaden's first matrix, and its union with a pedigree."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, compressed, incidence
from mivque._errors import InputError, counted, import_extra, quoted, warn
from mivque._io.cells import Code
from mivque._io.columns import as_frame, numbers
from mivque._io.pedigrees import role_of
from mivque._io.tables import read_records
from mivque._relationships.matrices import dense_inverse
from mivque._relationships.pedigree import Pedigree
from mivque._relationships.relationship import Relationship, check_dense_size, id_labels
from mivque._relationships.spelling import absent_ids

MARKER_BATCH = 2048
COLUMN_BATCH = 256


def _read_plink(path: Path) -> tuple[Any, pd.Index, Any]:
    reader = import_extra("bed_reader", "plink", "Reading PLINK files")
    try:
        with reader.open_bed(path) as bed:
            return bed.read(dtype="float32"), id_labels(bed.iid, "PLINK .fam file"), bed.sid
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path.name} with its .bim and .fam files: {error}.") from None


def _read_genotypes(source: Any, missing: Code | Iterable[Code] | None) -> tuple[Any, pd.Index, Any]:
    """Allele counts as animals x markers, the IDs and the markers' names."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        bed = path if path.suffix == ".bed" else path.with_name(path.name + ".bed")
        if path.suffix == ".bed" or (bed.exists() and not path.exists()):
            return _read_plink(bed)
        frame = read_records(path)
    else:
        frame = as_frame(source, "genotypes")
    first = frame.columns[0] if frame.shape[1] else None
    if frame is not source or role_of(first) == "animal" or (frame.shape[1] and frame[first].dtype.kind == "O"):
        ids, frame = frame[first], frame.drop(columns=first)
    else:
        ids = frame.index.to_series()
    text = {name: numbers(frame, name) for name, dtype in frame.dtypes.items() if dtype.kind not in "iuf"}
    counts = (frame.assign(**text) if text else frame).to_numpy(dtype=float, na_value=np.nan, copy=True)
    if missing is not None:
        counts[np.isin(counts, np.asarray(missing, dtype=float))] = np.nan
    return counts, id_labels(ids, "genotype table"), frame.columns


def genomic_relationship(
    genotypes: Any, *, frequencies: Any = None, missing: Code | Iterable[Code] | None = None
) -> Relationship:
    """G = Z Z' / (2 sum p(1 - p)), where Z holds allele counts less 2p (VanRaden 2008).

    `genotypes` is a table of counts from 0 to 2, with the IDs as its index or first column; the path of
    such a table; or the path of a PLINK .bed file. `frequencies` are the p of each marker, by default
    those observed. A missing call counts as 2p.
    """
    counts, ids, markers = _read_genotypes(genotypes, missing)
    check_dense_size(len(ids))
    wrong = (counts < 0) | (counts > 2)
    if wrong.any():
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
        raise InputError(
            f"Animal {quoted(ids[row])} has the genotype {counts[row, column]:g} at marker "
            f"{quoted(markers[column])}. Code genotypes as 0, 1 and 2, and declare other codes with missing=."
        )
    called = (~np.isnan(counts)).sum(axis=0)
    if uncalled := counts.size - int(called.sum()):
        warn(f"{counted(uncalled, 'missing genotype call')} counted as the marker's mean.")
    p = np.nansum(counts, axis=0, dtype=float) / np.maximum(2 * called, 1)
    if frequencies is not None:
        given = frequencies.reindex(markers) if isinstance(frequencies, pd.Series) else frequencies
        given = np.asarray(given, dtype=float)
        if given.shape not in ((), p.shape) or not ((given >= 0) & (given <= 1)).all():
            raise InputError(f"frequencies= needs a value from 0 to 1 for each of the {len(p):,} markers.")
        p = np.broadcast_to(given, p.shape)
    variance = 2 * float(p @ (1 - p))
    if variance == 0:
        raise InputError("No marker varies between the animals. Check the genotype table's columns.")
    matrix = np.zeros((len(ids), len(ids)))
    for start in range(0, len(p), MARKER_BATCH):
        batch = slice(start, start + MARKER_BATCH)
        centred = np.nan_to_num(counts[:, batch] - 2 * p[batch])
        matrix += centred @ centred.T
    return Relationship(matrix / variance, ids)


def single_step(pedigree: Pedigree, genomic: Relationship, *, blend: float = 0.05, tune: bool = False) -> Relationship:
    """H^-1 = A^-1 + (G*^-1 - A22^-1) on the genotyped animals, with G* = (1 - blend) G + blend A22.

    With `tune`, G is first shifted and scaled to the mean diagonal and the mean element of A22.
    """
    if not isinstance(pedigree, Pedigree) or not isinstance(genomic, Relationship):
        raise InputError("single_step takes a mivque.Pedigree and then a mivque.Relationship.")
    if not 0 <= blend <= 1:
        raise InputError(f"blend is the share of the pedigree's relationships, from 0 to 1, not {blend}.")
    additive, ids = pedigree._kinship, genomic._kinship.labels
    if additive.groups:
        raise InputError("single_step does not take unknown-parent groups. Read the pedigree without groups=.")
    absent_ids(ids, additive.labels, "The genomic matrix", "the pedigree", may_add=False)
    genotyped = incidence(additive.labels.get_indexer(ids), additive.size)
    a22 = np.hstack([
        genotyped @ additive.times(genotyped[start : start + COLUMN_BATCH].T.toarray())
        for start in range(0, len(ids), COLUMN_BATCH)
    ])  # fmt: skip
    g: Floats = genomic.to_frame().to_numpy()
    if tune:
        slope = (np.diag(a22).mean() - a22.mean()) / (np.diag(g).mean() - g.mean())
        g = a22.mean() + slope * (g - g.mean())
    try:
        correction = dense_inverse((1 - blend) * g + blend * a22) - dense_inverse(a22)
    except np.linalg.LinAlgError:
        raise InputError(f"The genomic matrix has no inverse at blend={blend}. Raise blend.") from None
    inverse = additive.inverse + genotyped.T @ compressed(correction) @ genotyped
    return Relationship(sparse.csr_array(inverse), additive.labels, inverse=True)
