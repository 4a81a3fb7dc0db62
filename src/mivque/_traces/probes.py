"""Vectors y* whose outer products add up to V, exactly or on average.

Draws use random signs, which estimate a trace better than normal deviates do. A term with few levels
would dominate their error, so it is left out of them and gets one exact probe for each of its unknowns.
Draws are numbered from zero, and the exact probes have the negative numbers.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mivque._arrays import Floats, Indices
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.memo import once_per_design
from mivque._design.parameters import Matrices
from mivque._equations.variance import mix
from mivque._relationships.kinship import label_hashes

FEW_UNKNOWNS = 60
RESIDUAL_STREAM = 0  # of random signs; those of the terms follow it


def probes(design: Design, at: Matrices, seed: int, numbers: Sequence[int]) -> Floats:
    """y* = Z u* + e* with the covariances `at`, as records x traits x probes."""
    result = residuals(design, at, seed, numbers)
    units = design.parameters.units_at(at)
    for number, effects in enumerate(standard_effects(design, seed, numbers)):
        root = definiteness.square_root(at[number], units[number])
        design.terms[number].add_fitted(mix(root, effects), result)
    return result


def exact_probe_counts(design: Design) -> list[int]:
    """For each term: its unknowns if they are few, and otherwise zero."""
    unknowns = [term.kinship.noise_size * term.width for term in design.terms]
    return [count if count <= FEW_UNKNOWNS else 0 for count in unknowns]


def standard_effects(design: Design, seed: int, numbers: Sequence[int]) -> list[Floats]:
    """For each term, effects with covariance K (x) I, as levels x effects x probes."""
    result = []
    first_exact = 0
    for number, exact_count in enumerate(exact_probe_counts(design)):
        term = design.terms[number]
        if exact_count:
            first_exact -= exact_count
            probe_of_unknown = np.arange(first_exact, first_exact + exact_count)
            noise = np.equal.outer(probe_of_unknown, np.array(numbers)).astype(float)
        else:
            noise = signs((term.kinship.noise_size, term.width), seed, RESIDUAL_STREAM + 1 + number, numbers)
        correlated = term.kinship.correlate(noise.reshape(term.kinship.noise_size, -1))
        result.append(correlated.reshape(term.size, term.width, -1))
    return result


def residuals(design: Design, at: Matrices, seed: int, numbers: Sequence[int]) -> Floats:
    """e* with the covariances `at`, as records x traits x probes."""
    patterns = design.patterns
    of_residual = slice(len(design.terms), None)
    units = design.parameters.units_at(at)
    roots = np.array(list(map(definiteness.square_root, at[of_residual], units[of_residual])))
    noise = residual_noise(design, seed, numbers)
    return patterns.times(patterns.roots(roots), 1 / np.sqrt(patterns.weights), noise)


def residual_noise(design: Design, seed: int, numbers: Sequence[int]) -> Floats:
    """White noise over the records."""
    return np.take(signs(design.observed.shape, seed, RESIDUAL_STREAM, numbers), record_places(design), axis=0)


def signs(shape: tuple[int, int], seed: int, stream: int, numbers: Sequence[int]) -> Floats:
    """Random signs that depend only on the seed, the stream and each draw's number; zero for negative ones."""
    size = shape[0] * shape[1]
    by_draw = np.zeros((len(numbers), size), np.int8)
    for row, number in enumerate(numbers):
        if number >= 0:
            random_bytes = np.random.default_rng([seed, stream, number]).bytes(size // 8 + 1)
            bits = np.unpackbits(np.frombuffer(random_bytes, np.uint8), count=size)
            by_draw[row] = 2 * bits.view(np.int8) - 1
    return by_draw.T.astype(float, order="C").reshape(*shape, len(numbers))


@once_per_design
def record_places(design: Design) -> Indices:
    """A place for each record that does not depend on the order of the rows, nor then do the draws."""
    keys: list[Floats | Indices] = [design.patterns.of_record, design.patterns.weights]
    for term in design.terms:
        level_hashes = np.append(label_hashes(term.kinship.labels), np.uint64(0))  # the last is for no level
        keys += list(level_hashes[term.codes])
    for block in design.fixed:
        column_marks = np.where(block.is_covariate, 0, np.arange(block.size) ** 2.0)
        keys.append(block.stored @ column_marks[: block.stored.shape[1]])  # any other columns follow from the terms
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(keys))), index=False).to_numpy()

    # Rows that tie so far differ only in covariates, whose centring rounds differently in another order.
    incidences = [block.stored for block in design.fixed] + [z for term in design.terms for z in term.incidences]
    row_sums = [abs(z) @ np.ones(z.shape[1]) for z in incidences]
    order = np.lexsort([np.sum(row_sums, axis=0), hashes]) if row_sums else np.argsort(hashes)
    return np.argsort(order)
