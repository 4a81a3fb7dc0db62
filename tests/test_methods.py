"""What the quadratic methods share: they are unbiased, agree on balanced data, and refuse with a remedy."""

import numpy as np
import pytest
from cases import animal_model, make_case
from quadratic_forms import CLASSICAL, THOMPSON, WITH_PRIOR, assert_unbiased, two_way
from reference import assert_close

import mivque
from mivque import InputError, Model, Random

FIXED = {"henderson2": "sex + age", "henderson3": "sex + age", "means": "C(herd)", THOMPSON: "sex + age"}


@pytest.mark.parametrize("method", [*WITH_PRIOR, *CLASSICAL, THOMPSON])
@pytest.mark.parametrize(
    ("seed", "traits"), [(0, 1), *(pytest.param(n, n + 1, marks=pytest.mark.slow) for n in (1, 2))]
)
def test_each_method_is_unbiased_and_no_better_than_mivque(method, seed, traits):
    model, dense, truth, _ = two_way(seed, traits, FIXED.get(method, "1"), related=seed == 1)
    assert_unbiased(model.fit(method=method, max_iterations=2), dense, truth)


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
