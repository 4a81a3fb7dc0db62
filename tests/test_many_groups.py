"""Many unknown-parent groups are applied through the pedigree, and give what their columns of X would."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import random_pedigree
from reference import assert_close

from mivque import Model, Pedigree, Random
from mivque._design import stand_ins
from mivque._model import built
from mivque._relationships.group_shares import GroupShares
from mivque._relationships.pedigree import lineage_of
from mivque._routes import candidates, dense_candidates

pytestmark = pytest.mark.filterwarnings("ignore::mivque.MivqueWarning")

MODELS = {
    "plain": ("y + z ~ C(herd) + age", {}),
    "no fixed effect": ("y + z ~ 0", {}),
    "a formula each": (["y ~ C(herd)", "z ~ C(herd) + C(herd):age"], {}),
    "confounded": ("y + z ~ C(herd) + share", {}),
    "one trait of two": ("y + z ~ age", {"traits": ["z"]}),
    "slopes": ("y ~ C(herd) + age", {"slopes": "age"}),
    "maternal": ("y ~ C(herd)", {"column": ["animal", "dam"]}),
    "both parents": ("y ~ C(herd)", {"column": ["animal", "sire", "dam"]}),
}


def grouped(groups, animals=200):
    """A pedigree with every unknown parent in a group, and its records."""
    rng = np.random.default_rng(0)
    frame = random_pedigree(rng, animals, founders=20).set_axis(["animal", "sire", "dam"], axis=1)
    names = [f"g{number}" for number in range(groups)]
    for side in ("sire", "dam"):
        frame[side] = frame[side].mask(rng.random(animals) < 0.15).fillna(pd.Series(rng.choice(names, animals)))
    pedigree = Pedigree(frame, groups=sorted(set(names) & {*frame["sire"], *frame["dam"]}))
    records = frame.assign(
        herd=rng.integers(6, size=animals),
        age=rng.uniform(1, 3, animals),
        share=frame["animal"].map(dense_shares(frame, names)["g1"]),
        y=rng.normal(size=animals),
        z=np.where(rng.random(animals) < 0.3, np.nan, rng.normal(size=animals)),
    )
    return pedigree, records


def dense_shares(frame, groups):
    """Q by its definition: an animal's row is the mean of its parents'."""
    rows = dict(zip(groups, np.eye(len(groups)), strict=True))
    for animal, sire, dam in frame[["animal", "sire", "dam"]].to_numpy():
        rows[animal] = (rows[sire] + rows[dam]) / 2
    return pd.DataFrame(rows, groups).T.loc[frame["animal"]]


def model_of(name, monkeypatch, many_from):
    monkeypatch.setattr(stand_ins, "MANY_GROUPS", many_from)
    formula, options = MODELS[name]
    pedigree, records = grouped(9)
    term = Random(**{"column": "animal", "relationship": pedigree, "name": "genetic"} | options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Model(formula, records, [term])
    return model, [str(item.message) for item in caught]


def covariances_of(model):
    return {own.name: 0.2 + np.eye(len(own.free)) for own in built(model).design.parameters.structures}


def test_the_shares_are_those_of_their_definition():
    pedigree, records = grouped(150, animals=600)
    kinship = lineage_of(pedigree).kinship
    shares = kinship.group_shares
    assert shares.group_count > 64, "the counts take several words of bits"
    dense = dense_shares(records, list(kinship.groups)).loc[kinship.labels].to_numpy()
    assert_close(shares.times(np.eye(shares.group_count)), dense)
    assert_close(shares.totals(np.eye(shares.label_count)), dense.T)
    assert_close(shares.matrix(np.array([599, 3])).toarray(), dense[[599, 3]])
    assert (shares.counts == np.count_nonzero(dense, axis=1)).all()


@pytest.mark.parametrize("name", MODELS)
def test_implied_columns_give_what_stored_ones_do(name, monkeypatch):
    stored, stored_cautions = model_of(name, monkeypatch, many_from=1000)
    at = covariances_of(stored)
    expected = stored.blup(at)
    implied, cautions = model_of(name, monkeypatch, many_from=1)
    assert cautions == stored_cautions
    for block, of_stored in zip(built(implied).design.fixed, built(stored).design.fixed, strict=True):
        assert block.implied is not None and of_stored.implied is None
        assert (block.alive == of_stored.alive).all()
        for place, (fit, wanted) in enumerate(zip(block.normal_equations, of_stored.normal_equations, strict=True)):
            assert fit.log_determinant == pytest.approx(wanted.log_determinant, abs=1e-8)
            assert (fit.is_empty == wanted.is_empty).all()
            assert (block.has_records(place) == of_stored.has_records(place)).all()
            functions = np.hstack([np.eye(block.size), wanted.x.toarray().T])
            assert (fit.is_estimable(functions) == wanted.is_estimable(functions)).all()
    for solver in ("cholesky", "iterative"):
        evaluation = implied.blup(at, solver=solver)
        assert_close(evaluation.random["genetic"], expected.random["genetic"], 1e-7)
        assert_close(evaluation.fixed[["estimate", "se"]], expected.fixed[["estimate", "se"]], 1e-7)


@pytest.mark.parametrize("name", ["plain", "maternal", "both parents"])
def test_the_precision_of_the_groups_needs_no_shares(name, monkeypatch):
    kinship = built(model_of(name, monkeypatch, many_from=1)[0]).design.terms[0].kinship
    shares = kinship.group_shares.matrix().toarray()
    precision = kinship.group_precision()
    assert_close(precision.crossed.toarray(), kinship.inverse @ shares)
    assert_close(precision.of_groups.toarray(), shares.T @ kinship.inverse @ shares)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["MANY_LEVELS", "MOST_GROUP_PAIRS"])
def test_a_large_evaluation_never_forms_the_shares(limit, monkeypatch, tmp_path):
    monkeypatch.setattr(dense_candidates, limit, 0)
    monkeypatch.setattr(candidates, "DENSE_LIMIT", 0)
    monkeypatch.setattr(GroupShares, "matrix", lambda *_: pytest.fail("Q was formed"))
    model, _ = model_of("plain", monkeypatch, many_from=1)
    evaluation = model.blup(covariances_of(model))
    assert evaluation.reliability().notna().all(axis=None) and len(evaluation.fixed)
    assert model.fit().route == "iterative, sampled traces"
    evaluation.save(tmp_path / "evaluation")
