"""The variants of MIVQUE in Henderson's chapter 11, each against its definition."""

import dataclasses

import numpy as np
import pytest
from cases import FEATURES, animal_model, make_case
from quadratic_forms import APPROXIMATE, assert_unbiased, two_way
from reference import assert_close

import mivque
from mivque import InputError, Model


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mivque0", *APPROXIMATE])
@pytest.mark.parametrize("feature", FEATURES)
def test_variants_take_every_kind_of_term(method, feature):
    case = make_case(1, 2, [feature], rows=80)
    assert_unbiased(case.model.fit(case.prior, method=method), case.dense, case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mivque", "mivque0", "block-diagonal"])
@pytest.mark.parametrize("features", [["weights"], ["classes", "formulas"]])
def test_the_residual_from_least_squares(method, features):
    case = make_case(1, 2, features, animals=20, rows=160)
    fit = case.model.fit(case.prior, method=method, residual_from="ols")
    assert_unbiased(fit, case.dense, case.truth)
    if features == ["weights"]:
        dense, own = case.dense, case.dense.trait == 0
        scale = np.sqrt(dense.weights[dense.row[own]])
        w = np.hstack([dense.x, dense.z["animal"][0]])[own] * scale[:, None]
        solution, _, rank, _ = np.linalg.lstsq(w, dense.y[own] * scale, rcond=1e-10)
        mean_square = np.sum((dense.y[own] * scale - w @ solution) ** 2) / (own.sum() - rank)
        assert fit.covariances["residual"].iloc[0, 0] == pytest.approx(mean_square)


@pytest.mark.parametrize("method", APPROXIMATE)
def test_the_approximate_inverse_for_several_traits(method):
    case = make_case(3, 2)
    dense, g = case.dense, np.kron(case.prior["animal"], case.dense.terms[0].k)
    z, s = np.hstack(dense.z["animal"]), dense.projector(case.prior | {"animal": np.zeros((2, 2))})
    kept = np.eye(len(g)) if method == "diagonal" else np.kron(np.ones((2, 2)), np.eye(len(g) // 2))
    to_u = np.linalg.solve(kept * (z.T @ s @ z + np.linalg.inv(g)), z.T @ s)
    scores, residuals = (np.linalg.solve(g, to_u) @ dense.y).reshape(2, -1), s @ (dense.y - z @ to_u @ dense.y)
    genetic = (scores @ dense.terms[0].k.to_numpy() @ scores.T)[np.triu_indices(2)] * [1, 2, 1]
    assert_close(
        case.model.fit(case.prior, method=method).quadratics, [*genetic, *(dense.v[3:] @ residuals @ residuals)]
    )


def test_mivque0_and_minque_are_mivque_at_their_priors():
    case = make_case(2, 3, ["pe"])
    for method, weight in (("mivque0", 0), ("minque", 1)):
        prior = {"animal": weight * np.eye(3), "pe": weight * np.eye(3), "residual": np.eye(3)}
        assert_close(
            case.model.fit(method=method).components["estimate"], case.dense.equate(case.dense.forms(prior))[2]
        )
    residual = {"residual": case.prior["residual"]}
    forms = case.dense.forms({"animal": np.zeros((3, 3)), "pe": np.zeros((3, 3))} | residual)
    assert_close(case.model.fit(residual, method="mivque0").quadratics, case.dense.equate(forms)[0])


def test_the_dispersion_of_minque_is_huhs_lemma_2():
    model, dense, truth, _ = two_way(4, 1, "1")
    weights = {"sire": 0.5, "sire:herd": 2, "herd": 1.5, "residual": 1}
    fit = model.fit(weights, method="minque")
    z = [dense.z[name][0] - dense.z[name][0].mean(axis=0) for name in list(weights)[:3]]
    gram, r, n = np.hstack(z).T @ np.hstack(z), dense.theta(weights)[:3], len(dense.y) - 1

    def t(ratios):
        d, delta = (np.diag(np.repeat(own, [part.shape[1] for part in z])) for own in (1 / r, (ratios - r) / r))
        return np.eye(len(gram)) + gram @ np.linalg.solve(d + gram, delta)

    s, theta = np.linalg.inv(fit.expectations), dense.theta(truth)
    each = [t(row[:3] / row[3]) @ t(theta[:3] / theta[3]) for row in s]
    lemma = 2 * theta[3] ** 2 * np.outer(s[3], s[3]) * (n - len(gram) + np.einsum("iab,jba->ij", each, each))
    assert_close(fit.sampling_covariance(truth), lemma)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mivque0", "diagonal", "block-diagonal"])
def test_sampled_expectations_report_their_error(method):
    model = animal_model(mivque.simulate(900, 2, seed=1))
    exact, sampled = model.fit(method=method), model.fit(method=method, traces="sampled")
    gaps = np.abs(sampled.components["estimate"] - exact.components["estimate"])
    assert 0 < (sampled.monte_carlo_error / exact.components["se"]).max() < 0.2
    assert (gaps < 4 * sampled.monte_carlo_error).all()
    np.testing.assert_allclose(sampled.components["se"], exact.components["se"], rtol=0.05)


def test_a_known_matrix_between_the_residuals():
    case = make_case(2, 2, rows=70)
    records = case.records.fillna({"y0": 0.5, "y1": -0.5})
    known = 0.6 ** np.abs(np.subtract.outer(range(70), range(70))) * np.sqrt(np.outer(records["w"], records["w"]))
    dense = dataclasses.replace(case.dense, y_table=records[["y0", "y1"]].to_numpy())
    dense.v[3:] = [np.kron(known, basis) for basis in ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]])]
    model = Model(case.formulas, records, case.random, residual=mivque.Residual(known=known))
    fit, forms = model.fit(case.prior), dense.forms(case.prior)
    assert_close(fit.components["estimate"], dense.equate(forms)[2])
    assert_close(fit.sampling_covariance(case.truth), dense.sampling_covariance(forms, case.truth))
    evaluation, expected = model.blup(case.truth), dense.blup("animal", case.truth)[0]
    assert_close(evaluation.random["animal"].loc[expected.index], expected)
    residuals = np.kron(known, case.truth["residual"]) @ dense.projector(case.truth) @ dense.y
    assert_close(np.ravel(evaluation.residuals), residuals)
    ml = model.fit(method="ml")
    assert ml.log_likelihood == pytest.approx(dense.log_likelihood(ml.covariances, restricted=False))
    with pytest.raises(InputError, match="every trait on every row"):
        Model(case.formulas, case.records, case.random, residual=mivque.Residual(known=known))
