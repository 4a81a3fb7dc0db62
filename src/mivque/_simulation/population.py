"""A simulated population: its true parameters, its pedigree, and its records."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mivque._arrays import Flags, Floats, Indices
from mivque._building.specification import aligned
from mivque._design import definiteness
from mivque._errors import InputError, check_choice
from mivque._kernels.pedigree import flow_down
from mivque._simulation import herds
from mivque._simulation.herds import GENERATIONS
from mivque._simulation.selection import PROGRAMMES, History, Programme

HERITABILITIES = (0.3, 0.2, 0.4)  # repeated for further traits, as are the standard deviations
STANDARD_DEVIATIONS = (1.0, 10.0, 3.0)


class Population(NamedTuple):
    """What `simulate` returns.

    Attributes
    ----------
    pedigree : pandas.DataFrame
        `animal`, `sire` and `dam`, with 0 for an unknown parent.
    records : pandas.DataFrame
        `animal`, `group`, `sex`, and the traits `t1`, `t2`, ...
    covariances : dict of pandas.DataFrame
        The true matrices, under "animal" and "residual".
    breeding_values : pandas.DataFrame
        The true values, as animals by traits.
    """

    pedigree: pd.DataFrame
    records: pd.DataFrame
    covariances: dict[str, pd.DataFrame]
    breeding_values: pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class _Animals:
    """Parents, breeding values and flags are for all animals; the others leave out the founders."""

    parents: Indices
    breeding_values: Floats
    is_recorded: Flags
    groups: Indices
    residuals: Floats


def _true_matrix(given: ArrayLike | None, traits: list[str], shares: Floats, correlation: float, what: str) -> Floats:
    """The user's matrix; by default one whose correlations fall with the distance between the traits."""
    if given is None:
        number = np.arange(len(traits))
        deviations = np.sqrt(shares) * np.resize(STANDARD_DEVIATIONS, len(traits))
        return correlation ** np.abs(number[:, None] - number) * np.outer(deviations, deviations)
    matrix: Floats = aligned(given, traits, what)
    if not np.allclose(matrix, matrix.T) or not definiteness.is_semidefinite(matrix, definiteness.own_units(matrix)):
        raise InputError(f"{what} must be symmetric and positive semidefinite.")
    return matrix


def _normal(rng: np.random.Generator, covariance: Floats, rows: int) -> Floats:
    root = definiteness.square_root(covariance, definiteness.own_units(covariance))
    return rng.standard_normal((rows, len(covariance))) @ root.T


def _inherited(parents: Indices, size: int, deviates: Floats) -> Floats:
    """Breeding values: the parents' mean and a Mendelian deviation, which their inbreeding shrinks."""
    values = deviates * np.sqrt(herds.mendelian_variances(parents, size)[1])[:, None]
    flow_down(parents, values)
    return values


def _unselected(rng: np.random.Generator, size: int, genetic: Floats, residual: Floats) -> _Animals:
    matings = [herds.random_matings(rng, size) + generation * size for generation in range(GENERATIONS - 1)]
    parents = np.vstack([np.full((size, 2), -1), *matings]).astype(np.int32)
    animals = np.arange(len(parents))
    return _Animals(
        parents=parents,
        breeding_values=_inherited(parents, size, _normal(rng, genetic, len(animals))),
        is_recorded=animals >= size,
        groups=herds.contemporary_groups(rng, animals[size:], size),
        residuals=_normal(rng, residual, len(animals) - size),
    )


def _selected(rng: np.random.Generator, size: int, genetic: Floats, residual: Floats, programme: Programme) -> _Animals:
    animals = np.arange(GENERATIONS * size)
    is_recorded = programme.is_recorded(animals % size) & (animals >= size)
    groups = herds.contemporary_groups(rng, animals, size)
    contemporaries = 2 * groups + herds.is_male(animals % size)
    deviates = _normal(rng, genetic, len(animals))
    residuals = _normal(rng, residual, len(animals))
    parents = np.full((len(animals), 2), -1, np.int32)
    for born in range(size, len(animals), size):
        first_trait = _inherited(parents[:born], size, deviates[:born])[:, 0] + residuals[:born, 0]
        history = History(
            size=size,
            parents=parents[:born],
            is_recorded=is_recorded[:born],
            records=first_trait * is_recorded[:born],
            contemporaries=contemporaries[:born],
            heritability=genetic[0, 0] / max(genetic[0, 0] + residual[0, 0], 1e-300),
        )
        parents[born : born + size] = programme.matings(rng, history)
    return _Animals(
        parents=parents,
        breeding_values=_inherited(parents, size, deviates),
        is_recorded=is_recorded,
        groups=groups[size:],
        residuals=residuals[size:],
    )


def _records(
    rng: np.random.Generator, animals: _Animals, traits: list[str], variances: Floats, culling: float
) -> pd.DataFrame:
    size = len(animals.parents) // GENERATIONS
    numbers = np.arange(size, len(animals.parents))
    is_male = herds.is_male(numbers % size)
    group_effects = rng.standard_normal((animals.groups.max() + 1, len(traits)))
    means = (10 + group_effects[animals.groups] + 0.5 * is_male[:, None]) * np.sqrt(variances)
    deviations = animals.breeding_values[size:] + animals.residuals
    values = deviations + means
    if culling:
        values[deviations[:, 0] < np.quantile(deviations[:, 0], culling), 1:] = np.nan
    else:
        share_missing = [0, 0.2, *[0.5] * len(traits)][: len(traits)]
        values[rng.random(values.shape) < share_missing] = np.nan
    groups = np.char.add("g", animals.groups.astype(str))
    records = pd.DataFrame({"animal": numbers + 1, "group": groups, "sex": np.where(is_male, "M", "F")})
    records[traits] = values
    return records[animals.is_recorded[size:]].reset_index(drop=True)


def simulate(
    animals: int = 2000,
    traits: int = 3,
    *,
    genetic: ArrayLike | None = None,
    residual: ArrayLike | None = None,
    culling: float = 0,
    selection: str | None = None,
    seed: int = 0,
) -> Population:
    """Simulate eight generations in herds of 100, with a few sires used across the herds.

    The model is ``t1 + t2 + ... ~ group + sex`` with an additive effect of ``animal``. Founders have no records.
    The second trait is missing at random for 20% of the animals, and later traits for 50%.

    Parameters
    ----------
    animals : int
        The size of the pedigree, at least 32. It is rounded down to a multiple of eight.
    traits : int
        The number of traits.
    genetic, residual : array_like, optional
        The true covariance matrices. By default the heritabilities are 0.3, 0.2 and 0.4.
    culling : float
        The share of the animals, the worst on the first trait, that lack all the other traits. No record is
        then missing at random.
    selection : {"phenotype", "blup", "sex-limited", "sibs", "progeny"}, optional
        How parents are chosen on the first trait; by default they are chosen at random. The best males of the
        population are mated to the best 40% of each herd's females.

        - "phenotype": on their own record.
        - "blup": on their breeding value, predicted from all the records so far.
        - "sex-limited": only females are recorded, and males are judged by their sisters.
        - "sibs": half of the animals are recorded and do not breed, and the others are judged by them.
        - "progeny": no parent is recorded either. The sires with the best progeny are used again, and
          their families supply the young parents.
    seed : int
        One seed gives one population.

    Returns
    -------
    Population
        A named tuple of `pedigree`, `records`, the true `covariances` and the true `breeding_values`.

    Examples
    --------
    >>> population = mivque.simulate(800, 2, selection="blup")
    >>> list(population.records.columns)
    ['animal', 'group', 'sex', 't1', 't2']
    >>> len(population.pedigree)
    800
    """
    if animals < 4 * GENERATIONS or traits < 1 or not 0 <= culling < 1:
        raise InputError(f"simulate needs at least {4 * GENERATIONS} animals, a trait, and culling from 0 to below 1.")
    names = [f"t{number + 1}" for number in range(traits)]
    heritabilities = np.resize(HERITABILITIES, traits)
    g0 = _true_matrix(genetic, names, heritabilities, 0.5, "genetic=")
    r0 = _true_matrix(residual, names, 1 - heritabilities, 0.3, "residual=")

    rng = np.random.default_rng(seed)
    size = animals // GENERATIONS
    if selection is None:
        bred = _unselected(rng, size, g0, r0)
    else:
        check_choice("kind of selection", selection, PROGRAMMES)
        bred = _selected(rng, size, g0, r0, PROGRAMMES[selection])

    ids = np.arange(1, len(bred.parents) + 1)
    return Population(
        pedigree=pd.DataFrame({"animal": ids, "sire": bred.parents[:, 0] + 1, "dam": bred.parents[:, 1] + 1}),
        records=_records(rng, bred, names, np.diag(g0 + r0), culling),
        covariances={"animal": pd.DataFrame(g0, names, names), "residual": pd.DataFrame(r0, names, names)},
        breeding_values=pd.DataFrame(bred.breeding_values, pd.Index(ids.astype(str), name="animal"), names),
    )
