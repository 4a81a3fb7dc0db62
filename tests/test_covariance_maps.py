"""A covariance structure is a map with a Jacobian: those that exist, and one that is added as a new one would be."""

import numpy as np
import pytest
from cases import animal_model
from reference import assert_close

import mivque
from mivque._design.covariance_map import STRUCTURES, CovarianceMap


class RankOne(CovarianceMap):
    """phi phi'."""

    def __init__(self, order):
        self.free = np.ones((order, order), bool)
        self.count = order

    def matrix(self, phi):
        return np.outer(phi, phi)

    def jacobian(self, phi):
        half = np.eye(self.count)[:, :, None] * phi
        return half + half.swapaxes(1, 2)

    def parameters_near(self, matrix):
        values, vectors = np.linalg.eigh(matrix)
        return np.sqrt(values[-1]) * vectors[:, -1]


@pytest.mark.parametrize("make", [*STRUCTURES.values(), RankOne])
def test_the_jacobian_is_the_derivative_of_the_map(make):
    structure = make(3)
    phi = np.random.default_rng(0).standard_normal(structure.count)
    differences = [(structure.matrix(phi + step) - structure.matrix(phi - step)) / 2 for step in np.eye(len(phi))]
    assert_close(structure.jacobian(phi), np.array(differences))


def test_a_new_structure_needs_only_its_class_and_a_name(monkeypatch):
    """Where the unstructured optimum has rank one, it is the optimum of that structure too."""
    monkeypatch.setitem(STRUCTURES, "rank one", RankOne)
    population = mivque.simulate(800, 2, genetic=np.ones((2, 2)), residual=np.eye(2), seed=3)
    unstructured = animal_model(population).fit(method="reml")
    animal = mivque.Random("animal", mivque.Pedigree(population.pedigree), structure="rank one")
    model = mivque.Model("t1 + t2 ~ group + sex", population.records, [animal])
    fit = model.fit(method="reml")
    assert unstructured.boundary and fit.converged
    assert_close(fit.components["estimate"], unstructured.components["estimate"], 1e-5)
    assert fit.aic == pytest.approx(unstructured.aic - 2)
    assert np.linalg.matrix_rank(fit.sampling_covariance(), 1e-10) == 5
    with pytest.raises(mivque.InputError, match='Use method="reml"'):
        model.fit()
