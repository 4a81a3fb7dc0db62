"""Counts of calls by marker and by animal, from one pass over the genotypes."""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Flags, Floats, Indices
from mivque._io.genotypes.calls import Calls


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """Of the markers that are used. The others count as having no calls."""

    marker_calls: Indices
    animal_calls: Indices
    frequencies: Floats  # of the counted allele; 0 where there are no calls
    lowest: float  # of all the counts
    highest: float


def tally(calls: Calls, used: Flags) -> Tally:
    marker_calls = np.zeros(len(calls.markers), np.int64)
    animal_calls = np.zeros(len(calls.ids), np.int64)
    copies = np.zeros(len(calls.markers))
    lowest, highest = 2.0, 0.0
    for batch, counts in calls.batches():
        counts[~used[batch]] = np.nan
        is_called = ~np.isnan(counts)
        marker_calls[batch] = np.count_nonzero(is_called, axis=1)
        animal_calls += np.count_nonzero(is_called, axis=0)
        lowest = np.fmin.reduce(counts, axis=None, initial=lowest)
        highest = np.fmax.reduce(counts, axis=None, initial=highest)
        copies[batch] = np.fmax(counts, 0, out=counts).sum(axis=1)  # fmax turns NaN into 0
    return Tally(
        marker_calls=marker_calls,
        animal_calls=animal_calls,
        frequencies=copies / np.maximum(2 * marker_calls, 1),
        lowest=float(lowest),
        highest=float(highest),
    )
