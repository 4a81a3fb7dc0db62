"""The route that factors all but the hubs: its algebra against dense matrices, and its draws against exact traces."""

import numpy as np
import pandas as pd
import pytest
from cases import FEATURES, animal_model, make_case
from reference import assert_close

import mivque
from mivque._building.priors import default_prior
from mivque._equations import preconditioner
from mivque._equations.factored import Factored
from mivque._equations.iterative import Iterative
from mivque._equations.system import partition_system
from mivque._model import built
from mivque._routes import candidates
from mivque._sparse import hubs
from mivque._traces import hubs as hub_traces
from mivque._traces.first import first_traces
from mivque._traces.sampling import Sampler


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """So that small models have several parts, as large ones do."""
    monkeypatch.setattr(hubs, "SMALLEST_PART", 10)
    monkeypatch.setattr(hubs, "RUN_EQUATIONS", 20)


@pytest.fixture(params=["whole trees", "subtrees and a top"])
def any_trees(request, monkeypatch):
    """Says whether one tree is to be cut up, as it is where it holds most of a large model."""
    if request.param == "subtrees and a top":
        monkeypatch.setattr(hubs, "SUBTREE_WORK", 7e3)
        monkeypatch.setattr(hubs, "LARGEST_TOP", 0.99)
        monkeypatch.setattr(hubs._Splitter, "_part_size", lambda self: 3)
        return True
    return False


def equations_of(case):
    design = built(case.model).design
    return Iterative(design, [np.atleast_2d(case.prior[own.name]) for own in design.parameters.structures])


def coefficient_matrix(equations):
    design = equations.design
    identity = np.eye(design.equation_count)
    fitted = -equations.residuals(np.zeros((*design.observed.shape, len(identity))), identity.copy())
    matrix = equations.totals(equations.weigh(fitted))
    equations.add_penalty(identity, matrix)
    return matrix * np.outer(design.alive, design.alive)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_schur_complement_and_its_diagonal(feature, any_trees):
    equations = equations_of(make_case(3, 2 + len(feature) % 2, [feature]))
    schur, c = equations.schur, coefficient_matrix(equations)
    h = schur.partition.hub_equations
    r = np.setdiff1d(np.flatnonzero(equations.design.alive), h)
    assert len(h) and len(r)
    can_be_cut = feature != "litter"  # whose trees are single panels
    assert any(part.top_size for part in schur.partition.parts) == (any_trees and can_be_cut)
    s = c[np.ix_(h, h)] - c[np.ix_(h, r)] @ np.linalg.solve(c[np.ix_(r, r)], c[np.ix_(r, h)])
    for vectors in (1, 2, 3, 7, 31):
        x = np.random.default_rng(0).standard_normal((len(h), vectors)) * schur.hub_alive[:, None]
        assert_close(schur.times(x), s @ x)

    hub = np.repeat(schur.partition.hubs, np.diff(schur.partition.hub_start))
    blocks = s * (hub[:, None] == hub)
    exact, rough = schur.diagonal(10**9), schur.diagonal(1)
    assert exact.is_exact.all() and not rough.is_exact.all()
    assert_close(exact.inverse @ blocks, np.diag(schur.hub_alive), 1e-8)
    assert np.linalg.eigvalsh((exact.inverse - rough.inverse).toarray())[0] > -1e-9, "less is subtracted, never more"


@pytest.mark.parametrize("feature", FEATURES)
def test_breeding_values_agree_with_the_dense_definition(feature, any_trees):
    case = make_case(4, 2, [feature])
    evaluation = case.model.blup(case.prior, solver="iterative")
    exact = case.model.blup(case.prior, solver="cholesky")
    for name, values in evaluation.random.items():
        assert_close(values, case.dense.blup(name, case.prior)[0].loc[values.index], 1e-7)
    assert_close(evaluation.fixed[["estimate", "se"]], exact.fixed[["estimate", "se"]], 1e-7)


@pytest.mark.parametrize("feature", ["pe", "maternal", "regression", "classes", "formulas"])
def test_with_a_direction_for_every_hub_equation_s_is_exact(feature, any_trees, monkeypatch):
    monkeypatch.setattr(preconditioner, "BUSIEST", 10**6)
    case = make_case(5, 2, [feature])
    equations = equations_of(case)
    s = hub_traces.HubTraces(equations.design, Sampler(0, None, 1e9)).at(equations)
    assert not len(s.draws)
    assert_close(s.mean, np.einsum("ab,iab->i", case.dense.projector(case.prior), case.dense.v))


@pytest.mark.slow
def test_the_draws_of_s_are_unbiased_and_know_their_error():
    design = built(animal_model(mivque.simulate(800, 2))).design
    prior = default_prior(design)
    factored, equations = Factored(design, prior), Iterative(design, prior)
    exact = first_traces(factored, factored.factor.table_sums())
    drawn = [hub_traces.HubTraces(design, Sampler(seed, None, 1e9)).at(equations) for seed in range(30)]
    misses = np.array([s.mean - exact for s in drawn])
    reported = np.sqrt(np.mean([s.error(np.asarray) ** 2 for s in drawn], axis=0))
    assert (np.abs(misses.mean(axis=0)) < 3.5 * reported / np.sqrt(len(drawn))).all()
    np.testing.assert_allclose(np.sqrt((misses**2).mean(axis=0)), reported, rtol=0.4)


def test_the_hubs_are_the_sires():
    population = mivque.simulate(32_000, 1)
    design = built(animal_model(population)).design
    partition = partition_system(design)
    animals = partition.hubs[partition.hubs >= design.fixed[0].size] - design.fixed[0].size
    assert set(design.terms[0].levels[animals].astype(int)) == set(population.pedigree["sire"]) - {0}
    assert len(partition.hubs) == len(animals) + 2  # the mean and the sex


@pytest.mark.parametrize("terms", [[], [mivque.Random("pen")]])
def test_a_model_may_have_no_hubs(terms):
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"pen": np.repeat(np.arange(12), 4), "y": rng.normal(size=48)})
    model = mivque.Model("y ~ C(pen // 3) - 1", records, terms)
    assert not len(partition_system(built(model).design).hubs)
    fit, exact = model.fit(solver="iterative"), model.fit()
    assert (np.abs(fit.components["estimate"] - exact.components["estimate"]) < 0.03 * exact.components["se"]).all()
    at = dict.fromkeys(exact.covariances, 1.0)
    for name in model.blup(at).random:
        assert_close(model.blup(at, solver="iterative").pev(name), model.blup(at).pev(name))


def test_reliabilities_are_within_a_hundredth_and_say_how_far():
    population = mivque.simulate(8000, 2)
    model = animal_model(population)
    evaluation = model.blup(population.covariances, solver="iterative")
    with pytest.warns(mivque.MivqueWarning, match="approximate"):
        errors = evaluation.reliability() - model.blup(population.covariances).reliability()
    sires = errors.index.isin(population.pedigree["sire"].astype(str))
    actual = [np.sqrt(np.mean(part.to_numpy() ** 2)) for part in (errors, errors[sires])]
    assert max(actual) < 0.01
    (caution,) = [text for text in evaluation.cautions if "approximate" in text]
    reported = [float(word.rstrip(",.")) for word in caution.split() if word.startswith("0.")]
    np.testing.assert_allclose(reported, actual, rtol=0.35)


def test_auto_turns_to_the_hubs_without_ordering_the_whole(monkeypatch):
    model = animal_model(mivque.simulate(8000, 1))
    for name in ("MANY_NODES", "CHEAP_ROUND", "HUB_FLOPS"):
        monkeypatch.setattr(candidates, name, 0)
    monkeypatch.setattr(candidates, "analyse_system", None)
    assert model.fit(method="reml").route == "iterative, sampled traces"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mivque", "reml"])
def test_any_number_of_threads_gives_one_answer(method):
    population = mivque.simulate(800, 1)
    one, three = (animal_model(population).fit(method=method, solver="iterative", threads=n) for n in (1, 3))
    np.testing.assert_allclose(one.components.iloc[:, 3:], three.components.iloc[:, 3:], rtol=1e-7)


@pytest.mark.slow
def test_reml_on_hubs_reaches_a_singular_matrix():
    population = mivque.simulate(800, 2, genetic=np.ones((2, 2)), residual=np.eye(2), seed=3)
    model = animal_model(population)
    fit, exact = model.fit(method="reml", solver="iterative"), model.fit(method="reml")
    assert fit.converged and fit.boundary == exact.boundary != []
    gaps = np.abs(fit.components["estimate"] - exact.components["estimate"])
    assert (gaps < 0.4 * np.sqrt(np.diag(exact.sampling_covariance()))).all()
