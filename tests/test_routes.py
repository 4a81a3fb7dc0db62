"""Sampled traces, the iterative solver, the choice between them, and sharing the draws."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from cases import animal_model, make_case
from reference import assert_close

import mivque
from mivque._routes import candidates
from mivque._routes import factored as factored_routes
from mivque._runtime import workers
from mivque._traces import probes, statistics


@pytest.fixture(scope="module")
def population():
    return mivque.simulate(1600, 2, seed=6)


@pytest.fixture(scope="module")
def model(population):
    return animal_model(population)


@pytest.fixture(scope="module")
def exact(model):
    return model.fit(traces="exact")


def gaps(fit, exact):
    return np.abs(fit.components["estimate"] - exact.components["estimate"]).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, {"animal": np.eye(2), "residual": np.eye(2)}])
def test_sampled_traces_are_refined_to_the_exact_estimates(model, prior, monkeypatch):
    fit = model.fit(prior, traces="sampled")
    monkeypatch.setattr(candidates, "DENSE_LIMIT", 3000)
    exact = model.fit(prior, traces="exact")
    assert (exact.route, fit.route) == ("cholesky, exact traces", "cholesky, exact s, sampled B")
    assert not exact.monte_carlo_error.any()
    assert (gaps(fit, exact) < 0.02 * exact.components["se"]).all()
    np.testing.assert_allclose(fit.components["se"], exact.components["se"], rtol=0.02)


@pytest.mark.slow
def test_refined_estimates_report_their_error_truthfully():
    model = animal_model(mivque.simulate(2400, 2, seed=3))
    exact = model.fit(traces="exact")
    fits = [model.fit(traces="sampled", seed=seed) for seed in range(16)]
    se = exact.components["se"].to_numpy()
    actual = np.array([gaps(fit, exact) / se for fit in fits])
    reported = np.array([fit.monte_carlo_error / se for fit in fits])
    assert actual.max() < 0.005
    assert 0.7 < np.linalg.norm(actual) / np.linalg.norm(reported) < 1.3


@pytest.fixture(scope="module")
def far_apart():
    population = mivque.simulate(800, 2, seed=6)
    population.records[["t1", "t2"]] *= [1e-3, 1e3]
    return animal_model(population)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"traces": "sampled"}, {"solver": "iterative"}])
@pytest.mark.parametrize("method", ["minque", "mivque0"])
def test_sampling_keeps_traits_of_any_scale_apart(far_apart, method, settings):
    exact, fit = far_apart.fit(method=method), far_apart.fit(method=method, **settings)
    assert (gaps(fit, exact) < 4 * fit.monte_carlo_error).all() and "Monte Carlo" not in str(fit.cautions)
    assert (fit.monte_carlo_error < 0.2 * exact.components["se"]).all()
    np.testing.assert_allclose(fit.components["se"], exact.components["se"], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("residual", [np.eye(2), [[1e-6, 0.2], [0.2, 1e6]]])
def test_differences_give_the_expectations_of_a_zero_prior(residual, monkeypatch):
    population = mivque.simulate(1600, 2, seed=6)
    population.records[["t1", "t2"]] *= [1e-3, 1e3]
    model = animal_model(population)
    monkeypatch.setattr(factored_routes, "MOST_DIFFERENCES", 6)
    fit, exact = (model.fit({"residual": residual}, method="mivque0", traces=own) for own in ("auto", "exact"))
    assert fit.route == "cholesky, exact s, B from its differences"
    assert (gaps(fit, exact) < 1e-3 * exact.components["se"]).all()
    np.testing.assert_allclose(np.diag(fit.expectations), np.diag(exact.expectations), rtol=1e-4)


def test_standard_errors_that_sampling_spoils_are_flagged(far_apart):
    prior = dict.fromkeys(["animal", "residual"], np.eye(2) + 1e-9)
    with pytest.warns(mivque.MivqueWarning, match="Monte Carlo error above"):
        far_apart.fit(prior, traces="sampled")


@pytest.mark.slow
def test_the_iterative_route_reports_its_error_truthfully():
    model = animal_model(mivque.simulate(240, 2, seed=6))
    exact, fits = model.fit(), [model.fit(solver="iterative", seed=seed) for seed in range(10)]
    assert fits[0].route == "iterative, sampled traces"
    assert max((fit.monte_carlo_error / exact.components["se"]).max() for fit in fits) < 0.2
    assert 0.7 < np.sqrt(np.mean([(gaps(fit, exact) / fit.monte_carlo_error) ** 2 for fit in fits])) < 1.3


def test_iterative_reml_and_blup(model, population):
    fit, exact = model.fit(method="reml", solver="iterative"), model.fit(method="reml")
    assert fit.converged and np.isnan(fit.log_likelihood)
    assert (gaps(fit, exact) < 4 * fit.monte_carlo_error).all()
    assert (fit.monte_carlo_error < 0.2 * exact.components["se"]).all()
    rough, best = (model.blup(population.covariances, solver=solver) for solver in ("iterative", "cholesky"))
    assert_close(rough.random["animal"], best.random["animal"], 1e-7)
    assert_close(rough.fixed["estimate"], best.fixed["estimate"], 1e-7)
    with pytest.warns(mivque.MivqueWarning, match="approximate"):
        errors = (rough.reliability() - best.reliability()).to_numpy()
    assert rough.approximate and not best.approximate
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("is_paired", [False, True])
def test_both_kinds_of_draws_estimate_the_double_traces(is_paired, monkeypatch):
    case = make_case(1, 2, ["litter", "weights", "classes"], animals=150, rows=400)
    assert any(probes.exact_probe_counts(case.model._design))
    exact = case.model.fit(case.prior)
    expected = np.diag(exact.sampling_covariance(case.truth))
    monkeypatch.setattr(statistics, "WORTH_PAIRING", 0 if is_paired else np.inf)
    monkeypatch.setattr(candidates, "DENSE_LIMIT", 0)
    np.testing.assert_allclose(np.sqrt(np.diag(exact.sampling_covariance(case.truth)) / expected), 1, rtol=0.02)
    np.testing.assert_allclose(
        np.diag(case.model.fit(case.prior, traces="sampled").expectations / exact.expectations), 1, rtol=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"traces": "sampled"}, {"method": "diagonal"}])
def test_a_seed_gives_one_answer_on_any_number_of_threads(model, settings):
    one, three, other = (
        model.fit(**settings, **own).components.iloc[:, 3:] for own in ({"threads": 1}, {"threads": 3}, {"seed": 1})
    )
    np.testing.assert_allclose(one, three, rtol=1e-7)
    assert not np.allclose(one, other, rtol=1e-6)


@pytest.fixture(scope="module")
def small():
    model = animal_model(mivque.simulate(240, 2, seed=6))
    return model, model.fit(solver="iterative").components.iloc[:, 3:]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_same_answer(small, kind):
    model, alone = small
    pool = ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    with pool:
        fit = model.fit(solver="iterative", executor=pool)
    np.testing.assert_allclose(fit.components.iloc[:, 3:], alone, rtol=1e-6)
    assert np.isfinite(fit.sampling_covariance(fit.prior)).all()


@pytest.mark.slow
def test_dask_gets_the_model_once_and_survives_the_loss_of_a_worker(small, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (model, alone), sent, send, run = small, [], workers.Workers._send, workers.Workers.run
    monkeypatch.setattr(workers.Workers, "_send", lambda self: sent.append(1) or send(self))
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        fit = model.fit(solver="iterative", executor=client)
        np.testing.assert_allclose(fit.components.iloc[:, 3:], alone, rtol=1e-6)
        assert len(sent) == 1
        doomed = [min(client.run(os.getpid).values())]

        def run_and_lose_a_worker(self, build, token, tasks):
            if tasks and doomed:
                threading.Timer(0.2, os.kill, (doomed.pop(), signal.SIGTERM)).start()
            return run(self, build, token, tasks)

        before = set(client.nthreads())
        monkeypatch.setattr(workers.Workers, "run", run_and_lose_a_worker)
        fit = model.fit(solver="iterative", executor=client)
        assert before - set(client.nthreads()), "no worker was lost during the fit"
        np.testing.assert_allclose(fit.components.iloc[:, 3:], alone, rtol=1e-6)
