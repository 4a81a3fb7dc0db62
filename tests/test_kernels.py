"""The kernels behind a fit, on the portable path as well as this processor's own."""

import numpy as np
import pandas as pd
import pytest
import reference
from cases import make_case, random_pedigree, varied_case
from reference import assert_close
from test_sparse import block_matrix

import mivque
from mivque._kernels import blas, fields
from mivque._relationships.pedigree import lineage_of
from mivque._runtime.threads import using_threads
from mivque._sparse.analysis import Analysis
from mivque._sparse.factor import Factor


@pytest.fixture(params=[8, 4, 0], ids=["up to AVX-512", "up to AVX2", "portable"])
def each_path(request):
    blas.use_tiles(request.param)
    yield
    blas.use_tiles(8)


@pytest.mark.parametrize(("shape", "nodes"), [("grid", 300), ("filling", 450), ("dense", 120)])
def test_wide_fronts(each_path, shape, nodes):
    matrix, tables, dense = block_matrix(shape, nodes, 0, directions=2)
    factor, products = Factor(Analysis(matrix), tables[:, 0]), np.linalg.solve(dense[0], dense[1:])
    assert_close(factor.solve(dense[1]), products[0], 1e-12)
    assert_close(factor.double_traces(tables[:, 1:]), np.einsum("iab,jba->ij", products, products), 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_whole_fits(each_path, seed):
    case = varied_case(seed) if seed else make_case(0, 5, rows=60)
    assert_close(case.model.fit(case.prior).expectations, case.dense.equate(case.dense.forms(case.prior))[1])
    expected = case.dense.blup("animal", case.truth)
    assert_close(case.model.blup(case.truth).pev().loc[expected[1].index], expected[1])
    assert_close(
        case.model.blup(case.truth, solver="iterative").random["animal"].loc[expected[0].index], expected[0], 1e-7
    )


@pytest.mark.parametrize("seed", range(4))
def test_pedigree_recursions(seed):
    frame = random_pedigree(np.random.default_rng(seed), 150, founders=2)
    kinship = lineage_of(mivque.Pedigree(frame.iloc[::-1])).kinship
    a, identity = reference.tabular(frame).loc[kinship.labels, kinship.labels], np.eye(150)
    assert_close(kinship.times(identity), a)
    assert_close(kinship.correlate(identity) @ kinship.correlate(identity).T, a)
    assert_close(kinship.inverse @ a.to_numpy(), identity)
    assert kinship.log_determinant == pytest.approx(np.linalg.slogdet(a)[1])


def test_a_very_deep_pedigree_needs_no_recursion():
    ids = np.arange(100_000, 0, -1)
    pedigree = mivque.Pedigree(pd.DataFrame({"animal": ids, "sire": ids - 1, "dam": 0}))
    assert "100,000 generations" in str(pedigree) and not pedigree.inbreeding.any()


def test_a_failed_allocation_is_a_memory_error():
    with using_threads(1), pytest.raises(MemoryError):
        fields.scan(b"a,b\n", ord(","), 2**55, np.zeros(3, np.uint8))


def test_recycled_arrays_are_cleared_apart_and_outlive_their_fit():
    with using_threads(1):
        np.full(100_000, 7.0)
        cleared, other = np.zeros(90_000), np.ones(90_000)
        other.resize(200_000, refcheck=False)
    assert not cleared.any() and other.sum() == 90_000
