"""Estimates from any y, X and V_i or any quadratics, and the plan of a trial that has no records yet."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case
from reference import assert_close

import mivque
from mivque import InputError, Random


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
