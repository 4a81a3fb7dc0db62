"""An unbalanced two-way trial, and the check that the quadratics behind a fit make it unbiased."""

import itertools

import numpy as np
import pandas as pd
import reference
from cases import random_covariance, random_pedigree
from reference import assert_close
from scipy import linalg

import mivque
from mivque import Model, Random

APPROXIMATE = ["diagonal", "block-diagonal", "block-triangular"]
WITH_PRIOR = ["mivque0", "minque", *APPROXIMATE]
CLASSICAL = ["henderson1", "henderson2", "henderson3", "means", "symmetric-sums"]
THOMPSON = "cunningham-henderson-thompson"


def matrices_of_forms(fit, dense):
    """The Q_i that the fit used, over the reference's observations."""
    design = fit._design
    rows, columns = design.index.get_indexer(dense.row), np.arange(len(dense.y))
    identity = np.zeros((*design.observed.shape, len(columns)))
    identity[rows, dense.trait, columns] = 1
    return fit._estimate.covariance_at.build(design).products(identity)[rows, dense.trait].transpose(2, 0, 1)


def assert_unbiased(fit, dense, truth):
    forms = matrices_of_forms(fit, dense)
    q, b, estimates = dense.equate(forms)
    assert_close(forms, forms.swapaxes(1, 2))
    assert np.abs(forms @ dense.x).max() < 1e-9 * np.abs(forms).max()
    assert_close(fit.expectations, b)
    assert_close(fit.quadratics, q)
    assert_close(fit.components["estimate"], estimates)
    covariance = fit.sampling_covariance(truth)
    assert_close(covariance, dense.sampling_covariance(forms, truth))
    best = dense.sampling_covariance(dense.forms(truth), truth)
    assert linalg.eigvalsh(covariance, best)[0] > 1 - 1e-8, "a variance is below that of MIVQUE at the truth"
    return forms


def two_way(seed, traits, fixed, counts=None, related=False):
    """Sires crossed with herds, and their interaction. Every cell has every trait, in unequal numbers."""
    rng = np.random.default_rng([seed, traits])
    cells = list(itertools.product([f"A{i}" for i in range(9, 14)], range(4)))
    sizes = rng.integers(1, 7, len(cells)) if counts is None else counts
    frame = pd.DataFrame(np.repeat(np.array(cells, object), sizes, axis=0), columns=["sire", "herd"])
    frame["cell"], frame["age"] = frame["sire"] + ":" + frame["herd"].astype(str), rng.uniform(1, 9, len(frame))
    frame["sex"] = rng.choice(["F", "M"], len(frame))
    pedigree, every = random_pedigree(rng, 14, founders=3), range(traits)
    random = [Random("sire", mivque.Pedigree(pedigree) if related else None), Random("sire:herd"), Random("herd")]
    terms = [
        reference.term("sire", frame, ["sire"], every, reference.tabular(pedigree) if related else None),
        reference.term("sire:herd", frame, ["cell"], every),
        reference.term("herd", frame, ["herd"], every),
    ]
    x = {"1": [], "C(herd)": [["herd"]], "sex + age": [["sex"], ["age"]]}[fixed]
    if fixed == "C(herd)":
        del random[2], terms[2]
    missing = (rng.random((len(frame), traits)) < 0.2 * (counts is None)) & frame["cell"].duplicated().to_numpy()[
        :, None
    ]
    dense = reference.DenseModel(np.where(missing, np.nan, 0), [reference.columns_of(frame, *x)] * traits, terms)
    truth = {name: random_covariance(rng, traits) for name in [*(term.name for term in terms), "residual"]}
    dense.y = 10 + np.linalg.cholesky(dense.variance(truth)) @ rng.standard_normal(len(dense.y))
    dense.y_table[dense.row, dense.trait] = dense.y
    frame[names := [f"y{t}" for t in every]] = dense.y_table
    return Model(f"{' + '.join(names)} ~ {fixed}", frame, random), dense, truth, frame
