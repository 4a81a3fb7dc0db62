"""Each check of a model speaks when it should, and keeps quiet on data that only resemble a slip."""

import ast
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import FEATURES, animal_model, make_case

import mivque
from mivque import Model, Pedigree, Random, Residual
from mivque._checks import run
from mivque._errors import collecting_cautions

POPULATION = mivque.simulate(1200, 3, seed=5)
PEDIGREE = Pedigree(POPULATION.pedigree)
ANIMAL = Random("animal", PEDIGREE)
PERMANENT = Random("animal", name="pe")
ROWS = len(POPULATION.records)
RNG = np.random.default_rng(1)
RECORDS = POPULATION.records.merge(POPULATION.pedigree).assign(
    age=RNG.integers(180, 230, ROWS).astype(float), w=RNG.uniform(0.5, 2, ROWS), pen=RNG.integers(1, 13, ROWS)
)
NOISE = RNG.standard_normal((3, ROWS))


def cautions(records=RECORDS, formula="t1 ~ group + sex", random=(ANIMAL,), **options):
    with collecting_cautions() as said:
        Model(formula, records, random, **options)
    return said


def assert_one(said, pattern):
    assert len(said) == 1 and re.search(pattern, said[0]), said


def changed(column, rows, value, records=RECORDS):
    records = records.astype({column: object if isinstance(value, str) else float})
    records.loc[rows, column] = value
    return records


def repeated(times=3):
    rng = np.random.default_rng(2)
    rows = pd.concat([RECORDS] * times, ignore_index=True)
    return rows.assign(t1=rows["t1"] + rng.standard_normal(len(rows)), age=rng.uniform(5, 305, len(rows)))


@pytest.mark.parametrize(("animals", "traits", "culling"), [(80, 1, 0), (240, 2, 0.5), (800, 6, 0), (8000, 3, 0)])
def test_clean_populations_get_no_caution(animals, traits, culling):
    with collecting_cautions() as said:
        for seed in range(2 if animals > 1000 else 8):
            animal_model(mivque.simulate(animals, traits, culling=culling, seed=seed))
    assert not said


@pytest.mark.parametrize("feature", FEATURES[1:])
def test_awkward_but_clean_models_get_no_caution(feature):
    case = make_case(FEATURES.index(feature), 2, [feature])
    permanent = Random("animal", name="pe", slopes=case.random[0].slopes)
    said = cautions(case.records, case.formulas, [*case.random, permanent], **case.options)
    assert [text for text in said if "'dam' is unknown" not in text] == []


@pytest.mark.parametrize("code", [-99.9, 999.9, -1, 99, 888, 0, 1234.5, 1e20])
def test_any_missing_code_in_a_trait(code):
    said = cautions(changed("t1", [4, 9, 30], code))
    assert_one(said, re.escape(f"'t1' has {code:g} on 3 rows, first row 4"))


def test_the_advice_for_a_missing_code_works():
    text = changed("t1", [4], -99.9).to_csv(index=False)
    (said,) = cautions(mivque.read_records(io.StringIO(text)))
    assert 'missing={"t1": -99.9}' in said and "line 6" in said
    assert not cautions(mivque.read_records(io.StringIO(text), missing={"t1": -99.9}))


def test_one_code_does_not_hide_another():
    said = cautions(changed("t1", range(200, 400), 9999, changed("t1", range(200), -99)))
    assert sorted(re.search("has (.*?) on", text)[1] for text in said) == ["-99", "9999"]


def test_a_code_within_the_spread_of_a_skewed_trait():
    skewed = RECORDS.assign(t1=np.round(200 * np.exp(NOISE[0])))
    assert_one(cautions(changed("t1", [3], -9, skewed)), "has -9 on 1 row")
    assert_one(cautions(changed("t1", range(80), 999, skewed)), "has 999 on 80 rows")


@pytest.mark.parametrize(
    ("column", "code", "options"),
    [
        ("age", -1, {"formula": "t1 ~ age"}),
        ("age", 0, {"formula": "t1 ~ sex:poly(age, 2)"}),
        ("age", 9999, {"formula": "t1 ~ log(age)"}),
        ("t1", 999, {"formula": "log(t1) ~ 1"}),
        ("age", -99, {"random": [Random("group", slopes="legendre(age, 1)")], "formula": "t1 ~ 1"}),
        ("w", 99, {"weights": "w"}),
        ("pen", -9, {"formula": "t1 ~ C(pen)"}),
        ("pen", 999, {"random": [Random("pen")]}),
        ("pen", -1, {"random": [Random("pen:sex")]}),
        ("sex", "?", {"formula": "t1 ~ 1", "residual": Residual(by="sex")}),
        ("group", "Unknown", {}),
    ],
)
def test_a_missing_code_elsewhere_in_the_model(column, code, options):
    assert_one(
        cautions(changed(column, range(6), code), **options), f"'{column}' has.*{re.escape(str(code))}.*missing="
    )


@pytest.mark.parametrize("levels", [[0, 1, 2], [-1, 0, 1], [97, 98, 99, 0, 1], [0, 100, 150], [1, 10, 100, 1000]])
def test_levels_and_doses_that_are_no_codes(levels):
    records = RECORDS.assign(dose=np.resize(levels, ROWS))
    assert not cautions(records, "t1 ~ group + C(dose)")
    assert not cautions(records, "t1 ~ group + I(dose)")


@pytest.mark.parametrize("factor", [10, -1, 1000])
def test_a_slip_in_a_record_is_named_and_its_group_mates_are_not(factor):
    said = cautions(changed("t1", [70, 500], RECORDS["t1"][[70, 500]] * factor))
    assert_one(said, "'t1' has 2 outliers.* on row (70|500), .* on row (70|500)\\.")


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("age", {"formula": "t1 ~ age"}),
        ("age", {"formula": "t1 ~ 1", "random": [Random("group", slopes="legendre(age, 1)")]}),
        ("w", {"weights": "w"}),
    ],
)
def test_a_slip_in_a_covariate_or_weight(column, options):
    assert_one(cautions(changed(column, 12, RECORDS[column][12] * 10), **options), f"'{column}' has 1 outlier.*row 12")


def test_a_slip_of_nine_deviations_among_normal_records():
    records = changed("t1", 7, 9.2, RECORDS.assign(t1=NOISE[0]))
    assert_one(cautions(records.head(200), "t1 ~ 1"), "1 outlier.* 9.2 on row 7")


def test_records_in_two_units():
    records = changed("t1", range(300, 500), RECORDS["t1"][300:500] * 1000)
    assert_one(cautions(records, "t1 ~ sex"), "850 records up to .* 200 from .*row 300.*different units")


LONG_TAILS = {
    "lognormal": lambda rng, rows: rng.lognormal(0, 1.2, rows),
    "exponential": lambda rng, rows: rng.exponential(1, rows),
    "egg count": lambda rng, rows: 50 * rng.negative_binomial(0.4, 0.03, rows),
    "mostly zero": lambda rng, rows: rng.exponential(5, rows) * (rng.random(rows) < 0.1),
    "t5": lambda rng, rows: rng.standard_t(5, rows),
}


@pytest.mark.parametrize("kind", LONG_TAILS)
def test_long_tails_are_seldom_taken_for_slips(kind):
    rng = np.random.default_rng(0)
    draws = {f"y{i}": LONG_TAILS[kind](rng, ROWS) for i in range(20)}
    assert len(cautions(RECORDS.assign(**draws), " + ".join(draws) + " ~ group", [])) <= 1


def test_records_of_low_weight_or_a_variable_class_may_stray():
    is_wild = np.arange(ROWS) < 25
    records = RECORDS.assign(t1=NOISE[0] * np.where(is_wild, 30, 1), w=np.where(is_wild, 1e-3, 1), wild=is_wild)
    assert not cautions(records, "t1 ~ 1", weights="w")
    assert not cautions(records, "t1 ~ 1", residual=Residual(by="wild"))


@pytest.mark.parametrize(
    ("usual", "variant"),
    [("North", "NORTH"), ("Les Pr\u00e9s", "Les Pres"), ("Hill Top", "HillTop"), ("H1", "H01"), ("7", "007")],
)
@pytest.mark.parametrize(
    "options", [{"formula": "t1 ~ C(site)"}, {"random": [Random("site")]}, {"residual": Residual(by="site")}]
)
def test_a_level_spelled_two_ways(usual, variant, options):
    records = changed("site", [8], variant, RECORDS.assign(site=np.resize([usual, "South"], ROWS)))
    assert_one(cautions(records, **options), f"'{usual}' on .*'{variant}' on 1 row, first row 8")


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["1-11", "11-1", "111"], ["1.05", "1.5"], ["A", "A-", "A+"]])
def test_levels_that_only_look_alike(levels):
    assert not cautions(RECORDS.assign(site=np.resize(levels, ROWS)), "t1 ~ C(site)")


@pytest.mark.parametrize("options", [{"formula": "t1 ~ C(week)"}, {"residual": Residual(by="week")}])
def test_decimal_labels_that_became_one(options):
    def read(labels, **settings):
        text = RECORDS.assign(week=np.resize(labels, ROWS)).to_csv(index=False)
        return mivque.read_records(io.StringIO(text), **settings)

    assert_one(cautions(read(["7.2", "7.20", "7.5"]), **options), r"both 7.2 and 7.20.*text=\['week'\]")
    assert not cautions(read(["7.2", "7.20", "7.5"], text="week"), **options)
    assert not cautions(read(["7.1", "7.11", "7.5"]), **options)
    assert_one(cautions(RECORDS.assign(week=np.resize([7.1, 7.11], ROWS)), **options), "7.1 and 7.10 are one")
    assert not cautions(RECORDS.assign(week=np.resize([0.1, 0.25], ROWS)), **options)


@pytest.mark.parametrize("copies", [1, 40])
def test_duplicated_rows(copies):
    records = pd.concat([RECORDS, RECORDS.head(copies)], ignore_index=True)
    assert_one(cautions(records), f"{copies} duplicate row.*row {ROWS} repeats row 0")


def test_duplicates_among_repeated_records_and_progeny():
    records = repeated().round(2)
    assert not cautions(records, random=[ANIMAL, PERMANENT])
    assert_one(cautions(pd.concat([records, records.head(100)]), random=[ANIMAL, PERMANENT]), "duplicate rows")
    scores = RECORDS.round({"t1": 0})
    assert_one(cautions(pd.concat([scores, scores.head(30)]), "t1 ~ sex", [Random("sire")]), "30 duplicate rows")


@pytest.mark.parametrize("decimals", [0, 1, 2])
def test_coarse_records_may_be_equal(decimals):
    shifted = RECORDS.assign(t1=RECORDS["t1"] + 20 * RECORDS["pen"]).round(decimals)
    assert not cautions(shifted[["t1", "pen", "sire"]], "t1 ~ C(pen)", [Random("sire", PEDIGREE)])
    assert not cautions(shifted[["t1", "pen"]], "t1 ~ C(pen)", [])
    assert not cautions(repeated().round(decimals), random=[ANIMAL, PERMANENT])


def test_one_record_copied_to_each_of_an_animals_rows():
    assert_one(cautions(repeated(), "t1 + t2 ~ sex", [ANIMAL, PERMANENT]), "'t2' is identical on all the rows")


def test_repeated_records_need_a_permanent_effect():
    records = repeated()
    assert_one(cautions(records), r'1,050 animals.*Random\("animal", name="pe"\).*--random animal')
    assert not cautions(records.assign(cow=records["animal"] + 7), random=[ANIMAL, Random("cow")])
    other = records.assign(t2=records["t1"] + np.resize(NOISE[:, :-1], len(records)))
    only_first = Random("animal", name="pe", traits="t1")
    assert_one(cautions(other, "t1 + t2 ~ sex", [ANIMAL, only_first]), "repeated records of 't2' for")


def test_a_random_regression_needs_permanent_slopes():
    slopes = "legendre(age, 1)"
    genetic = Random("animal", PEDIGREE, slopes=slopes)
    assert_one(cautions(repeated(), random=[genetic]), re.escape(f'name="pe", slopes="{slopes}"'))
    assert_one(cautions(repeated(), random=[genetic, PERMANENT]), "the same slopes")
    assert not cautions(repeated(), random=[genetic, Random("animal", name="pe", slopes=slopes)])


@pytest.mark.parametrize("name", ["sire", "toro"])
def test_a_sire_model_has_no_repeated_records(name):
    records = RECORDS[["t1", "sex", "sire"]].rename(columns={"sire": name})
    assert not cautions(records, "t1 ~ sex", [Random(name, PEDIGREE)])


def test_a_trait_on_each_of_an_animals_rows_is_no_repeat():
    records = pd.concat([RECORDS.assign(t1=np.nan), RECORDS.assign(t2=np.nan)])
    assert not cautions(records, "t1 + t2 ~ sex")


@pytest.mark.parametrize("cuts", [[0], [1.3], [-0.5, 1], [-1, 0, 1]])
def test_few_categories_with_the_share_of_the_liability_that_they_keep(cuts):
    said = cautions(RECORDS.assign(t1=1 + np.digitize(NOISE[0], cuts)))
    assert_one(said, "observed scale")
    liability = np.random.default_rng(0).standard_normal(200_000)
    kept = np.corrcoef(liability, np.digitize(liability, cuts))[0, 1] ** 2
    assert float(re.search(r"about (0\.\d+)", said[0])[1]) == pytest.approx(kept, abs=0.03)


def test_a_nine_point_score_and_a_textbook_example_pass():
    assert not cautions(RECORDS.assign(t1=np.clip(np.round(5 + 1.5 * NOISE[0]), 1, 9)))
    assert not cautions(RECORDS.head(5).assign(t1=[4, 3, 4, 4, 3]), "t1 ~ sex")


@pytest.mark.parametrize(
    ("total", "parts"),
    [
        (RECORDS["t1"] + RECORDS["t2"], "'t1', 't2'"),
        ((RECORDS["t2"] - 2.5 * RECORDS["t3"] + 7).round(), "'t2', 't3'"),
        ((RECORDS["t3"] * 2.2046).round(1), "'t3'"),
        (RECORDS["t1"] + 0.1 * RECORDS["age"], "'t1'"),
    ],
)
def test_a_trait_that_others_determine(total, parts):
    said = cautions(RECORDS.assign(total=total).round(3), "t1 + t2 + t3 + total ~ group + age")
    assert_one(said, f"'total' is a linear function of {parts}, to within")


def test_a_sum_among_many_traits_that_are_never_all_recorded():
    records = mivque.simulate(800, 14, seed=1).records
    records["total"] = records["t5"] + records["t9"]
    assert_one(cautions(records, " + ".join(records.columns[3:]) + " ~ sex", []), "'total' is .* of 't5', 't9', to")


def test_highly_correlated_traits_are_not_dependent():
    assert not cautions(RECORDS.assign(t2=RECORDS["t1"] + 0.1 * NOISE[0]).round(2), "t1 + t2 ~ group")


@pytest.mark.parametrize("formula", ["t1 + t2 ~ t1", "log(t1) ~ poly(t1, 2)", "t1 ~ pounds"])
def test_a_trait_among_its_own_covariates(formula):
    assert_one(cautions(RECORDS.assign(pounds=(RECORDS["t1"] * 2.2).round(1)), formula), "repeats the trait")


def test_a_gain_may_be_adjusted_for_the_start():
    assert not cautions(RECORDS.assign(final=RECORDS["t1"] + NOISE[0]), "I(final - t1) ~ t1")


@pytest.mark.parametrize("levels", [3, 12, 60])
def test_class_codes_as_a_covariate_under_any_name(levels):
    code = np.random.default_rng(levels).integers(levels, size=ROWS)
    records = RECORDS.assign(stall=200 + code, t1=RECORDS["t1"] + np.sin(2.0 * code**2 + code))
    assert_one(cautions(records, "t1 ~ group + stall"), r"far from a line.*C\(stall\)")
    assert not cautions(records, "t1 ~ group + I(stall)")


def test_whole_numbers_that_are_true_covariates():
    day = np.random.default_rng(0).integers(5, 100, ROWS)
    curved = RECORDS.assign(tage=day, t1=RECORDS["t1"] + 8 * np.log(day) - 0.2 * day)
    assert not cautions(curved, "t1 ~ group + tage")
    family = pd.factorize(RECORDS["sire"])[0]
    shared = RECORDS.assign(tage=family % 40, t1=RECORDS["t1"] + NOISE[0][family])
    assert not cautions(shared, "t1 ~ group + tage")
    assert not cautions(RECORDS.assign(litter_size=RECORDS["pen"]), "t1 ~ group + litter_size")


def test_a_measurement_as_a_class():
    assert_one(cautions(RECORDS.assign(w=np.round(NOISE[0] * 1000)), "t1 ~ C(w)"), "alone in theirs")


def test_the_manual_lists_every_check():
    """A check is a function of the checks' folder that yields texts. Those named ..._cautions only gather others."""
    page = (Path(__file__).parents[1] / "docs" / "cautions.md").read_text(encoding="utf-8")
    checks = {check.__name__ for check in run.CHECKS}
    for path in Path(run.__file__).parent.glob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef) and ast.unparse(node.returns) == "Iterator[str]":
                checks.add(node.name.removeprefix("_"))
    listed = set(re.findall(r"`(\w+)`", page))
    assert {name for name in checks - listed if not name.endswith("_cautions")} == set()
