"""Vectors y* whose outer products add up to V, exactly or on average.

Draws use random signs, which estimate a trace better than normal deviates do. A term with few levels
would dominate their error, so it is left out of them and gets one exact probe for each of its unknowns.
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


def exact_probe_counts(design: Design) -> list[int]:
    return [count if (count := term.size * term.width) <= FEW_UNKNOWNS else 0 for term in design.terms]


def signs(shape: tuple[int, int], seed: int, stream: int, numbers: Sequence[int]) -> Floats:
    """Random signs that depend only on the seed, the stream and each draw's number; zero for negative ones."""
    size = shape[0] * shape[1]
    result = np.zeros((len(numbers), size), np.int8)
    for row, number in zip(result, numbers, strict=True):
        if number >= 0:
            bits = np.frombuffer(np.random.default_rng([seed, stream, number]).bytes(size // 8 + 1), np.uint8)
            row[:] = 2 * np.unpackbits(bits, count=size).view(np.int8) - 1
    return result.T.astype(float, order="C").reshape(*shape, len(numbers))


def standard_effects(design: Design, seed: int, numbers: Sequence[int]) -> list[Floats]:
    """For each term, v with covariance K (x) I. The negative numbers are the exact probes."""
    result, first = [], 0
    for s, (term, count) in enumerate(zip(design.terms, exact_probe_counts(design), strict=True)):
        if count:
            first -= count
            noise = (np.arange(first, first + count)[:, None] == np.array(numbers)).astype(float)
        else:
            noise = signs((term.size, term.width), seed, s + 1, numbers)
        result.append(term.kinship.correlate(noise.reshape(term.size, -1)).reshape(term.size, term.width, -1))
    return result


@once_per_design
def record_places(design: Design) -> Indices:
    """A place for each record that does not depend on the order of the rows, nor then do the draws."""
    keys: list[Floats | Indices] = [design.patterns.of_record, design.patterns.weights]
    for term in design.terms:
        keys += list(np.append(label_hashes(term.kinship.labels), np.uint64(0))[term.codes])
    for block in design.fixed:
        keys.append(block.incidences[0] @ np.where(block.is_covariate, 0, np.arange(block.size) ** 2.0))
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(keys))), index=False).to_numpy()
    # Rows that tie so far differ only in covariates, whose centring rounds differently in another order.
    slopes = [abs(z) @ np.ones(z.shape[1]) for block in design.blocks for z in block.incidences]
    return np.argsort(np.lexsort([np.sum(slopes, axis=0), hashes]) if slopes else np.argsort(hashes))


def residual_noise(design: Design, seed: int, numbers: Sequence[int]) -> Floats:
    """White noise over the records."""
    return np.take(signs(design.observed.shape, seed, 0, numbers), record_places(design), axis=0)


def residuals(design: Design, at: Matrices, seed: int, numbers: Sequence[int]) -> Floats:
    patterns, terms = design.patterns, len(design.terms)
    roots = list(map(definiteness.square_root, at[terms:], design.parameters.units_at(at)[terms:]))
    blocks = np.array(roots)[patterns.residual_class]
    return patterns.times(blocks, 1 / np.sqrt(patterns.weights), residual_noise(design, seed, numbers))


def probes(design: Design, at: Matrices, seed: int, numbers: Sequence[int]) -> Floats:
    result = residuals(design, at, seed, numbers)
    units = design.parameters.units_at(at)
    for s, (term, v) in enumerate(zip(design.terms, standard_effects(design, seed, numbers), strict=True)):
        term.add_fitted(mix(definiteness.square_root(at[s], units[s]), v), result)
    return result
