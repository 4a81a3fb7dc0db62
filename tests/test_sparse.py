"""The sparse kernels against dense algebra, on shapes that reach every branch."""

import numpy as np
import pytest
from reference import assert_close
from scipy import sparse

from mivque import Model
from mivque._equations.factored import Factored
from mivque._kernels import residual, traces
from mivque._runtime.threads import using_threads
from mivque._sparse import factor as factor_module
from mivque._sparse import schedule
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum
from mivque._sparse.factor import Factor


def edges(rng, shape, nodes):
    each = np.arange(nodes)
    if shape == "chain":
        return each[1:], each[:-1]
    if shape == "star":
        return each[1:], each[1:] % 2
    if shape == "dense":
        return np.tril_indices(nodes, -1)
    if shape == "isolated":
        return each[:0], each[:0]
    if shape == "grid":
        return np.r_[each[1:], each[20:]], np.r_[each[:-1], each[:-20]]
    return rng.integers(nodes, size=(2, nodes * {"sparse": 1, "filling": 5}[shape]))


def block_matrix(shape, nodes, seed, directions=3):
    """A matrix of mixed node widths, the tables of C and of some directions, and all of them dense."""
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 4, nodes).astype(np.int32)
    a, b = (np.r_[part, np.arange(nodes)].astype(np.int32) for part in edges(rng, shape, nodes))
    table = (3 * widths[a] + widths[b] - 4).astype(np.int32)
    table[-nodes:] = 8 + widths
    coefficient = rng.uniform(-1, 1, len(a))
    coefficient[-nodes:] = 3 * np.bincount(np.r_[a, b])
    shapes = np.array([(r, c) for r in (1, 2, 3) for c in (1, 2, 3)] + [(1, 1), (2, 2), (3, 3)], np.int32)
    tables = rng.uniform(-1, 1, (12, directions + 1, 3, 3))
    tables[9:, 0] = np.eye(3)
    start = np.r_[0, np.cumsum(widths)]
    dense = np.zeros((directions + 1, start[-1], start[-1]))
    for i, j, t, c in zip(a, b, table, coefficient, strict=True):
        dense[:, start[i] : start[i + 1], start[j] : start[j + 1]] += c * tables[t, :, : widths[i], : widths[j]]
    return BlockSum(widths, a, b, table, coefficient, shapes), tables, dense + dense.swapaxes(1, 2)


SHAPES = [
    ("isolated", 1),
    ("isolated", 30),
    ("chain", 300),
    ("star", 300),
    ("sparse", 400),
    ("grid", 500),
    ("filling", 600),
    ("dense", 230),
]


@pytest.mark.parametrize(("shape", "nodes"), SHAPES)
@pytest.mark.parametrize(("threads", "smallest_task"), [(1, 2e7), (3, 2e4)])
def test_factor_inverse_and_sweep(shape, nodes, threads, smallest_task, monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_TASK", smallest_task)
    monkeypatch.setattr(factor_module, "WAVE", smallest_task)
    matrix, tables, dense = block_matrix(shape, nodes, nodes)
    rng = np.random.default_rng(0)
    alive = rng.random(dense.shape[1]) < 0.95
    inverse = np.zeros(dense.shape[1:])
    inverse[np.ix_(alive, alive)] = np.linalg.inv(dense[0][np.ix_(alive, alive)])
    right = rng.standard_normal((len(alive), 5))
    vectors = sparse.csr_array(rng.standard_normal((40, len(alive))) * (rng.random((40, len(alive))) < 2 / len(alive)))
    left, other = rng.integers(40, size=(2, 200))
    with using_threads(threads):
        factor = Factor(Analysis(matrix), tables[:, 0], alive)
        assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense[0][np.ix_(alive, alive)])[1], rel=1e-12)
        assert_close(factor.solve(right), inverse @ right, 1e-12)
        assert_close(
            2 * np.einsum("tdab,tab->d", tables, factor.table_sums()),
            (dense * inverse).sum(axis=(1, 2)),
            1e-12,
        )
        products = inverse @ dense[1:]
        assert_close(factor.double_traces(tables[:, 1:]), np.einsum("iab,jba->ij", products, products), 1e-12)
        assert_close(factor.bilinear_forms(vectors, left, other), (vectors @ inverse @ vectors.T)[left, other], 1e-12)


def test_threads_do_not_change_the_factor(monkeypatch):
    monkeypatch.setattr(schedule, "SMALLEST_TASK", 2e4)
    matrix, tables, _ = block_matrix("filling", 400, 1)
    results = []
    for threads in (1, 4):
        with using_threads(threads):
            results.append(Factor(Analysis(matrix), tables[:, 0]).values)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_the_order_avoids_fill(shape):
    matrix, _, dense = block_matrix(shape, 1000, 0, directions=0)
    assert Analysis(matrix).size < 3 * np.count_nonzero(dense[0])


def test_a_singular_matrix_gets_a_generalised_inverse():
    x = np.random.default_rng(1).standard_normal((60, 25)) @ np.random.default_rng(2).standard_normal((25, 40))
    gram = x.T @ x
    factor = Factor.of_matrix(sparse.csr_array(gram), 1e-9 * np.diag(gram), keep_order=True)
    assert factor.alive.tolist() == [True] * 25 + [False] * 15
    assert_close(gram @ factor.solve(gram), gram, 1e-9)


@pytest.mark.parametrize("order", [3, 40])
def test_an_indefinite_matrix_is_refused(order):
    with pytest.raises(np.linalg.LinAlgError):
        Factor.of_matrix(sparse.csr_array(np.ones((order, order)) - 0.5 * np.eye(order)))


def test_traces_of_equations_27_to_29():
    a, b = np.random.default_rng(0).standard_normal((2, 3, 5, 4, 4))
    assert_close(traces.general(a, b), np.einsum("iprc,jpcr->ij", a, b))
    a, b = a + a.swapaxes(2, 3), b + b.swapaxes(2, 3)
    assert_close(traces.symmetric(a, b), np.einsum("iprc,jpcr->ij", a, b))
    assert_close(traces.diagonal(a, b[..., 0]), np.einsum("iprc,jpcr->ij", a, b[..., :1] * np.eye(4)))


def test_residual_quadratics_of_hendersons_section_5():
    own, r = [1, 3, 6], np.eye(7)
    r[np.ix_(own, own)] = [[6, 4, 3], [4, 8, 5], [3, 5, 7]]
    y = np.random.default_rng(0).standard_normal((6, 7))
    y[0, [0, 2, 4, 5]] = np.nan
    design = Model("a + b + c + d + e + f + g ~ 1", dict(zip("abcdefg", y.T, strict=True)))._design
    inverses = Factored(design, [r]).residual_inverses
    pattern = design.patterns.of_record[0]
    printed = np.array([[0.25410, -0.10656, -0.03279], [-0.10656, 0.27049, -0.14754], [-0.03279, -0.14754, 0.26230]])
    np.testing.assert_allclose(inverses[pattern][np.ix_(own, own)], printed, atol=5e-6)
    zeros = np.zeros(2, np.int64)
    r22, r27 = residual.quadratic_blocks(inverses, zeros, zeros, np.array([1, 1]), np.array([1, 6]))[pattern]
    np.testing.assert_allclose(r22[np.ix_(own, own)], np.outer(printed[0], printed[0]), atol=5e-6)
    product = np.outer(printed[0], printed[2])
    np.testing.assert_allclose(r27[np.ix_(own, own)], product + product.T, atol=5e-6)
    assert not np.delete(r27, own, axis=0).any()
