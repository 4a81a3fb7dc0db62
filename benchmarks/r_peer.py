"""REML of the same model by TMB. It needs Debian's r-cran-tmb and r-base-dev."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy import io

import mivque
from mivque._relationships.pedigree import lineage_of

PEERS = Path(__file__).parent / "peers"


def is_installed():
    check = ["Rscript", "-e", "library(TMB)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def fit(population, folder):
    """Its seconds, and its estimates in the order of a fit's components."""
    pedigree, records = (
        mivque.read_pedigree(population / "pedigree.csv"),
        mivque.read_records(population / "records.csv"),
    )
    io.mmwrite(folder / "a_inverse.mtx", lineage_of(pedigree).kinship.inverse.tocoo(), precision=17)
    records["animal"] = pedigree.ids.get_indexer(records["animal"].astype(str))
    records.to_csv(folder / "records.csv", index=False)
    shutil.copy(PEERS / "reml.cpp", folder)
    done = subprocess.run(["Rscript", PEERS.resolve() / "reml.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"The R peer failed:\n{done.stderr[-2000:]}")
    seconds, *estimates = map(float, done.stdout.splitlines()[-1].split())
    return seconds, np.array(estimates)
