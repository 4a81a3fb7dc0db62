"""Genotypes from a file or a frame. A file's format is found from its content."""

import os
from collections.abc import Iterable
from pathlib import Path

from mivque._errors import InputError, recall
from mivque._io.advice import offering
from mivque._io.cells import Code, as_list
from mivque._io.columns import as_frame
from mivque._io.genotypes import bed, blupf90, raw
from mivque._io.genotypes.calls import Calls
from mivque._io.genotypes.counts import MissingCodes
from mivque._io.genotypes.frame import read_frame
from mivque._io.genotypes.table import read_plain_table
from mivque._io.origin import cautions_of
from mivque._io.tables import read_records
from mivque._io.wide import PARQUET, TextOptions, opened, opening_bytes, wide_table

# Formats that are not read, by how they begin or by their file's ending.
OTHER_OPENINGS = {
    "a VCF file": (b"##fileformat=VCF", b"#CHROM"),
    "a HapMap file": (b"rs#", b"rs\talleles"),
    "an Illumina FinalReport": (b"[Header]",),
    "a PLINK .traw file": (b"CHR\tSNP\t(C)M",),
}
OTHER_ENDINGS = (".ped", ".tped", ".pgen")


def read_calls(source: object, missing: Code | Iterable[Code] | None, options: TextOptions) -> Calls:
    codes = MissingCodes(as_list(missing))
    if isinstance(source, str | os.PathLike):
        with offering("missing", "header", "separator", "encoding", "sheet"):
            return _read_file(bed.bed_path(Path(os.path.expanduser(source))), codes, options)
    if hasattr(source, "__array_interface__"):
        raise InputError("The genotypes need IDs. Pass pandas.DataFrame(counts, index=ids), or the path of a file.")
    frame = as_frame(source, "genotypes")
    recall(cautions_of(frame))
    return read_frame(frame, codes, has_index=frame is source)


def _read_file(path: Path, missing: MissingCodes, options: TextOptions) -> Calls:
    with opened(path) as file:
        opening = opening_bytes(file)
        _refuse_other_formats(path, opening)
        if opening.startswith(bed.MAGIC) or path.suffix == ".bed":
            return bed.read_bed(file, path, options.encoding)
        if opening.startswith(PARQUET):
            return read_frame(read_records(path), missing, has_index=False)
        table = wide_table(file, path.name, options)
        if raw.is_raw_header(table.sample[0]):
            return raw.read_raw(table, missing)
        if blupf90.is_snp_file(table):
            return blupf90.read_snp_file(table, missing)
        return read_plain_table(table, missing, options.header)


def _refuse_other_formats(path: Path, opening: bytes) -> None:
    kinds = [kind for kind, openings in OTHER_OPENINGS.items() if opening.startswith(openings)]
    if path.suffix in OTHER_ENDINGS:
        kinds.append(f"a PLINK {path.suffix} file")
    if kinds:
        raise InputError(
            f"{path.name} is {kinds[0]}, which is not read. Convert it to PLINK's binary files (--make-bed), or to "
            "a table with a row for each animal: its ID, then counts of 0, 1 and 2."
        )
