"""The variants of MIVQUE and the classical estimators, through the matrices of their quadratics."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
import reference
from cases import FEATURES, animal_model, make_case, random_covariance, random_pedigree
from reference import assert_close
from scipy import linalg

import mivque
from mivque import InputError, Model, Random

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


FIXED = {"henderson2": "sex + age", "henderson3": "sex + age", "means": "C(herd)", THOMPSON: "sex + age"}


@pytest.mark.parametrize("method", [*WITH_PRIOR, *CLASSICAL, THOMPSON])
@pytest.mark.parametrize(("seed", "traits"), [(0, 1), (1, 2), (2, 3)])
def test_each_method_is_unbiased_and_no_better_than_mivque(method, seed, traits):
    model, dense, truth, _ = two_way(seed, traits, FIXED.get(method, "1"), related=seed == 1)
    assert_unbiased(model.fit(method=method, max_iterations=2), dense, truth)


@pytest.mark.parametrize("method", ["mivque0", *APPROXIMATE])
@pytest.mark.parametrize("feature", FEATURES)
def test_variants_take_every_kind_of_term(method, feature):
    case = make_case(1, 2, [feature], rows=80)
    assert_unbiased(case.model.fit(case.prior, method=method), case.dense, case.truth)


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


@pytest.mark.parametrize("method", ["mivque", *WITH_PRIOR, *CLASSICAL, THOMPSON])
def test_balanced_data_give_the_analysis_of_variance(method):
    model, _, _, frame = two_way(3, 2, "1", counts=3)
    y = frame[["y0", "y1"]].to_numpy().reshape(5, 4, 3, 2)
    y = y - y.mean(axis=(0, 1, 2))
    sire, herd, cell = (y.mean(axis=axes, keepdims=True) + 0 * y for axes in ((1, 2), (0, 2), 2))
    a, b, ab, e = (
        part.reshape(-1, 2).T @ part.reshape(-1, 2) / freedom
        for part, freedom in ((sire, 4), (herd, 3), (cell - sire - herd, 12), (y - cell, 40))
    )
    expected = [(a - ab) / 12, (ab - e) / 3, (b - ab) / 15, e]
    assert_close(list(model.fit(method=method).covariances.values()), expected)


def test_a_covariance_is_that_of_a_sum():
    _, _, _, frame = two_way(5, 2, "1")
    frame, random = frame.dropna(), [Random("sire"), Random("herd")]
    for method in CLASSICAL:
        both, total = (Model(f"{y} ~ 1", frame, random).fit(method=method) for y in ("y0 + y1", "I(y0 + y1)"))
        assert_close(np.sum(list(both.covariances.values()), axis=(1, 2)), total.components["estimate"])


def test_thompsons_fixed_point():
    _, dense, _, frame = two_way(1, 1, "C(herd)")
    fit = Model("y0 ~ C(herd)", frame, [Random("sire")]).fit(method=THOMPSON)
    (u, e), x, z, y = fit.components["estimate"], dense.x, dense.z["sire"][0], dense.y
    w = np.hstack([x, z])
    reduction = y @ w @ np.linalg.solve(w.T @ w + np.diag(np.repeat([0, e / u], [x.shape[1], z.shape[1]])), w.T @ y)
    assert fit.converged and fit.iterations > 1
    assert e == pytest.approx((y @ y - reduction) / (len(y) - x.shape[1]))
    assert u == pytest.approx((reduction - np.sum((x.T @ y) ** 2)) / (np.sum(z**2) - np.sum((x.T @ z) ** 2)))


def test_a_method_that_does_not_apply_names_one_that_does():
    model, _, _, frame = two_way(0, 1, "C(herd)")
    gappy = Model("y0 ~ C(herd)", frame[frame["cell"] != "A9:0"], [Random("sire"), Random("sire:herd")])
    single = animal_model(mivque.simulate(200, 1))
    for refused, options, message, instead in (
        (model, {"method": "henderson1"}, "no fixed effect but the mean", {"method": "henderson3"}),
        (model, {"method": "symmetric-sums"}, "no fixed effect but the mean", {"method": "henderson3"}),
        (model, {"method": "henderson2"}, "interacts with a fixed effect", {"method": "henderson3"}),
        (gappy, {"method": "means"}, "1 of 20 cells are empty", {"method": "henderson3"}),
        (single, {"method": "henderson3"}, "one record an animal", {"method": "mivque"}),
        (single, {"residual_from": "ols"}, "one record an animal", {"residual_from": "mivque"}),
        (single, {"method": "diagonal", "prior": {"animal": 0, "residual": 1}}, "definite", {"method": "mivque"}),
        (make_case(0, 1, ["maternal"]).model, {"method": "henderson3"}, "several columns", {"method": "mivque"}),
    ):
        ((option, value),) = instead.items()
        with pytest.raises(InputError, match=f'{message}.*Use {option}="{value}"'):
            refused.fit(**options)
        assert np.isfinite(refused.fit(**instead).components["se"]).all()


def test_dense_methods_refuse_past_their_limits():
    population = mivque.simulate(40_000, 1)
    model = animal_model(population)
    for call in (
        lambda: model.fit(method="henderson3"),
        lambda: model.fit(method=THOMPSON),
        lambda: model.fit(method="diagonal", traces="exact"),
        lambda: model.predict(population.covariances, "selection-index"),
        lambda: mivque.la_motte(np.zeros(6000), None, [None], [1]),
    ):
        with pytest.raises(InputError, match="limited to"):
            call()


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


def test_la_mottes_general_form_and_biased_estimators():
    case = make_case(1, 2)
    dense, theta, n = case.dense, case.dense.theta(case.prior), len(case.dense.y)
    fit = case.model.fit(case.prior)
    for arguments in ((dense.y, dense.x_full, dense.v), case.model.matrices()):
        general = mivque.la_motte(*arguments, theta)
        assert_close(general.components["estimate"], fit.components["estimate"])
        assert_close(general.expectations, fit.expectations)
        assert_close(general.sampling_covariance(dense.theta(case.truth)), fit.sampling_covariance(case.truth))

    means, beta = np.array([0.5, -1]), np.zeros(dense.x_full.shape[1])
    beta[[0, len(beta) // 2]], deviations = means, dense.y - means[dense.trait]
    for name, square, freedom, general, own in (
        ("invariant", dense.y @ dense.projector(case.prior) @ dense.y, n - dense.x.shape[1], {}, {}),
        (
            "biased",
            deviations @ np.linalg.solve(dense.variance(case.prior), deviations),
            n,
            {"beta": beta},
            {"means": means},
        ),
    ):
        results = {
            mivque.la_motte(dense.y, dense.x_full, dense.v, theta, estimator=name, **general): theta,
            case.model.fit(case.prior, method=f"lamotte-{name}", **own): case.prior,
        }
        for result, at in results.items():
            assert_close(result.components["estimate"], theta * square / (freedom + 2))
            bias = result.expectations @ theta - theta
            assert_close(np.diag(result.sampling_covariance(at)) + bias**2, 2 * theta**2 / (freedom + 2))


def test_the_quadratics_of_the_course_notes():
    y, v = [29, 53, 44], [np.eye(3), [[1, 1, 0], [1, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, 1], [0, 1, 1]]]
    forms = [[[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [[1, 0, -1], [0, 1, -1], [-1, -1, 2]], 3 * np.eye(3) - 1]
    result = mivque.equate_quadratics(y, np.ones(3), v, forms)
    assert_close(result.quadratics, [657, 306, 882])
    assert_close(result.components["estimate"], [216, -175.5, 72])
    covariance, b, upper = result.sampling_covariance([250, 10, 80]), result.expectations, np.triu_indices(3)
    assert_close(covariance[upper], [405_700, -275_700, -240_700, 280_900, 141_950, 293_500])
    assert_close((b @ covariance @ b.T)[upper], [1_662_000, 1_147_800, 2_144_000, 1_757_200, 2_218_400, 3_550_800])
    assert not result.admissible and "not admissible" in str(result)
    assert_close(result.sampling_covariance(), result.sampling_covariance([216, 0, 72]))
    with pytest.raises(InputError, match="form '1' is not translation invariant"):
        mivque.equate_quadratics(y, np.ones(3), v, [forms[0], np.eye(3), forms[2]])
    with pytest.raises(InputError, match="cannot tell"):
        mivque.equate_quadratics(y, np.ones(3), v, [forms[0], forms[0], forms[2]])


def test_a_trial_is_planned_without_records():
    layout = pd.DataFrame({"sire": np.repeat(range(1, 21), 8)})
    plan = mivque.plan("y ~ 1", layout, [Random("sire")], {"sire": 1, "residual": 9})
    between, within = 2 * (9 + 8) ** 2 / 19, 2 * 9**2 / 140
    assert_close(plan.components[["estimate", "se"]], [[1, np.sqrt(between + within) / 8], [9, np.sqrt(within)]])
    assert plan.heritability("sire")["estimate"].item() == pytest.approx(0.1) and "160 planned" in str(plan)
    case = make_case(1, 2)
    layout = case.records.assign(y0=case.records["y0"].notna())
    plan = mivque.plan(case.formulas, layout, case.random, case.truth, prior=case.prior)
    assert_close(plan.sampling_covariance(), case.dense.sampling_covariance(case.dense.forms(case.prior), case.truth))
