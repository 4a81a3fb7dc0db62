"""Fits of other models and populations than the three-trait herds. Each runs in a process of its own.

It uses only the public interface, so that any release can be timed.
"""

import argparse
import json
import re
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd

import mivque
from mivque import Model, Pedigree, Random

GENERATIONS = 8


def genetic_values(pedigree, effects, rng, generations=GENERATIONS):
    """Animals x effects, with unit variance. The animals are numbered from 1, a generation at a time."""
    values = np.vstack([np.zeros(effects), rng.standard_normal((len(pedigree), effects))])
    for born in np.split(pedigree[["animal", "sire", "dam"]].to_numpy(), generations)[1:]:
        animal, sire, dam = born.T
        values[animal] = (values[sire] + values[dam]) / 2 + values[animal] / np.sqrt(2)
    return values


def herds(animals):
    return mivque.simulate(animals, 1, seed=1).pedigree.astype(int)


def mated(animals, rng, family_size):
    """Parents are taken at random from the whole of the generation before, a new pair for each family."""
    size = animals // GENERATIONS
    number = np.arange(size * GENERATIONS)
    family = number // family_size
    first_parent = (number // size - 1) * size + 1
    sire, dam = (first_parent + 2 * rng.integers(size // 2, size=len(number))[family] + side for side in (0, 1))
    return pd.DataFrame({"animal": number + 1, "sire": sire * (number >= size), "dam": dam * (number >= size)})


def with_records(pedigree, rng, traits, group_size=50, generations=GENERATIONS):
    """Of all but the founders. Half of them lack the traits after the first."""
    records = pedigree[pedigree["sire"] > 0].copy()
    records["group"] = "g" + (records["animal"] // group_size).astype(str)
    values = genetic_values(pedigree, traits, rng, generations)
    y = values[records["animal"]] + 1.5 * rng.standard_normal((len(records), traits))
    y[:, 1:][rng.random((len(y), traits - 1)) < 0.5] = np.nan
    records[[f"t{number + 1}" for number in range(traits)]] = y
    return records


def maternal(animals, rng):
    pedigree = herds(animals)
    records = with_records(pedigree, rng, 1)
    of_dams = genetic_values(pedigree, 1, rng)[:, 0] + rng.standard_normal(len(pedigree) + 1)
    records["t1"] += 0.6 * of_dams[records["dam"]]
    return lambda: Model(
        "t1 ~ group", records, [Random(["animal", "dam"], Pedigree(pedigree), name="genetic"), Random("dam")]
    )


def regression(animals, rng):
    pedigree = herds(animals)
    records = pd.concat([with_records(pedigree, rng, 1)] * 4, ignore_index=True)
    records["age"] = rng.uniform(-1, 1, len(records))
    curves = (genetic_values(pedigree, 2, rng) + rng.standard_normal((len(pedigree) + 1, 2)))[records["animal"]]
    records["t1"] = curves[:, 0] + 0.5 * curves[:, 1] * records["age"] + rng.standard_normal(len(records))
    permanent = Random("animal", name="pe", slopes="age")
    return lambda: Model("t1 ~ group + age", records, [Random("animal", Pedigree(pedigree), slopes="age"), permanent])


def animal_model(pedigree, rng, group_size=50, **reading):
    records = with_records(pedigree, rng, 2, group_size)
    return lambda: Model("t1 + t2 ~ group", records, [Random("animal", Pedigree(pedigree, **reading))])


def moving_dams(animals, rng):
    """One dam in twenty comes from any herd of her generation, which joins all the herds."""
    pedigree = herds(animals)
    size = animals // GENERATIONS
    moved = np.flatnonzero((pedigree["dam"] > 0) & (rng.random(len(pedigree)) < 0.05))
    pedigree.loc[moved, "dam"] = pedigree["dam"].to_numpy()[moved // size * size + rng.integers(size, size=len(moved))]
    return animal_model(pedigree, rng)


def unknown_parent_groups(animals, rng):
    """The founders of neighbouring herds share a group."""
    pedigree = herds(animals)
    records = with_records(pedigree, rng, 2)
    is_founder = pedigree["sire"] == 0
    groups = -1 - np.arange(is_founder.sum()) * (animals // 1000) // is_founder.sum()
    pedigree.loc[is_founder, "sire"] = pedigree.loc[is_founder, "dam"] = groups
    return lambda: Model("t1 + t2 ~ group", records, [Random("animal", Pedigree(pedigree, groups=np.unique(groups)))])


def spread_groups(animals, rng, generations=20, regions=50):
    """A group for each generation and region. Dams stay in their herd, and a tenth are unknown; sires go anywhere."""
    size = animals // generations // 100 * 100
    generation, slot = np.divmod(np.arange(size * generations), size)
    first_parent = (generation - 1) * size + 1
    sires = 2 * rng.integers(size // 2, size=(generations, size // 100)) + 1
    sire = first_parent + sires[generation, rng.integers(size // 100, size=len(slot))]
    dam = first_parent + slot // 100 * 100 + 2 * rng.integers(50, size=len(slot))
    is_known = np.column_stack([generation > 0, (generation > 0) & (rng.random(len(slot)) > 0.1)])
    pedigree = pd.DataFrame(np.column_stack([sire, dam]) * is_known, columns=["sire", "dam"])
    pedigree.insert(0, "animal", np.arange(len(slot)) + 1)
    records = with_records(pedigree, rng, 2, generations=generations)
    groups = -1 - (generation * regions + slot * regions // size)
    pedigree[["sire", "dam"]] = np.where(is_known, pedigree[["sire", "dam"]], groups[:, None])
    used = np.unique(groups[~is_known[:, 1]])
    return lambda: Model("t1 + t2 ~ group", records, [Random("animal", Pedigree(pedigree, groups=used))])


SHAPES = {
    "maternal and permanent effects": maternal,
    "random regression, four records each": regression,
    "full-sib families of 100": lambda animals, rng: animal_model(mated(animals, rng, 100), rng),
    "eight huge classes": lambda animals, rng: animal_model(herds(animals), rng, animals // GENERATIONS),
    "dams that move between herds": moving_dams,
    "no hubs: random mating": lambda animals, rng: animal_model(mated(animals, rng, 1), rng),
    "an unknown-parent group for every 1,000": unknown_parent_groups,
    "1,000 groups in 20 generations": spread_groups,
}


def measure(title, animals, options):
    warnings.simplefilter("ignore")
    build = SHAPES[title](animals, np.random.default_rng(1))
    start = time.perf_counter()
    model = build()
    if options.get("method") == "blup":
        del options["method"]
        model.blup({"animal": np.eye(2), "residual": 2.25 * np.eye(2)}, **options)
        outcome = "breeding values | "
    else:
        fit = model.fit(**options)
        outcome = f"{fit.route} | {(fit.monte_carlo_error / fit.components['se']).max():.3f}"
    seconds = time.perf_counter() - start
    return f"| {title} | {seconds:.1f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} | {outcome} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the shapes whose title it matches")
    parser.add_argument("--animals", type=int, default=40_000)
    parser.add_argument("--options", type=json.loads, default={}, help='of the fit, as in {"solver": "iterative"}')
    flags = parser.parse_args()
    print("| Shape | Seconds | GiB | Route | Monte Carlo error, SE |")
    for title in SHAPES:
        if re.search(flags.pattern, title):
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                print(process.submit(measure, title, flags.animals, flags.options).result(), flush=True)


if __name__ == "__main__":
    main()
