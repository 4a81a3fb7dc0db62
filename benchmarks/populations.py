"""The benchmarks' data, as files."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd

import mivque
from mivque._relationships.pedigree import lineage_of


def write(folder, pedigree, records, truth):
    folder.mkdir(parents=True)
    pedigree.to_csv(folder / "pedigree.csv", index=False)
    records.round(4).to_csv(folder / "records.csv", index=False, na_rep="NA")
    (folder / "truth.json").write_text(
        json.dumps({name: np.asarray(matrix).tolist() for name, matrix in truth.items()})
    )
    return folder


def livestock(root, animals, traits, generator):
    """From mivque.simulate, or from a script that takes ANIMALS TRAITS FOLDER and writes the same files."""
    folder = root / f"{animals}x{traits}"
    if not folder.exists():
        if generator:
            subprocess.run([sys.executable, generator, str(animals), str(traits), folder], check=True)
        else:
            write(folder, *mivque.simulate(animals, traits, seed=1)[:3])
    return folder


def on_pedigree(folder, frame, traits, groups):
    """Records for every animal of any pedigree, in groups of animals that are next to each other in it."""
    pedigree, rng = mivque.Pedigree(frame), np.random.default_rng(1)
    kinship, truth, size = lineage_of(pedigree).kinship, mivque.simulate(32, traits).covariances, len(pedigree)
    g, r = (np.linalg.cholesky(matrix) for matrix in truth.values())
    y = kinship.correlate(rng.standard_normal((size, traits))) @ g.T + rng.standard_normal((size, traits)) @ r.T
    y[rng.random(y.shape) < [0, 0.2, 0.5][:traits]] = np.nan
    records = pd.DataFrame(y, columns=truth["animal"].columns).assign(
        animal=pedigree.ids,
        group=np.char.add("g", (np.arange(size) * groups // size).astype(str)),
        sex=rng.choice(["F", "M"], size),
    )
    return write(folder, frame, records, truth)


def extreme_shapes(root):
    """Legal shapes that would be costly if any step were quadratic."""

    def pedigree(sires, dams):
        return pd.DataFrame({"animal": np.arange(1, len(sires) + 1), "sire": sires, "dam": dams})

    yield "a chain of 100,000 generations", on_pedigree(root / "chain", pedigree(np.arange(100_000), 0), 1, 10)
    dams = np.r_[np.zeros(100_001, int), 2 + np.arange(500_000) // 5]
    yield "a sire with 500,000 offspring", on_pedigree(root / "sire", pedigree(np.sign(dams), dams), 1, 100)
    born = np.arange(400_000) % 100_000
    sires, dams = np.r_[np.zeros(100_000, int), 1 + born // 100], np.r_[np.zeros(100_000, int), 1001 + born * 99 // 100]
    yield "100,000 contemporary groups", on_pedigree(root / "groups", pedigree(sires, dams), 1, 100_000)
