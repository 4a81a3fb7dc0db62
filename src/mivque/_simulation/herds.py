"""The layout that every simulated generation shares. An animal's place in it gives its herd and its sex."""

import numpy as np

from mivque._arrays import Flags, Floats, Indices
from mivque._kernels import pedigree as kernel

GENERATIONS = 8
HERD_SIZE = 100
SIRES_PER_ANIMAL = 0.01
FEWEST_SIRES = 10


def is_male(place: Indices) -> Flags:
    return place % 2 == 1


def sire_count(size: int) -> int:
    """The sires of a generation of `size` animals."""
    return max(FEWEST_SIRES, int(SIRES_PER_ANIMAL * size))


def random_matings(rng: np.random.Generator, size: int) -> Indices:
    """Places of the sire and dam in the last generation. Sires serve every herd, and dams stay in theirs."""
    place = np.arange(size)
    sires = rng.permutation(place[is_male(place)])[: sire_count(size)]
    herd_start = place - place % HERD_SIZE
    females_in_herd = (np.minimum(HERD_SIZE, size - herd_start) + 1) // 2
    return np.column_stack([rng.choice(sires, size), herd_start + 2 * rng.integers(females_in_herd)])


def contemporary_groups(rng: np.random.Generator, animals: Indices, size: int) -> Indices:
    """Each herd's animals of one generation fall into two groups, at random."""
    generation, place = np.divmod(animals, size)
    herd_generation = generation * (size // HERD_SIZE + 1) + place // HERD_SIZE
    return 2 * herd_generation + rng.integers(2, size=len(animals))


def mendelian_variances(parents: Indices, size: int) -> tuple[Floats, Floats]:
    """The diagonals of A and of D, for whole generations of `size` animals."""
    animals = np.arange(len(parents), dtype=np.int32)
    mating = parents[:, 0].astype(np.int64) * (len(parents) + 1) + parents[:, 1]
    _, eldest, family = np.unique(mating, return_index=True, return_inverse=True)
    return kernel.variances(parents, animals // np.int32(size), eldest[family].astype(np.int32), True)
