"""Genotypes as they are held, whatever file they came from: packed, four calls to a byte."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mivque._arrays import Floats
from mivque._runtime.memory import check_memory

MARKER_BATCH = 512
BLOCK_CALLS = 2**19  # that a reader holds as floats at a time

# The two-bit codes are those of PLINK's .bed file, with the first of four animals in the lowest bits.
COUNT_OF_CODE = np.array([2.0, np.nan, 1.0, 0.0])
CODE_OF_COUNT = np.array([3, 2, 0, 1], np.uint8)  # the last is for no call
CODES_OF_BYTE = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
COUNTS_OF_BYTE = COUNT_OF_CODE[CODES_OF_BYTE]

Packed = NDArray[np.uint8]


@dataclass(frozen=True, eq=False, kw_only=True)
class Calls:
    """Copies of each marker's counted allele in each animal."""

    ids: pd.Index
    markers: pd.DataFrame  # as `marker_table` makes it
    values: Packed | Floats  # a row for each marker: packed, or as dosages if any is fractional

    def counts(self, markers: slice) -> Floats:
        """A new array of markers x animals, with NaN for no call."""
        values = self.values[markers]
        return unpacked(values, len(self.ids)) if values.dtype == np.uint8 else values.astype(float)

    def batches(self) -> Iterator[tuple[slice, Floats]]:
        """Every marker's counts, a few markers at a time."""
        for start in range(0, len(self.markers), MARKER_BATCH):
            batch = slice(start, start + MARKER_BATCH)
            yield batch, self.counts(batch)


def marker_table(
    names: Iterable[object],
    *,
    chromosome: Sequence[str] | None = None,
    position: Floats | None = None,
    counted: Sequence[str | None] | None = None,
    other: Sequence[str | None] | None = None,
) -> pd.DataFrame:
    """A row for each marker, by name. What the file does not say is missing."""
    columns = {
        "chromosome": chromosome,
        "position": np.nan if position is None else position,
        "counted": counted,
        "other": other,
    }
    return pd.DataFrame(columns, index=pd.Index(list(names), name="marker", tupleize_cols=False))


def unpacked(packed: Packed | Floats, animals: int) -> Floats:
    """Markers x animals, from markers x bytes."""
    return np.take(COUNTS_OF_BYTE, packed.view(np.uint8), axis=0).reshape(len(packed), -1)[:, :animals]


def _packed(counts: Floats) -> Packed:
    """Markers x bytes, from whole counts of animals x markers."""
    codes = CODE_OF_COUNT[np.fmin(counts, 3).astype(np.uint8)]  # fmin turns NaN into 3
    codes = np.pad(codes, ((0, -len(codes) % 4), (0, 0)))
    return np.asarray(codes[0::4] | codes[1::4] << 2 | codes[2::4] << 4 | codes[3::4] << 6, np.uint8).T


def block_rows(markers: int) -> int:
    """The animals to read at a time: a multiple of four, so that their bytes can be set side by side."""
    return 4 * max(1, BLOCK_CALLS // (4 * max(markers, 1)))


def joined(blocks: Iterable[Floats], name: str) -> Packed | Floats:
    """The `values` of Calls, from blocks of `block_rows` animals x markers. Only the last may be shorter."""
    held: list[Packed | Floats] = []
    sizes: list[int] = []
    has_dosages = False
    for counts in blocks:
        is_fractional = bool((counts - np.floor(counts) > 0).any())
        has_dosages |= is_fractional
        sizes.append(len(counts))
        check_calls_fit(sum(sizes) * counts.shape[1] * (16 if has_dosages else 0.5), name)
        held.append(counts.T if is_fractional else _packed(counts))
    if has_dosages:
        held = [
            unpacked(block, size) if block.dtype == np.uint8 else block for block, size in zip(held, sizes, strict=True)
        ]
    return np.ascontiguousarray(np.hstack(held))


def check_calls_fit(need: float, name: str) -> None:
    check_memory(need, f"Reading {name}", "Use fewer animals or markers, or whole counts in place of dosages.")
