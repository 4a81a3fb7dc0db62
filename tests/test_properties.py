"""Seeded random inputs, many degenerate or damaged. Valid ones get the right answer, and the rest an InputError."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from cases import FEATURES, make_case, seeds
from quadratic_forms import CLASSICAL, THOMPSON, two_way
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


def is_identified(case):
    """Whether the records hold every trait, and can tell all the parameters apart."""
    dense = case.dense
    b = np.einsum("iab,jab->ij", dense.forms(case.prior), dense.v)
    sizes = np.linalg.norm(dense.v, axis=(1, 2))
    has_every_trait = len(set(dense.trait)) == len(dense.x_tables)
    return has_every_trait and np.linalg.eigvalsh(b / np.outer(sizes, sizes))[0] > 1e-12


def assert_gives_numbers(model, method, term):
    fit = model.fit(method=method, means=0 if method == "lamotte-biased" else None, max_iterations=30)
    assert np.isfinite(fit.components["estimate"]).all()
    assert np.isfinite(fit.blup().random[term]).all(axis=None)
    assert str(fit)


@pytest.mark.parametrize("seed", seeds(120, quick=40))
def test_tiny_models_are_dense_mivque_unless_they_are_not_identified(seed):
    case = tiny_case(seed)
    if not is_identified(case):
        with pytest.raises(mivque.InputError):
            case.model.fit(case.prior)
        return
    fit = case.model.fit(case.prior)
    q, b, _ = case.dense.equate(case.dense.forms(case.prior))
    assert_close(fit.expectations, b)
    assert_close(b @ fit.components["estimate"], q, 1e-8)


def test_the_tiny_models_are_of_both_kinds():
    cases = map(tiny_case, range(60))
    assert any(is_identified(case) for case in cases)
    assert any(not is_identified(case) for case in cases)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(4 * len(METHODS), quick=len(METHODS)))
def test_every_method_gives_numbers_for_a_tiny_model_that_it_applies_to(seed):
    case = tiny_case(seed)
    method = list(METHODS)[seed % len(METHODS)]
    try:
        assert_gives_numbers(case.model, method, "animal")
    except mivque.InputError as error:
        assert "prior" not in str(error), "no prior was given"
        if is_identified(case):
            assert method in [*CLASSICAL, THOMPSON], f"a valid model was refused: {error}"
            assert 'Use method="' in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(3, quick=1))
@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_an_unbalanced_trial(method, seed):
    model, *_ = two_way(10 + seed, traits=1 + seed % 2, fixed="1", related=seed != 1)
    assert_gives_numbers(model, method, "sire")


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
def test_random_tables_are_read_back(seed):
    rng = np.random.default_rng(seed)
    rows, separator = rng.integers(2, 9), rng.choice(list(",;\t| "))
    names = rng.choice(["007", "7", "1E5", "a b", "é", "x,y", "50-01", "12345678901234567", 'q"t', "TRUE"], rows)
    table = pd.DataFrame({"id": names, "y": np.round(rng.normal(0, 10.0 ** rng.integers(5), rows), rng.integers(5))})
    table["z"] = np.where(rng.random(rows) < 0.3, np.nan, rng.integers(-5, 5, rows) / 4)
    decimal = rng.choice(list(".,"))
    text = table.to_csv(
        index=False,
        sep=separator,
        decimal=decimal,
        na_rep=rng.choice(["NA", "."]),
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=int(rng.integers(2)),
    )
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    try:
        read = mivque.read_records(io.BytesIO(data))
    except mivque.InputError as error:
        numbers = [str(number) for number in table["y"]]
        assert all(re.fullmatch(r"-?\d{1,3}\.\d{3}", number) for number in numbers), "no mark could part thousands"
        assert "decimal=" in str(error)
        read = mivque.read_records(io.BytesIO(data), decimal=decimal)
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(8, quick=1))
@pytest.mark.parametrize("target", ["records.csv", "pedigree.csv", "model.toml"])
def test_damaged_files_never_give_a_traceback(target, seed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    population = mivque.simulate(40, 2)
    files = {
        "records.csv": population.records.round(2).to_csv(index=False).encode(),
        "pedigree.csv": population.pedigree.to_csv(index=False).encode(),
        "model.toml": MODEL,
    }
    for name, data in files.items():
        Path(name).write_bytes(data)

    def status_with(data):
        Path(target).write_bytes(data)
        status = main(["fit", "model.toml"])
        printed = capsys.readouterr()
        assert "Heritability" in printed.out if status == 0 else "mivque: error:" in printed.err
        return status

    assert status_with(files[target].replace(b"\n", b"\r\n") + b"\r\n") == 0, "a valid file was refused"
    assert status_with(b"") == 2
    rng = np.random.default_rng([len(target), seed])
    statuses = {status_with(damaged(rng, files[target], PIECES)) for _ in range(13)}
    assert statuses <= {0, 2}
