"""Heritabilities, correlations, derived functions and the summary."""

import numpy as np
import pytest
from cases import animal_model, make_case
from reference import assert_close

import mivque


@pytest.fixture(scope="module")
def fit():
    return animal_model(mivque.simulate(1000, 2, seed=5)).fit()


def test_the_delta_method_is_the_ratio_formula_of_the_course_notes(fit):
    (a, *_, e, _, _), covariance = fit.components["estimate"], fit.sampling_covariance()
    c, var_a, var_c = a + e, covariance[0, 0], covariance[np.ix_([0, 3], [0, 3])].sum()
    variance = (c**2 * var_a + a**2 * var_c - 2 * a * c * (var_a + covariance[0, 3])) / c**4
    assert_close(fit.heritability().loc["t1"], [a / c, np.sqrt(variance)], 1e-12)
    derived = fit.derive(lambda m: {"h2": m["animal"].loc["t1", "t1"] / (m["animal"] + m["residual"]).loc["t1", "t1"]})
    assert_close(derived.loc["h2"], [a / c, np.sqrt(variance)], 1e-8)


@pytest.mark.parametrize("name", ["animal", "residual", "phenotypic"])
def test_correlations(fit, name):
    def correlation(matrices):
        matrix = (sum(matrices.values()) if name == "phenotypic" else matrices[name]).to_numpy()
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    table = fit.correlations(name)
    assert table[["row", "column"]].to_numpy().tolist() == [["t1", "t2"]]
    assert_close(table[["estimate", "se"]], fit.derive(correlation), 1e-8)


def test_maternal_heritability_counts_the_covariance_once():
    fit = make_case(1, 1, ["maternal", "pe"], rows=300).model.fit()

    def shares(m):
        g = m["animal"].to_numpy()
        return np.diag(g) / (g[0, 0] + g[0, 1] + g[1, 1] + m["pe"].iloc[0, 0] + m["residual"].iloc[0, 0])

    assert_close(np.vstack([fit.heritability(), fit.heritability(effect="dam")]), fit.derive(shares), 1e-8)


def test_heritability_along_a_covariate():
    case = make_case(1, 1, rows=400)
    random = [mivque.Random("animal", case.random[0].relationship, slopes="legendre(age, 2, 20, 60)")]
    fit, ages = mivque.Model("y0 ~ legendre(age, 2)", case.records, random).fit(), np.array([25, 40.5, 58])
    x = (ages - 40) / 20
    z = np.column_stack([np.full(3, np.sqrt(1 / 2)), np.sqrt(3 / 2) * x, np.sqrt(5 / 2) * (3 * x**2 - 1) / 2])

    def curve(m):
        genetic = np.diag(z @ m["animal"].to_numpy() @ z.T)
        return genetic / (genetic + m["residual"].iloc[0, 0])

    table = fit.heritability(at=ages)
    assert table.index.tolist() == [("y0", age) for age in ages]
    assert_close(table, fit.derive(curve), 1e-7)
    with pytest.raises(mivque.InputError, match="outside"):
        fit.heritability(at=100)


def test_heritability_in_one_residual_class():
    fit = make_case(1, 1, ["classes"], rows=300).model.fit()
    a, _, male = fit.components["estimate"]
    assert fit.heritability(residual="residual:M")["estimate"].item() == pytest.approx(a / (a + male))


def test_the_summary_shows_what_a_breeder_needs(fit):
    text = str(fit)
    for expected in (
        "1,5",
        "Patterns of recorded traits",
        "fixed group: class",
        "Covariances of animal",
        "Heritability",
        "phenotypic",
    ):
        assert expected in text
    assert f"{fit.covariances['animal'].iloc[0, 0]:.5g}" in text
    assert "<table" in fit._repr_html_()
    assert "<table" in fit.blup()._repr_html_()


def test_a_misspelt_term_is_answered_with_the_right_one(fit):
    for call in (
        lambda: fit.covariances["animl"],
        lambda: fit.correlations("animl"),
        lambda: fit.blup().pev("animl"),
    ):
        with pytest.raises(mivque.InputError, match="Did you mean 'animal'"):
            call()
