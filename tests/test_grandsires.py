"""Pedigrees of sires and maternal grandsires, and the model that goes with them."""

import io

import numpy as np
import pandas as pd
import pytest
import reference
from cases import random_pedigree
from reference import assert_close
from test_metafounders import assert_is_operator_of

import mivque
from mivque import InputError, MivqueWarning, Model, Pedigree, Random
from mivque._relationships.pedigree import lineage_of
from mivque._results.meaning import heritability_per_share

BULLS = random_pedigree(np.random.default_rng(0), 40).rename(columns={"dam": "mgs"})


def relationships(bulls):
    """From the ordinary pedigree in which each bull has a dam of his own."""
    rows = []
    for bull, sire, grandsire in bulls.itertuples(index=False):
        rows += [(f"dam of {bull}", grandsire, None), (bull, sire, f"dam of {bull}")]
    return reference.tabular(pd.DataFrame(rows)).loc[bulls["id"], bulls["id"]]


def daughters(rows=300):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"sire": rng.choice(BULLS["id"], rows), "mgs": rng.choice(BULLS["id"], rows)})
    effects = pd.Series(np.linalg.cholesky(relationships(BULLS)) @ rng.normal(size=40), BULLS["id"])
    return frame.assign(y=frame["sire"].map(effects) + frame["mgs"].map(effects) / 2 + rng.normal(0, 3, rows))


def test_the_relationships_are_those_with_the_dams_written_in():
    pedigree = Pedigree(BULLS.sample(frac=1, random_state=0), kind="sire-mgs")
    kinship = lineage_of(pedigree).kinship
    assert len(pedigree) == 40 and pedigree.inbreeding.max() > 0.05 and not pedigree.cautions
    assert_is_operator_of(kinship, relationships(BULLS))
    assert_is_operator_of(kinship.among_ancestors(np.array([30, 35]))[0], relationships(BULLS))
    assert list(pedigree.to_frame().columns[:3]) == ["animal", "sire", "mgs"]
    assert_close(Pedigree(pedigree.to_frame(), kind="sire-mgs").inbreeding[pedigree.ids], pedigree.inbreeding)


def test_hendersons_rules_without_inbreeding():
    pedigree = Pedigree(BULLS, kind="sire-mgs", inbreeding=False)
    expected = np.zeros((40, 40))
    for bull, sire, grandsire in BULLS.fillna("").itertuples(index=False):
        row = (pedigree.ids == bull) - (pedigree.ids == sire) / 2 - (pedigree.ids == grandsire) / 4
        expected += np.outer(row, row) * [[1, 16 / 15], [4 / 3, 16 / 11]][bool(sire)][bool(grandsire)]
    assert_close(lineage_of(pedigree).kinship.inverse.toarray(), expected)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a 0 0\nb 0 0\nc a b\n", None),
        ("a 0 0\nb 0 0\nc a b\n", ["animal", "sire", "mgs"]),
        ("a 1990 0 0\nb 1990 0 0\nc 1995 a b\n", ["id", "year", "sire", "mgs"]),
        ("id,sire,dam,mgs\na,0,0,0\nb,0,0,0\nc,a,d,b\n", None),
        ("bull,sire,grandsire\na,0,0\nb,0,0\nc,a,b\n", None),
        ("id,sire,grandsire\na,0,0\nb,0,0\nc,a,b\n", ["id", "sire", "grandsire"]),
    ],
)
def test_the_grandsires_column_is_found(text, columns):
    pedigree = mivque.read_pedigree(io.StringIO(text), columns=columns, kind="sire-mgs")
    assert pedigree.to_frame().iloc[-1, :3].tolist() == ["c", "a", "b"]
    assert len(pedigree) == 3 and not pedigree.cautions


def test_what_does_not_go_with_the_kind():
    with pytest.warns(MivqueWarning, match="'dam' was read as the maternal grandsire"):
        Pedigree(BULLS.rename(columns={"mgs": "dam"}), kind="sire-mgs")
    with pytest.warns(MivqueWarning, match="no column of maternal grandsires"):
        Pedigree(BULLS.drop(columns="mgs"), kind="sire-mgs")
    with pytest.raises(InputError, match="Did you mean 'sire-mgs'"):
        Pedigree(BULLS, kind="sire_mgs")
    with pytest.raises(InputError, match="granddams"):
        Pedigree(BULLS, kind="sire-mgs", metafounders=pd.DataFrame([[0.5]], ["MF"], ["MF"]))


def test_a_group_has_a_grandsires_share_in_the_pedigree_and_in_the_records():
    bulls = pd.DataFrame({"id": ["a", "b", "c"], "sire": ["old", "new", "a"], "mgs": ["old", "old", "new"]})
    pedigree = Pedigree(bulls, kind="sire-mgs", groups=["old", "new"])
    shares = [[0.75, 0], [0.25, 0.5], [0.375, 0.25]]
    assert_close(lineage_of(pedigree).kinship.group_shares.matrix().toarray(), shares)
    records = pd.DataFrame({"sire": ["a", "b", "c"], "mgs": ["b", "new", None], "y": [1.0, 2, 4]})
    model = Model("y ~ 0", records, [Random("sire + 0.5 * mgs", pedigree, name="g")])
    (term,) = model.blup({"g": 1, "residual": 1})._design.terms
    assert_close(
        (term.incidences[0] @ term.kinship.group_shares.matrix()).toarray(), [[0.875, 0.25], [0.25, 1], shares[2]]
    )


def test_the_model_is_that_of_the_definition():
    frame = daughters(120)
    frame.loc[::7, "mgs"] = None
    k = relationships(BULLS)
    z = reference.indicator(frame["sire"], k.index) + reference.indicator(frame["mgs"], k.index) / 2
    term = reference.DenseTerm("g", [z], k, [0])
    dense = reference.DenseModel(frame[["y"]].to_numpy(), [np.ones((len(frame), 1))], [term])
    model = Model("y ~ 1", frame, [Random("sire + 0.5 * mgs", Pedigree(BULLS, kind="sire-mgs"), name="g")])
    values = {"g": 1, "residual": 9}
    assert_close(model.fit(values).components["estimate"], dense.equate(dense.forms(values))[2])
    evaluation = model.blup(values)
    predictions, _, reliabilities = dense.blup("g", values)
    assert_close(evaluation.random["g"].loc[k.index], predictions)
    assert_close(evaluation.reliability("g").loc[k.index], reliabilities)


@pytest.mark.parametrize(
    ("text", "additive"), [("sire + 0.5 * mgs", 4), pytest.param("sire / 2 + mgs / 4", 1, marks=pytest.mark.slow)]
)
def test_the_summary_gives_the_heritability_on_any_scale_of_the_weights(text, additive):
    frame = daughters()
    frame = frame[frame["sire"] != frame["mgs"]]
    unrelated = Pedigree(BULLS.assign(sire=None, mgs=None), kind="sire-mgs")
    fit = Model("y ~ 1", frame, [Random(text, unrelated)]).fit(method="reml")
    genetic, residual = fit.components["estimate"]
    heritability = additive * genetic / (additive * genetic * (1 / 4 + 1 / 16) + residual)
    shown = str(fit).partition("Heritability (3.2 times the share")[2]
    assert f"{heritability:.4f}"[:-1] in shown


@pytest.mark.slow
def test_the_heritability_is_that_of_the_animals_that_were_simulated():
    estimates = []
    for seed in range(10):
        population = mivque.simulate(16_000, 1, genetic=[[0.3]], residual=[[0.7]], seed=seed)
        sire_of = population.pedigree.set_index("animal")["sire"]
        table = population.pedigree.assign(mgs=population.pedigree["dam"].map(sire_of)).drop(columns="dam")
        bulls = Random("sire + 0.5 * mgs", Pedigree(table[table["animal"].isin(sire_of)], kind="sire-mgs"))
        fit = Model("t1 ~ group + sex", population.records.merge(table, on="animal"), [bulls]).fit(method="reml")
        estimates.append(fit.heritability()["estimate"].item() * heritability_per_share(fit._design))
    assert np.mean(estimates) == pytest.approx(0.3, abs=3 * np.std(estimates, ddof=1) / np.sqrt(10))
