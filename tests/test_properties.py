"""Seeded random inputs, most of them degenerate or damaged. The answer is the right one or an InputError."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from cases import FEATURES, make_case
from reference import assert_close

import mivque
from mivque._cli.main import main
from mivque._estimators.methods import METHODS
from mivque._relationships.pedigree import lineage_of


def tiny_case(seed):
    rng = np.random.default_rng([11, seed])
    features = [f for f in rng.choice(FEATURES, rng.integers(3), replace=False) if f != "regression"]
    pattern, sizes = rng.choice(["arbitrary", "culling", "apart"]), rng.integers([9, 8], [30, 60])
    return make_case(seed, int(rng.integers(1, 4)), features, pattern, *map(int, sizes))


@pytest.mark.parametrize("seed", range(120))
def test_tiny_models_are_dense_mivque_or_refused(seed):
    case = tiny_case(seed)
    dense, forms = case.dense, case.dense.forms(case.prior)
    q, b = forms @ dense.y @ dense.y, np.einsum("iab,jab->ij", forms, dense.v)
    sizes = np.linalg.norm(dense.v, axis=(1, 2))
    is_identified = np.linalg.eigvalsh(b / np.outer(sizes, sizes))[0] > 1e-12 and len(set(dense.trait)) == len(
        dense.x_tables
    )
    try:
        fit = case.model.fit(case.prior)
    except mivque.InputError:
        assert not is_identified
    else:
        assert is_identified
        assert_close(fit.expectations, b)
        assert_close(b @ fit.components["estimate"], q, 1e-8)


@pytest.mark.parametrize("seed", range(64))
def test_every_method_gives_numbers_or_refuses(seed):
    case, method = tiny_case(seed), list(METHODS)[seed % len(METHODS)]
    try:
        fit = case.model.fit(method=method, means=0 if method == "lamotte-biased" else None, max_iterations=30)
        values = fit.blup().random["animal"]
    except mivque.InputError as error:
        assert "prior" not in str(error), "no prior was given"
    else:
        assert np.isfinite(fit.components["estimate"]).all() and np.isfinite(values).all(axis=None) and str(fit)


@pytest.mark.parametrize("seed", range(60))
def test_random_parent_links_are_tabular_or_refused(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 12)
    links = rng.integers(size + 1, size=(size, 2)) * (rng.random((size, 2)) < rng.random())
    frame = pd.DataFrame(np.column_stack([np.arange(1, size + 1), links]), columns=["id", "sire", "dam"])
    descent = np.eye(size + 1)[links][:, :, 1:].sum(axis=1)
    if np.linalg.matrix_power(descent, size).any():
        with pytest.raises(mivque.InputError, match="loop"):
            mivque.Pedigree(frame)
        return
    depth = sum(np.linalg.matrix_power(descent, power).any(axis=1) for power in range(size))
    a, pedigree = reference.tabular(frame.iloc[np.argsort(depth)]), mivque.Pedigree(frame)
    assert_close(np.linalg.inv(lineage_of(pedigree).kinship.inverse.toarray()), a.loc[pedigree.ids, pedigree.ids])


@pytest.mark.parametrize("seed", range(150))
def test_random_tables_are_read_back_or_refused(seed):
    rng = np.random.default_rng(seed)
    rows, separator = rng.integers(2, 9), rng.choice(list(",;\t| "))
    names = rng.choice(["007", "7", "1E5", "a b", "é", "x,y", "50-01", "12345678901234567", 'q"t', "TRUE"], rows)
    table = pd.DataFrame({"id": names, "y": np.round(rng.normal(0, 10.0 ** rng.integers(5), rows), rng.integers(5))})
    table["z"] = np.where(rng.random(rows) < 0.3, np.nan, rng.integers(-5, 5, rows) / 4)
    text = table.to_csv(
        index=False, sep=separator, decimal=rng.choice(list(".,")), na_rep=rng.choice(["NA", "."]),
        lineterminator=rng.choice(["\n", "\r\n"]), quoting=int(rng.integers(2)),
    )  # fmt: skip
    try:
        read = mivque.read_records(io.BytesIO(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))))
    except mivque.InputError as error:
        assert "decimal=" in str(error)
    else:
        assert read["id"].astype(str).tolist() == names.tolist()
        np.testing.assert_allclose(read[["y", "z"]].astype(float), table[["y", "z"]], rtol=1e-14)


def damaged(rng, data, pieces):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data))
        data = data[:at] + pieces[rng.integers(len(pieces))] + data[at + rng.choice([0, 1, 5, 30]) :]
    return data


MODEL = b"""format = 1
formula = ["t1 ~ sex + poly(animal, 2)", "t2 ~ C(sex)"]
records = {file = "records.csv", missing = [-999], text = "group"}
pedigree = {file = "pedigree.csv", inbreeding = true}
prior = {animal = [[1, 0], [0, 1]], residual = [[2, 0.5], [0.5, 2]]}
[[random]]
column = "animal"
relationship = "pedigree"
structure = [[true, true], [true, true]]
[fit]
threads = 1
"""
PIECES = [
    b"",
    b"",
    b"1",
    b"0",
    b"-",
    b".",
    b",",
    b";",
    b" ",
    b'"',
    b"\n",
    b"\t",
    b"#",
    b"\xff",
    b"e99",
    b"[",
    b"]",
    b"(",
    b"*",
]


@pytest.mark.parametrize("target", ["records.csv", "pedigree.csv", "model.toml"])
def test_damaged_files_never_give_a_traceback(target, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    population, rng, statuses = mivque.simulate(40, 2), np.random.default_rng(len(target)), set()
    files = {
        f"{name}.csv": getattr(population, name).round(2).to_csv(index=False).encode()
        for name in ("records", "pedigree")
    }
    for _ in range(100):
        for name, data in (files | {"model.toml": MODEL}).items():
            Path(name).write_bytes(damaged(rng, data, PIECES) if name == target else data)
        statuses.add(status := main(["fit", "model.toml"]))
        printed = capsys.readouterr()
        assert "Heritability" in printed.out if status == 0 else "mivque: error:" in printed.err
    assert statuses == {0, 2}
