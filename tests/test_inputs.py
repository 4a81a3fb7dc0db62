"""Awkward pedigrees, records and models, each with its right result."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from cases import animal_model, random_pedigree
from reference import assert_close

import mivque
from mivque import InputError, MivqueWarning, Model, Pedigree, Random
from mivque._relationships.pedigree import lineage_of

POPULATION = mivque.simulate(400, 2, seed=3)
RECORDS, PEDIGREE = POPULATION.records, Pedigree(POPULATION.pedigree)


def pedigree_of(rows):
    return mivque.read_pedigree(io.StringIO("animal,sire,dam\n" + rows.replace(" ", "\n")))


def a_matrix(pedigree):
    return pd.DataFrame(np.linalg.inv(lineage_of(pedigree).kinship.inverse.toarray()), pedigree.ids, pedigree.ids)


def model(records=RECORDS, formula="t1 + t2 ~ group + sex", more=(), pedigree=PEDIGREE):
    return Model(formula, records, [Random("animal", pedigree), *more])


def estimates(*arguments, **options):
    return model(*arguments, **options).fit().components["estimate"]


def changed(column, rows, value):
    records = RECORDS.astype({column: object if isinstance(value, str) else RECORDS[column].dtype})
    records.loc[rows, column] = value
    return records


def reread(records, **options):
    return mivque.read_records(io.StringIO(records.to_csv(index=False)), **options)


@pytest.mark.parametrize("seed", range(5))
def test_a_pedigree_in_any_order_gives_the_tabular_matrix(seed):
    frame = random_pedigree(np.random.default_rng(seed), 120)
    a, pedigree = reference.tabular(frame), Pedigree(frame.sample(frac=1, random_state=seed))
    assert_close(a_matrix(pedigree).loc[a.index, a.index], a)
    assert_close(pedigree.inbreeding[a.index], np.diag(a) - 1)


def test_mixed_codes_for_an_unknown_parent():
    assert sorted(pedigree_of("a,,0 b,NA,. c,*,a").ids) == ["a", "b", "c"]


def test_a_parent_without_a_row_is_a_counted_founder():
    pedigree = pedigree_of("c,a,b")
    assert len(pedigree) == 3
    assert "added as founders: 2 parents" in str(pedigree)


@pytest.mark.parametrize("frame", [{"id": ["d", "x"], "sire": None, "dam": [None, "d"]}, {"id": ["x"], "dam": ["d"]}])
def test_only_dams_known(frame):
    assert_close(a_matrix(Pedigree(pd.DataFrame(frame))), [[1, 0.5], [0.5, 1]])


def test_selfing_and_one_id_as_both_parents():
    pedigree = pedigree_of("b,a,a c,b,a")
    assert pedigree.inbreeding.tolist() == [0, 0.5, 0.5]
    assert "both as sire and as dam: 1" in str(pedigree) and "selfing: 1" in str(pedigree)


def test_a_repeated_row_is_merged():
    pedigree = pedigree_of("c,a,b a,0,0 c,a,b a,,NA")
    assert len(pedigree) == 3 and "merged: 2" in str(pedigree)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("c,a,b d,a,b c,a,e", "'c' has two different sets of parents.*line 2.*line 4"),
        ("a,a,b", "loop.*'a' -> 'a'"),
        ("x,a,0 a,b,0 b,0,c c,a,0", "loop.*'a' -> 'b' -> 'c' -> 'a'"),
        ("a,0,0 ,a,b", "no animal on line 3"),
        ("1.23457E+14,a,b", "floating-point"),
    ],
)
def test_a_faulty_pedigree(rows, message):
    with pytest.raises(InputError, match=message):
        pedigree_of(rows)


@pytest.mark.parametrize("name", ["02003", "50-0001", "1E5", "1234567890123", "12345678901234567891", "12.10"])
def test_ids_keep_their_spelling(name):
    assert set(pedigree_of(f"1,{name},2 {name},0,0").ids) == {"1", "2", name}


@pytest.mark.parametrize("name", ["02003", "50-0001", "1E5", "1234567890123", "12345678901234567891"])
def test_recorded_ids_keep_their_spelling(name):
    records = mivque.read_records(io.StringIO(f"animal,y\n1,3\n{name},5\n2,4\n"))
    found = Model("y ~ 1", records, [Random("animal")]).blup({"animal": 1, "residual": 1}).random["animal"]
    assert set(found.index) == {"1", "2", name}


def test_decimal_labels_are_not_merged_in_silence():
    records = RECORDS.assign(pen=RECORDS["animal"] % 20 / 10)
    with pytest.warns(MivqueWarning, match="text="):
        model(records, more=[Random("pen")])
    with pytest.raises(InputError, match="text="):
        model(RECORDS.assign(animal=RECORDS["animal"] / 10))


def test_ids_that_became_floats():
    for kind in (float, "Float64", str):
        assert_close(estimates(RECORDS.astype({"animal": float}).astype({"animal": kind})), estimates())
    with pytest.raises(InputError, match="floating-point"):
        model(RECORDS.assign(animal=RECORDS["animal"] + 2.0**54))


def test_two_spellings_of_an_id_are_both_shown():
    padded = POPULATION.pedigree.replace(203, "0203")
    with pytest.raises(InputError, match=r"'203'.*'0203'"):
        model(pedigree=Pedigree(padded))


def test_recorded_animals_that_the_pedigree_lacks():
    with pytest.warns(MivqueWarning, match="2 animals that the pedigree lacks.*'9001', '9002'"):
        few = estimates(records := changed("animal", [0, 1], [9001, 9002]))
    founders = pd.DataFrame({"animal": [9001, 9002], "sire": 0, "dam": 0})
    assert_close(few, estimates(records, pedigree=Pedigree(pd.concat([POPULATION.pedigree, founders]))))
    with pytest.raises(InputError, match="out of 350 that the pedigree lacks"):
        model(RECORDS.assign(animal=RECORDS["animal"] + 300))


def test_every_animal_of_a_large_pedigree_gets_a_breeding_value():
    values = model(RECORDS.tail(30), "t1 + t2 ~ 1").blup(POPULATION.covariances).random["animal"]
    assert values.shape == (400, 2) and np.isfinite(values).all(axis=None)


def test_a_true_zero_is_data():
    records = RECORDS.assign(t1=RECORDS["t1"] - RECORDS["t1"][5])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(estimates(reread(records)), estimates())


@pytest.mark.parametrize("code", [-999, -9999, 0])
def test_an_undeclared_missing_code(code):
    records = changed("t2", range(40), code)
    with pytest.warns(MivqueWarning, match=f"'t2' has {code} on 40 rows.*missing={code}"):
        model(records)
    assert_close(estimates(reread(records, missing=code)), estimates(changed("t2", range(40), np.nan)))


@pytest.mark.parametrize("cell", ["NA", ".", "NaN", "N/A", ""])
def test_a_missing_cell_leaves_the_other_traits_in_use(cell):
    expected = estimates(changed("t1", [3, 8], np.nan))
    assert_close(estimates(reread(changed("t1", [3, 8], cell))), expected)
    assert_close(estimates(changed("t1", [3, 8], cell)), expected)


@pytest.mark.parametrize("cell", ["12,5kg", "inf", "<0.1"])
def test_text_or_infinity_in_a_trait(cell):
    with pytest.raises(InputError, match=f"'t1', line 9 .*'{cell}'"):
        model(reread(changed("t1", [7], cell)))


@pytest.mark.parametrize("effect", ["age", "C(pen)"])
def test_a_missing_effect_drops_only_the_traits_that_use_it(effect):
    whole = RECORDS.assign(age=np.sin(RECORDS["animal"]), pen=RECORDS["animal"] % 3.0)
    rows, formulas = whole.index[whole["t2"].notna()][:6], ["t1 ~ sex", f"t2 ~ {effect}"]
    gaps = whole.copy()
    gaps.loc[rows, ["age", "pen"]] = whole.loc[rows, "t2"] = np.nan
    with pytest.warns(MivqueWarning, match="missing on 6 rows.*records of 't2' are not used"):
        assert_close(estimates(gaps, formulas), estimates(whole, formulas))


def test_an_unknown_dam_keeps_its_record_and_is_counted():
    records = RECORDS.merge(POPULATION.pedigree)
    records.loc[:9, "dam"] = 0
    with pytest.warns(MivqueWarning, match="'dam' is unknown on 10 rows. They are kept"):
        evaluation = model(records, "t1 ~ sex", [Random("dam")]).blup({"animal": 1, "dam": 1, "residual": 1})
    assert len(evaluation.residuals) == len(records) and "0" not in evaluation.random["dam"].index


@pytest.mark.parametrize("name", ["herd", "birth_year"])
def test_a_class_entered_as_a_covariate(name):
    with pytest.warns(MivqueWarning, match=rf"write C\({name}\)"):
        text = str(model(RECORDS.assign(**{name: RECORDS["animal"] % 7}), f"t1 ~ {name} + sex"))
    assert f"fixed {name}: covariate" in text and "fixed sex: class" in text


def test_a_trait_wholly_missing_in_one_group():
    group = RECORDS["group"].iloc[-1]
    fit = model(changed("t2", RECORDS["group"] == group, np.nan)).fit()
    fixed = fit.blup().fixed.set_index(["trait", "effect"])["estimate"]
    assert fixed.index[fixed.isna()].tolist() == [("t2", f"group[T.{group}]")]
    assert f"without a record, so not estimable: 'group[T.{group}]'" in " ".join(str(fit).split())


def test_confounded_effects_are_fitted_at_their_rank_and_named():
    fit = model(RECORDS.assign(male=RECORDS["sex"] == "M"), "t1 + t2 ~ group + sex + male").fit()
    assert_close(fit.components["estimate"], estimates())
    assert "aliased with others, so not estimable: 'male[T.True]'" in " ".join(str(fit).split())


def test_two_traits_never_recorded_together():
    fit = model(RECORDS.assign(t1=RECORDS["t1"].where(RECORDS["t2"].isna()))).fit()
    assert np.isnan(fit.covariances["residual"].loc["t1", "t2"])
    assert np.isfinite(fit.covariances["animal"].loc["t1", "t2"])
    assert "not estimable" in str(fit)


@pytest.mark.parametrize("method", ["mivque", "reml"])
def test_components_that_cannot_be_told_apart(method):
    with pytest.raises(InputError, match="'pe', 'residual' cannot be told apart"):
        model(more=[Random("animal", name="pe")]).fit(method=method)
    with pytest.raises(InputError, match="'animal', 'residual' cannot be told apart"):
        model(pedigree=Pedigree(POPULATION.pedigree.assign(sire=0, dam=0))).fit(method=method)
    with pytest.raises(InputError, match=r"'group\[t1\]'.* from the fixed effects"):
        model(more=[Random("group")]).fit(method=method)


@pytest.mark.parametrize(
    ("records", "formula", "message"),
    [
        (RECORDS.assign(t2=4.0), "t1 + t2 ~ sex", "'t2' is constant"),
        (RECORDS.assign(t2=np.nan), "t1 + t2 ~ sex", "'t2' has no usable records"),
        (RECORDS, "t1 ~ gruop", "Unknown column 'gruop'.*Did you mean 'group'"),
        (RECORDS, "t1 ~ C(sx)", "Unknown column 'sx'.*Did you mean 'sex'"),
        (RECORDS, "tt1 ~ sex", "Unknown column 'tt1'.*Did you mean 't1'"),
        (RECORDS, "t1 ~ sex + (1 | animal)", "random effects go in random="),
        (RECORDS, "t1 ~ log(t2 - 100)", "no finite value on row"),
        (RECORDS, "~ sex", "traits on the left"),
        (RECORDS.head(0), "t1 ~ sex", "no rows"),
        ("records.csv", "t1 ~ sex", "read_records"),
    ],
)
def test_a_bad_trait_or_column_is_named(records, formula, message):
    with pytest.raises(InputError, match=message):
        model(records, formula)


def test_extreme_scales_and_means():
    records = RECORDS.assign(t1=RECORDS["t1"] * 1e-3, t2=RECORDS["t2"] * 1e3 + 1e9)
    for method in ("mivque", "reml"):
        scaled, plain = (model(frame).fit(method=method).components["estimate"] for frame in (records, RECORDS))
        np.testing.assert_allclose(scaled, plain * np.tile([1e-6, 1, 1e6], 2), rtol=1e-7)


def test_a_relationship_matrix_is_aligned_by_id():
    matrix = a_matrix(PEDIGREE).sample(frac=1, random_state=1).sample(frac=1, random_state=2, axis=1)
    assert_close(estimates(pedigree=mivque.Relationship(matrix)), estimates())


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "indefinite"),
        ([[-1, 0], [0, 1]], "indefinite"),
        (np.eye(3), "must be 2 x 2"),
        (1.0, "must be 2 x 2"),
        ([[1, np.nan], [np.nan, 1]], "missing"),
        (pd.DataFrame(np.eye(2), ["t1", "x"], ["t1", "x"]), "labelled 't1', 't2'"),
    ],
)
def test_a_bad_prior_names_its_term(matrix, message):
    with pytest.raises(InputError, match=f"prior for 'animal'.*{message}"):
        model().fit({"animal": matrix, "residual": np.eye(2)})


def test_a_labelled_prior_is_aligned():
    reversed_order = {name: matrix.iloc[::-1, ::-1] for name, matrix in POPULATION.covariances.items()}
    assert_close(model().fit(reversed_order).quadratics, model().fit(POPULATION.covariances).quadratics)


def test_inadmissible_and_boundary_estimates_are_flagged():
    records = pd.DataFrame({"pen": np.repeat(range(5), 4), "y": np.tile([1.0, 2, 4, 8], 5) + np.arange(20) / 100})
    flat = Model("y ~ 1", records, [Random("pen")])
    with pytest.warns(MivqueWarning, match="'pen' is not admissible.*reml"):
        fit = flat.fit()
    assert fit.covariances["pen"].iloc[0, 0] < 0 and not fit.admissible
    with pytest.warns(MivqueWarning, match="boundary: the variance of 'pen' is zero.*NaN"):
        assert np.isnan(flat.fit(method="reml").standard_errors["pen"].iloc[0, 0])


def test_a_model_too_large_for_memory_is_refused_with_what_would_fit():
    large = animal_model(mivque.simulate(16_000, 3))
    with pytest.raises(InputError, match=r"needs about [\d.]+ MiB.*solver=\"iterative\", which needs"):
        large.fit(solver="cholesky", traces="exact", memory=1.3e8, threads=1)
    with pytest.raises(InputError, match=r"needs more than [\d.]+ MiB.*To fit it, raise memory="):
        large.fit(memory=1e5)


def test_the_users_frames_are_not_changed():
    records, frame = changed("t1", [3], "NA"), POPULATION.pedigree.copy()
    before = records.copy()
    model(records, pedigree=Pedigree(frame, missing=0)).fit().blup().reliability()
    pd.testing.assert_frame_equal(records, before)
    pd.testing.assert_frame_equal(frame, POPULATION.pedigree)


@pytest.mark.parametrize(
    "effect",
    ["I(open('{}', 'w'))", "{{open('{}', 'w')}}", "I(__import__('os').mkdir('{}'))", "I(t2.to_csv('{}'))",
     "C(sex, open('{}', 'w'))", "poly(t2, open('{}', 'w'))", "I([open('{}', 'w') for x in t2])"],
)  # fmt: skip
def test_a_formula_cannot_run_code(effect, tmp_path):
    effect = effect.format((tmp_path / "made").as_posix())
    with pytest.raises(InputError):
        model(formula=f"t1 ~ {effect}")
    with pytest.raises(InputError):
        model(more=[Random("group", slopes=effect)])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("zeros", "levels", "message"), [(5, 8, "count from 0"), (30, 7, "unknown on 30 rows")])
def test_a_sire_numbered_zero_is_a_level_or_unknown(zeros, levels, message):
    sires = np.repeat(np.arange(8), [zeros] + [5] * 7)
    with pytest.warns(mivque.MivqueWarning, match=message):
        model = mivque.Model("y ~ 1", {"sire": sires, "y": np.sin(np.arange(len(sires)))}, [mivque.Random("sire")])
    assert len(model.blup({"sire": 1, "residual": 1}).random["sire"]) == levels
