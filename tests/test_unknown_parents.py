"""Phantom parents, against a pedigree in which they are written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
from cases import RELATIONSHIPS, random_pedigree
from reference import assert_close

import mivque
from mivque import Model, Pedigree, Random

pytestmark = pytest.mark.filterwarnings("ignore::mivque.MivqueWarning")

GENETIC = {"genetic": [[0.5, -0.1], [-0.1, 0.3]], "residual": 1}


@pytest.fixture(scope="module")
def herd():
    """A pedigree in which many dams and some sires are unknown, and repeated records of its animals."""
    rng = np.random.default_rng(8)
    pedigree = random_pedigree(rng, 70)
    pedigree.loc[rng.random(70) < 0.25, "dam"] = None
    records = pedigree.iloc[rng.integers(3, 70, 130)].rename(columns={"id": "animal"}).reset_index(drop=True)
    return pedigree, records.assign(y=rng.normal(size=130), site=rng.integers(1, 4, 130))


def assert_same_model(model, written_out):
    """The same V_i, and so the same estimates."""
    assert_close(list(model.matrices()[2].values()), list(written_out.matrices()[2].values()))


def maternal(records, relationship, columns=("animal", "dam")):
    return Model("y ~ 1", records, [Random(list(columns), relationship, name="genetic")])


@pytest.mark.parametrize("inbreeding", [True, False])
def test_a_phantom_is_the_dam_of_her_offspring_and_is_not_reported(herd, inbreeding):
    pedigree, records = herd
    with_dams, completed = reference.with_phantoms(pedigree, records)
    model = maternal(records, Pedigree(pedigree, inbreeding=inbreeding))
    written_out = maternal(completed, Pedigree(with_dams, inbreeding=inbreeding))
    assert_same_model(model, written_out)
    actual, expected = model.blup(GENETIC), written_out.blup(GENETIC)
    assert sorted(actual.random["genetic"].index) == sorted(pedigree["id"])
    assert_close(actual.random["genetic"], expected.random["genetic"].loc[actual.random["genetic"].index])
    assert_close(actual.reliability(), expected.reliability().loc[actual.reliability().index])
    first, second = (each.fit(GENETIC, method="reml", max_iterations=1) for each in (model, written_out))
    assert first.log_likelihood == pytest.approx(second.log_likelihood)
    assert_close(first.heritability(), second.heritability(), 1e-7)


def test_both_parents_of_one_animal_may_be_phantoms(herd):
    pedigree, records = herd
    with_both, completed = reference.with_phantoms(*reference.with_phantoms(pedigree, records), "sire")
    columns = ("animal", "sire", "dam")
    expected = maternal(completed, Pedigree(with_both), columns)
    assert_same_model(maternal(records, Pedigree(pedigree), columns), expected)
    assert_same_model(maternal(records, mivque.Relationship(reference.tabular(pedigree)), columns), expected)


def test_maternal_terms_that_stand_alone(herd):
    def models(pedigree, records):
        related = Pedigree(pedigree)
        beside = [Random("animal", related), Random("dam", related), Random("dam", name="pe")]
        return [Model("y ~ 1", records, terms) for terms in (beside, beside[1:2], beside[2:])]

    for model, written_out in zip(models(*herd), models(*reference.with_phantoms(*herd)), strict=True):
        assert_same_model(model, written_out)


def test_a_dam_that_only_the_pedigree_names_is_used_in_every_term(herd):
    pedigree, records = herd
    terms = [Random(["animal", "dam"], Pedigree(pedigree)), Random("dam", name="pe"), Random("dam:site")]
    with pytest.warns(mivque.MivqueWarning, match="with the parent that the pedigree"):
        model = Model("y ~ 1", records.assign(dam=records["dam"].where(records.index % 3 > 0, "0")), terms)
    assert_same_model(model, Model("y ~ 1", records, terms))


def test_a_column_is_known_for_the_dam_by_the_pedigree_whatever_its_name(herd):
    pedigree, records = herd
    renamed = maternal(records.rename(columns={"dam": "vache"}), Pedigree(pedigree), ("animal", "vache"))
    assert_same_model(renamed, maternal(records, Pedigree(pedigree)))


@pytest.mark.parametrize(("column", "has_phantom"), [("foster_dam", True), ("neighbour", False)])
def test_an_animal_that_is_not_the_parent_is_not_taken_from_the_pedigree(herd, column, has_phantom):
    pedigree, records = herd
    records = records.drop_duplicates("animal").reset_index(drop=True)
    records[column] = pedigree["id"].sample(len(records), random_state=1).to_numpy()
    records.loc[:4, column] = None
    variances = maternal(records, Pedigree(pedigree), ("animal", column)).matrices()[2]
    of_column = list(variances.values())[2]
    np.testing.assert_array_equal(of_column[:5], has_phantom * np.eye(len(records))[:5])


@pytest.mark.parametrize("related", [False, True])
def test_unknown_sires_are_not_one_sire_and_not_none(related):
    sires = Pedigree(pd.DataFrame({"id": ["a", "b"], "sire": [None, "a"], "dam": None})) if related else None
    records = pd.DataFrame({"sire": ["a", "a", "b", "b", None, "0"], "y": [1, 3, 2, 7, 4, 5.0]})
    model = Model("y ~ 1", records, [Random("sire", sires)])
    of_sires = next(iter(model.matrices()[2].values()))
    np.testing.assert_array_equal(of_sires[4:], np.eye(6)[4:])
    assert list(model.blup({"sire": 1, "residual": 1}).random["sire"].index) == ["a", "b"]


def test_animals_without_a_dam_are_not_one_litter():
    records = pd.DataFrame({"sire": [1, 1, 2, 2, 0, 0], "dam": [3, 3, 0, 0, 0, 0], "y": [1, 3, 2, 7, 4, 5.0]})
    of_litters = next(iter(Model("y ~ 1", records, [Random("sire:dam")]).matrices()[2].values()))
    np.testing.assert_array_equal(of_litters[2:], np.eye(6)[2:])


@pytest.mark.parametrize("column", [["animal", "dam"], "dam:site"])
@pytest.mark.parametrize("kind", ["pedigree", "clones", "sparse inverse"])
def test_the_operator_agrees_with_itself(herd, kind, column):
    pedigree, records = herd
    related = Pedigree(pedigree) if kind == "pedigree" else RELATIONSHIPS[kind](reference.tabular(pedigree))[0]
    model = pickle.loads(pickle.dumps(Model("y ~ 1", records, [Random(column, related)])))
    kinship = model._design.terms[0].kinship
    identity = np.eye(kinship.size)
    matrix, root = kinship.times(identity), kinship.correlate(identity)
    assert_close(root @ root.T, matrix)
    assert_close(kinship.solve(matrix), identity)
    assert kinship.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert kinship.inverse_size >= kinship.inverse.nnz
    labels = np.arange(len(kinship.labels))
    assert len(kinship.diagonal) == len(labels)
    assert_close(kinship.between(labels, labels)[:70], kinship.diagonal[:70])


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [[], ["animal"]])
def test_draws_do_not_depend_on_the_order_of_the_rows(herd, dropped):
    def estimates(pedigree, records):
        model = Model("y ~ 1", records.drop(columns=dropped), [Random("dam", Pedigree(pedigree))])
        return model.fit(traces="sampled", threads=1).components["estimate"]

    pedigree, records = herd
    records = records.drop_duplicates("animal")
    assert_close(estimates(pedigree[::-1], records.sample(frac=1, random_state=3)), estimates(pedigree, records))


@pytest.mark.parametrize("column", ["animal:site", "site:animal"])
def test_a_pedigree_within_each_site(herd, column):
    pedigree, records = herd
    a = reference.tabular(pedigree)
    names = [
        ":".join(map(str, pair if column == "animal:site" else pair[::-1]))
        for pair in pd.MultiIndex.from_product([a.index, [1, 2, 3]])
    ]
    within = pd.DataFrame(np.kron(a, np.eye(3)), names, names)
    first, second = (records[part].astype(str) for part in column.split(":"))
    term = reference.term("ge", records.assign(cell=first + ":" + second), ["cell"], [0], within)
    dense = reference.DenseModel(records[["y"]].to_numpy(), [reference.columns_of(records, ["site"])], [term])
    model, values = (
        Model("y ~ C(site)", records, [Random(column, Pedigree(pedigree), name="ge")]),
        {"ge": 1, "residual": 2},
    )
    assert_close(model.fit(values).components["estimate"], dense.equate(dense.forms(values))[2])
    evaluation, (effects, _, reliabilities) = model.blup(values), dense.blup("ge", values)
    assert_close(evaluation.random["ge"].loc[names], effects)
    assert_close(evaluation.reliability().loc[names], reliabilities)


def test_the_columns_of_a_term_are_crossed_with_the_same_classes(herd):
    pedigree, records = herd
    with pytest.raises(mivque.InputError, match="same classes"):
        maternal(records, Pedigree(pedigree), ("animal:site", "dam"))
    crossed = maternal(records, Pedigree(pedigree), ("animal:site", "dam:site")).matrices()[2]
    plain = maternal(records, Pedigree(pedigree)).matrices()[2]
    same_site = np.equal.outer(*[records["site"].to_numpy()] * 2)
    assert_close(list(crossed.values()), [part * same_site for part in plain.values()])


def test_single_step_relates_a_phantom_as_if_she_were_in_the_pedigree(herd):
    pedigree, records = herd
    counts = np.random.default_rng(0).integers(3, size=(30, 200))
    genomic = mivque.genomic_relationship(pd.DataFrame(counts, pedigree["id"][10::2]))
    with_dams, completed = reference.with_phantoms(pedigree, records)
    assert_same_model(
        maternal(records, mivque.single_step(Pedigree(pedigree), genomic)),
        maternal(completed, mivque.single_step(Pedigree(with_dams), genomic)),
    )
