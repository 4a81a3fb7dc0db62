"""Populations with known parameters, for the demonstration, the tests and the benchmarks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mivque._arrays import Floats, Indices
from mivque._building.specification import aligned
from mivque._design import definiteness
from mivque._errors import InputError
from mivque._kernels.pedigree import flow_down
from mivque._relationships.pedigree import Pedigree

GENERATIONS = 8
HERD_SIZE = 100
SIRES_PER_ANIMAL = 0.01
FEWEST_SIRES = 10


class Population(NamedTuple):
    pedigree: pd.DataFrame
    records: pd.DataFrame
    covariances: dict[str, pd.DataFrame]
    breeding_values: pd.DataFrame


def _true_matrix(given: Any, names: list[str], shares: Floats, correlation: float, what: str) -> Floats:
    if given is None:
        steps = np.arange(len(names))
        deviations = np.sqrt(shares) * np.resize([1.0, 10.0, 3.0], len(names))
        return correlation ** np.abs(steps[:, None] - steps) * np.outer(deviations, deviations)
    matrix: Floats = aligned(given, names, what)
    if not np.allclose(matrix, matrix.T) or not definiteness.is_semidefinite(matrix, definiteness.own_units(matrix)):
        raise InputError(f"{what} must be symmetric and positive semidefinite.")
    return matrix


def _matings(rng: np.random.Generator, size: int) -> Indices:
    """Places of the sire and dam in the last generation. Odd places are male, and dams stay in their herd."""
    males, place = np.arange(1, size, 2), np.arange(size)
    sires = rng.permutation(males)[: max(FEWEST_SIRES, int(SIRES_PER_ANIMAL * size))]
    herd_start = place - place % HERD_SIZE
    females = (np.minimum(HERD_SIZE, size - herd_start) + 1) // 2
    return np.column_stack([rng.choice(sires, size), herd_start + 2 * rng.integers(females)])


def simulate(
    animals: int = 2000,
    traits: int = 3,
    *,
    genetic: Any = None,
    residual: Any = None,
    culling: float = 0,
    seed: int = 0,
) -> Population:
    """Eight generations in herds of 100, with a few sires used across herds.

    The model is `t1 + t2 + ... ~ group + sex` with an additive effect of `animal`. Founders have no records.
    The second trait is missing at random for 20% of the animals, and later ones for 50%. With `culling`,
    that share of the animals, the worst on the first trait, lack all the others instead.
    """
    if animals < 4 * GENERATIONS or traits < 1 or not 0 <= culling < 1:
        raise InputError(f"simulate needs at least {4 * GENERATIONS} animals, a trait, and culling from 0 to below 1.")
    rng, size, names = (
        np.random.default_rng(seed),
        animals // GENERATIONS,
        [f"t{t + 1}" for t in range(traits)],
    )
    heritability = np.resize([0.3, 0.2, 0.4], traits)
    g = _true_matrix(genetic, names, heritability, 0.5, "genetic=")
    r = _true_matrix(residual, names, 1 - heritability, 0.3, "residual=")
    matings = [_matings(rng, size) + born * size for born in range(GENERATIONS - 1)]
    parents = np.vstack([np.full((size, 2), -1), *matings]).astype(np.int32)
    ids = np.arange(1, len(parents) + 1)
    pedigree = pd.DataFrame({"animal": ids, "sire": parents[:, 0] + 1, "dam": parents[:, 1] + 1})

    def normal(matrix: Floats, rows: int) -> Floats:
        return rng.standard_normal((rows, traits)) @ definiteness.square_root(matrix, definiteness.own_units(matrix)).T

    values = normal(g, len(ids)) * np.sqrt(Pedigree(pedigree)._kinship.mendelian)[:, None]
    flow_down(parents, values)
    born, place = np.divmod(np.arange(size, len(ids)), size)
    group = 2 * (born * (size // HERD_SIZE + 1) + place // HERD_SIZE) + rng.integers(2, size=len(born))
    deviations = values[size:] + normal(r, len(born))
    fixed = 10 + rng.standard_normal((group.max() + 1, traits))[group] + 0.5 * (place % 2)[:, None]
    y = deviations + fixed * np.sqrt(np.diag(g + r))
    if culling:
        y[deviations[:, 0] < np.quantile(deviations[:, 0], culling), 1:] = np.nan
    else:
        y[rng.random(y.shape) < [0, 0.2, *[0.5] * traits][:traits]] = np.nan
    records = pd.DataFrame(
        {
            "animal": ids[size:],
            "group": np.char.add("g", group.astype(str)),
            "sex": np.array(["F", "M"])[place % 2],
        }
    )
    records[names] = y
    truth = {"animal": pd.DataFrame(g, names, names), "residual": pd.DataFrame(r, names, names)}
    return Population(pedigree, records, truth, pd.DataFrame(values, pd.Index(ids.astype(str), name="animal"), names))
