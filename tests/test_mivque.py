"""MIVQUE against La Motte's dense definition, and the invariances that it must have."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from cases import FEATURES, animal_model, make_case, seeds, varied_case
from reference import assert_close

import mivque
from mivque._equations.factored import Factored
from mivque._routes import candidates
from mivque._traces.first import first_traces
from mivque._traces.sweep import swept_expectations


def assert_is_la_motte(case, prior=None, **options):
    prior = prior or case.prior
    fit, forms = case.model.fit(prior, **options), case.dense.forms(prior)
    q, b, estimates = case.dense.equate(forms)
    assert_close(fit.quadratics, q)
    assert_close(fit.expectations, b)
    assert_close(fit.components["estimate"], estimates)
    assert_close(fit.sampling_covariance(case.truth), case.dense.sampling_covariance(forms, case.truth))
    return fit


def factored(case, prior):
    design = case.model._design
    return Factored(design, [np.atleast_2d(prior[s.name]) for s in design.parameters.structures])


def test_hendersons_section_14():
    records = pd.DataFrame({
        "sire": [1, 2, 2, 1, 1, 2, 2, 3, 3],
        "one": [2, 3, 5] + [np.nan] * 6,
        "two": [np.nan] * 3 + [7, 5, 9, 6, 8, 3],
    })  # fmt: skip
    model = mivque.Model("one + two ~ 1", records, [mivque.Random("sire")])
    prior = {"sire": [[3, 2], [2, 4]], "residual": np.diag([30, 35])}
    with pytest.warns(mivque.MivqueWarning, match="not admissible.*reml"):
        fit = model.fit(prior)
    # The book has .00001012 for g22 with r11: twice its rounded .00000506, where the exact value is 1.0128e-5.
    printed = [
        0.00156056, -0.00029034, 0.00001350, 0.00117042, 0.000006752, 0.00372880, -0.00034435, -0.00021775,
        -0.00017218, 0.00435858, 0.00001013, 0.00217929, 0.00198893, 0.00000506, 0.00353862,
    ]  # fmt: skip
    np.testing.assert_allclose(fit.expectations[np.triu_indices(5)], printed, rtol=0, atol=5e-9)
    np.testing.assert_allclose(
        fit.quadratics, [0.00270080, 0.00462513, 0.00423360, 0.00424783, 0.01762701], rtol=0, atol=5e-9
    )
    np.testing.assert_allclose(
        fit.components["estimate"], [0.49963944, 1.49612403, -2.08333333, 2, 6.33333333], rtol=0, atol=5e-9
    )
    assert not fit.admissible
    assert np.isnan(fit.covariances["residual"].loc["one", "two"])
    np.testing.assert_allclose(model.blup(prior).fixed["estimate"], [3.23684895, 6.33333333], rtol=0, atol=5e-9)


@pytest.mark.parametrize("seed", seeds(60, quick=3))
def test_random_models_agree_with_la_motte(seed):
    case = varied_case(seed)
    fit = assert_is_la_motte(case)
    b, loss = swept_expectations(factored(case, case.prior))
    assert loss < 1e4, "the fit did not go through the sweep"
    assert_close(b, fit.expectations, 1e-12)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_kind_of_term(feature):
    assert_is_la_motte(make_case(1, 2, [feature]))


def test_standard_errors_are_taken_at_the_estimates():
    case = make_case(3, 1, rows=300)
    fit = case.model.fit(case.prior)
    assert fit.admissible
    expected = case.dense.sampling_covariance(case.dense.forms(case.prior), fit.covariances)
    assert_close(fit.sampling_covariance(), expected)
    assert_close(fit.components["se"], np.sqrt(np.diag(expected)))


SINGULAR = [
    np.zeros((3, 3)),
    np.outer([1, -2, 0.5], [1, -2, 0.5]),
    np.diag([1.0, 0, 2]),
    1e-7 * np.eye(3),
    1e-3 * np.eye(3),
]


@pytest.mark.parametrize("genetic", SINGULAR)
def test_a_singular_prior_needs_no_ridge(genetic):
    case = make_case(5, 3, ["pe", "weights"])
    prior = case.prior | {"animal": genetic}
    assert_is_la_motte(case, prior)
    exact = np.einsum("ab,iab->i", case.dense.projector(prior), case.dense.v)
    equations = factored(case, prior)
    assert_close(first_traces(equations, equations.factor.table_sums()), exact, 1e-11)


def test_a_singular_residual_prior_on_small_data():
    case = make_case(2, 2, animals=200, rows=200)
    records = case.records.drop_duplicates("animal")
    case.dense.y_table[~case.records.index.isin(records.index)] = np.nan
    case = dataclasses.replace(case, records=records, dense=dataclasses.replace(case.dense))
    assert_is_la_motte(case, case.prior | {"residual": np.ones((2, 2))})


def test_no_random_term():
    case = make_case(0, 2)
    dense = dataclasses.replace(case.dense, terms=[])
    only = {"residual": case.prior["residual"]}
    assert_is_la_motte(dataclasses.replace(case, random=[], dense=dense, prior=only, truth=only))


@pytest.fixture(scope="module", params=[400, 1800], ids=["exact errors", "sampled errors"])
def population(request):
    return mivque.simulate(request.param, 2, seed=4)


def table(population, records=None, pedigree=None, prior=None):
    changed = population._replace(
        records=population.records if records is None else records,
        pedigree=population.pedigree if pedigree is None else pedigree,
    )
    return animal_model(changed).fit(prior).components[["estimate", "se"]].to_numpy()


def test_the_scale_of_the_prior_does_not_matter(population):
    scaled = {name: 1e6 * matrix for name, matrix in population.covariances.items()}
    np.testing.assert_allclose(
        table(population, prior=scaled), table(population, prior=population.covariances), rtol=1e-9
    )


def test_the_order_of_rows_does_not_matter(population):
    shuffled = (frame.sample(frac=1, random_state=1) for frame in (population.records, population.pedigree))
    np.testing.assert_allclose(table(population, *shuffled), table(population), rtol=1e-9)


def test_a_fixed_effect_added_to_the_records_does_not_matter(population):
    records = population.records.copy()
    records["t1"] += 1000 * (records["sex"] == "M") + 50 * pd.factorize(records["group"])[0]
    np.testing.assert_allclose(table(population, records), table(population), rtol=1e-9)


def test_results_rescale_with_a_trait(population):
    records = population.records.assign(t1=population.records["t1"] * 1e-3, t2=population.records["t2"] * 1e3 + 1e9)
    factors = np.tile([1e-6, 1, 1e6], 2)[:, None]
    np.testing.assert_allclose(table(population, records), table(population) * factors, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_sampled_standard_errors_are_within_two_percent(seed, monkeypatch):
    population = mivque.simulate(1000, 2, seed=seed)
    records = population.records.assign(region=population.records["animal"] % 4)
    random = [mivque.Random("animal", mivque.Pedigree(population.pedigree)), mivque.Random("region")]
    model = mivque.Model("t1 + t2 ~ group + sex", records, random)
    exact = model.fit().components["se"]
    monkeypatch.setattr(candidates, "DENSE_LIMIT", 0)
    sampled = model.fit().components["se"]
    assert not np.allclose(sampled, exact, rtol=1e-6)
    np.testing.assert_allclose(sampled, exact, rtol=0.02)
