"""Estimators, predictors and tests for when the covariances are not known: Henderson's chapter 8."""

import numpy as np
import pandas as pd
import pytest
from cases import animal_model, make_case
from reference import assert_close
from scipy import stats

import mivque
from mivque import InputError, Model, Random


def test_the_example_of_section_1():
    model = Model("y ~ 1", {"u": [1, 1, 2, 2, 3], "y": [6, 8, 7, 5, 7]}, [Random("u")])
    values, mean = {"u": 2, "residual": 15}, {"Intercept": 1}
    assert_close(model.least_squares(mean, values)[["estimate", "variance"]], [[6.6, 3.72]])
    averaged = mean | {("u", level): 1 / 3 for level in (1, 2, 3)}
    assert_close(model.least_squares(averaged, values, as_fixed="u")[["estimate", "variance"]], [[20 / 3, 4]])
    assert model.blup(values).estimate(mean)[["estimate", "variance"]].round(3).to_numpy().tolist() == [[6.609, 3.713]]
    with pytest.raises(InputError, match=r"not estimable.*average"):
        model.least_squares(mean, values, as_fixed="u")


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["none", "diagonal", "residual", "residual-diagonal"])
@pytest.mark.parametrize("as_fixed", [[], ["litter"], ["animal", "litter"]])
@pytest.mark.parametrize("feature", ["weights", "maternal"])
def test_unbiased_estimators_and_their_true_variances(weights, as_fixed, feature):
    case = make_case(1, 2, ["litter", feature], animals=20)
    dense, v = case.dense, case.dense.variance(case.truth)
    r = dense.variance({name: matrix * (name == "residual") for name, matrix in case.truth.items()})
    inverse = {
        "none": np.eye(len(v)),
        "diagonal": v * np.eye(len(v)),
        "residual": r,
        "residual-diagonal": r * np.eye(len(v)),
    }
    root = np.linalg.inv(np.linalg.cholesky(inverse[weights]))
    w = np.hstack([dense.x_full, *(z for name in as_fixed for z in dense.z[name])])
    a = (np.linalg.pinv(root @ w, 1e-11) @ root)[dense.x_full.shape[1] - 1]  # the slope of the second trait
    found = case.model.least_squares({("y1", "age"): 1}, case.truth, weights=weights, as_fixed=as_fixed)
    np.testing.assert_allclose(found[["estimate", "variance"]], [[a @ dense.y, a @ v @ a]], rtol=1e-8)
    assert found["variance"][0] > case.model.blup(case.truth).estimate({("y1", "age"): 1})["variance"][0]


def test_the_predictors_of_section_2_and_best_linear_prediction():
    case = make_case(2, 2)
    dense, model, v = case.dense, case.model, case.dense.variance(case.truth)
    levels, g, c = dense.covariance_with_records("animal", case.truth)
    absorb, z = np.eye(len(v)) - dense.x @ dense.x.T, np.hstack(dense.z["animal"])
    constants = np.linalg.pinv(z.T @ absorb @ z, 1e-10) @ z.T @ absorb * z.any(axis=0)[:, None]
    slopes = np.diag(c @ constants.T) / np.where(z.any(axis=0), np.diag(constants @ v @ constants.T), 1)
    best = model.blup(case.truth).pev().loc[levels]
    for method, a in (
        ("selection-index", c @ np.linalg.solve(v, absorb)),
        ("regressed-least-squares", slopes[:, None] * constants),
    ):
        found = model.predict(case.truth, method).loc[levels]
        assert_close(found["prediction"].T, (a @ dense.y).reshape(2, -1))
        assert_close(found["pev"].T, np.diag(a @ v @ a.T - 2 * a @ c.T + g).reshape(2, -1))
        assert (found["pev"] >= best - 1e-9).all(axis=None)

    means = {"y0": 3, "y1": case.records["age"] / 10}
    known, a = model.blup(case.truth, means=means), c @ np.linalg.inv(v)
    deviations = dense.y - pd.DataFrame(means).to_numpy()[dense.row, dense.trait]
    assert_close(known.random["animal"].loc[levels].T, (a @ deviations).reshape(2, -1))
    assert_close(known.pev().loc[levels].T, np.diag(g - a @ c.T).reshape(2, -1))
    assert known.fixed.empty
    with pytest.raises(InputError, match="means= needs"):
        model.blup(case.truth, means={"y0": 3})


def test_wald_and_exact_f_tests():
    case = make_case(3, 1, ["weights"], animals=20)
    dense, model = case.dense, Model("y0 ~ C(hy) + sex + age", case.records, case.random, weights="w")

    def residual_squares(columns, v):
        whitening = np.linalg.inv(np.linalg.cholesky(v))
        solution, _, rank, _ = np.linalg.lstsq(whitening @ columns, whitening @ dense.y, rcond=1e-10)
        return np.sum((whitening @ (dense.y - columns @ solution)) ** 2), len(v) - rank

    without, v = np.delete(dense.x_full, range(1, 7), axis=1), dense.variance(case.truth)
    statistic = residual_squares(without, v)[0] - residual_squares(dense.x_full, v)[0]
    evaluation = model.blup(case.truth)
    assert evaluation.wald_test("C(hy)")[:3] == pytest.approx((statistic, 5, stats.chi2.sf(statistic, 5)))
    slope = evaluation.fixed.iloc[-1]
    repeated = evaluation.wald_test([{"age": 1}, {"age": 2}], [0.1, 0.2])
    assert repeated[:2] == pytest.approx((((slope["estimate"] - 0.1) / slope["se"]) ** 2, 1))

    z, r = dense.z["animal"][0], np.diag(1 / dense.weights[dense.row])
    (reduced, _), (full, freedom) = (residual_squares(np.hstack([x, z]), r) for x in (without, dense.x_full))
    f = (reduced - full) / 5 / (full / freedom)
    assert model.f_test("C(hy)") == pytest.approx((f, 5, stats.f.sf(f, 5, freedom), f"F(5, {freedom})"))
    with pytest.raises(InputError, match="Wald"):
        animal_model(mivque.simulate(200, 1)).f_test("sex")


def test_likelihood_ratio_tests():
    population = mivque.simulate(600, 2, seed=1)
    pedigree, records = mivque.Pedigree(population.pedigree), population.records

    def fit(formula, method="reml", **term):
        return Model(formula, records, [Random("animal", pedigree, **term)] if term else []).fit(method=method)

    def check(reduced, full, df, tail):
        statistic = 2 * (full.log_likelihood - reduced.log_likelihood)
        assert mivque.likelihood_ratio_test(reduced, full)[:3] == pytest.approx((statistic, df, tail(statistic)))

    one, two = fit("t1 ~ sex", name="a"), fit("t1 + t2 ~ sex", name="a")
    check(fit("t1 ~ sex"), one, 1, lambda x: stats.chi2.sf(x, 1) / 2)
    check(fit("t1 + t2 ~ sex", structure="diagonal"), two, 1, lambda x: stats.chi2.sf(x, 1))
    check(fit("t1 + t2 ~ sex", traits="t1"), two, 2, lambda x: stats.chi2.sf(x, [1, 2]).mean())
    check(fit("t1 ~ 1", "ml", name="a"), fit("t1 ~ sex", "ml", name="a"), 1, lambda x: stats.chi2.sf(x, 1))
    recoded = mivque.likelihood_ratio_test(fit("t1 ~ I(10 * (sex == 'M'))"), one)
    assert recoded == pytest.approx(mivque.likelihood_ratio_test(fit("t1 ~ sex"), one))
    for reduced, full, message in (
        (fit("t1 ~ 1"), one, "different fixed effects cannot be compared"),
        (one, fit("t1 ~ sex"), "not a special case"),
        (fit("t2 ~ sex"), one, "same traits and records"),
        (fit("t1 ~ sex", "mivque"), one, "two fits with"),
    ):
        with pytest.raises(InputError, match=message):
            mivque.likelihood_ratio_test(reduced, full)


@pytest.mark.parametrize("empty_cell", [False, True])
@pytest.mark.parametrize("other", ["C(line)", "age"])
def test_an_effect_in_an_interaction_is_tested_without_it(other, empty_cell):
    rng = np.random.default_rng(7)
    records = pd.DataFrame({"pen": rng.integers(1, 9, 150), "age": rng.uniform(300, 400, 150)})
    records = records.assign(diet=rng.choice(list("pqr"), 150), line=rng.choice(list("ABC"), 150))
    records["y"] = 0.4 * (records["diet"] == "q") + rng.standard_normal(150)
    if empty_cell:
        records = records.query("diet != 'q' or line != 'A'")
    y, pens, diets, lines = records["y"], *(pd.get_dummies(records[c]).to_numpy(float) for c in ("pen", "diet", "line"))
    base = lines if other == "C(line)" else np.column_stack([np.ones(len(y)), records["age"]])
    cells = (diets[:, :, None] * base[:, None, :]).reshape(len(y), -1)

    def squares(columns, v):
        whitening = np.linalg.inv(np.linalg.cholesky(v))
        x = whitening @ np.hstack(columns)
        solution, _, rank, _ = np.linalg.lstsq(x, whitening @ y, rcond=1e-10)
        return np.sum((whitening @ y - x @ solution) ** 2), len(y) - rank

    identity = np.eye(len(y))
    v = 0.5 * pens @ pens.T + identity
    chi_square = squares([base], v)[0] - squares([base, diets], v)[0]
    residual, freedom = squares([pens, cells], identity)
    f = (squares([pens, base], identity)[0] - squares([pens, base, diets], identity)[0]) / 2 / (residual / freedom)
    for spelling in (records, records.replace({"line": {"A": "Z"}}).assign(age=records["age"] + 2e7)):
        model = Model(f"y ~ C(diet) * {other}", spelling, [Random("pen")])
        assert model.blup({"pen": 0.5, "residual": 1}).wald_test("C(diet)")[:2] == pytest.approx((chi_square, 2))
        assert model.f_test("C(diet)")[:2] == pytest.approx((f, 2))


def test_a_test_at_a_reference_level_says_so():
    case = make_case(3, 1, animals=20)

    def evaluation(formula):
        return Model(formula, case.records, case.random).blup(case.truth)

    with pytest.warns(mivque.MivqueWarning, match="'sex' is part of 'sex:age'.*covariates are zero"):
        evaluation("y0 ~ sex + sex:age").wald_test("sex")
    crossed = evaluation("y0 ~ sex * age")
    _, _, estimate, se = crossed.fixed.iloc[1]
    with pytest.warns(mivque.MivqueWarning, match="The test is of its coefficients"):
        assert crossed.wald_test("sex", 1).statistic == pytest.approx(((estimate - 1) / se) ** 2)
