"""One effect that a record reaches through several columns: diallels, mates, neighbours and grandsires."""

import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from cases import random_covariance, random_pedigree
from quadratic_forms import CLASSICAL, THOMPSON, WITH_PRIOR, assert_unbiased
from reference import assert_close

import mivque
from mivque import InputError, MivqueWarning, Model, Pedigree, Random
from mivque._building import overlap
from mivque._building.sums import members_of
from mivque._model import built

ANIMALS = 50
ROWS = 90


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def neighbourhood(seed=0, traits=2):
    """Records with three neighbours, who may be absent, repeated or of weight zero; and their pedigree."""
    rng = np.random.default_rng(seed)
    table = random_pedigree(rng, ANIMALS)
    frame = pd.DataFrame({"animal": rng.choice(table["id"], ROWS), "site": rng.choice(["x", "y"], ROWS)})
    frame["age"] = rng.uniform(1, 2, ROWS)
    for number in "123":
        is_absent = rng.random(ROWS) < 0.2
        frame[f"n{number}"] = pd.Series(rng.choice(table["id"], ROWS)).mask(is_absent)
        frame[f"w{number}"] = pd.Series(rng.choice([0, 0.3, 1, 1.7], ROWS)).mask(is_absent)
    for trait in range(traits):
        frame[f"y{trait}"] = pd.Series(rng.normal(size=ROWS)).mask(rng.random(ROWS) < 0.2 * trait)
    return frame, table


def summed(frame, levels, **weights):
    """The incidence of a sum. A weight is a number or the name of a column."""
    return sum(
        reference.indicator(frame[column], levels) * np.nan_to_num(frame.get(weight, [weight]))[:, None]
        for column, weight in weights.items()
    )


def dense_model(frame, effects, k, traits=2):
    y = frame[[f"y{trait}" for trait in range(traits)]].to_numpy()
    x = reference.columns_of(frame, ["site"])
    return reference.DenseModel(y, [x] * traits, [reference.DenseTerm("g", effects, k, list(range(traits)))])


def model_and_dense(shape, seed=0, traits=2):
    frame, table = neighbourhood(seed, traits)
    k = reference.tabular(table)
    relationship = Pedigree(table)
    column = "w1 * n1 + w2 * n2 + w3 * n3"
    slopes = None
    effects = [summed(frame, k.index, n1="w1", n2="w2", n3="w3")]
    if shape == "independent":
        relationship = None
        k = pd.DataFrame(np.eye(ANIMALS), k.index, k.index)
    elif shape == "constants":
        column = "n1 + 0.5 * n2 - n3 / 4"
        effects = [summed(frame, k.index, n1=1, n2=0.5, n3=-0.25)]
    elif shape == "singular":
        counts = np.random.default_rng(seed).normal(size=(ANIMALS, 30))
        k = pd.DataFrame(counts @ counts.T / 30, k.index, k.index)
        relationship = mivque.Relationship(k)
    elif shape == "markers":
        counts = pd.DataFrame(np.random.default_rng(seed).integers(3, size=(ANIMALS, 80)), k.index)
        relationship = mivque.genomic_relationship(counts)
        centred = counts - counts.mean()
        k = centred @ centred.T / (counts.mean() * (1 - counts.mean() / 2)).sum()
    elif shape == "social":
        column = ["animal", column]
        effects.insert(0, summed(frame, k.index, animal=1))
    elif shape == "slopes":
        slopes = "age"
        effects.append(effects[0] * frame[["age"]].to_numpy())
    elif shape.endswith("sites"):
        column = "n1:site + n2:site"
        if shape == "independent sites":
            relationship = None
            k = pd.DataFrame(np.eye(ANIMALS), k.index, k.index)
        sites = reference.indicator(frame["site"], ["x", "y"])
        effects = [(summed(frame, k.index, n1=1, n2=1)[:, :, None] * sites[:, None]).reshape(ROWS, -1)]
        cells = [f"{animal}:{site}" for animal in k.index for site in "xy"]
        k = pd.DataFrame(np.kron(k, np.eye(2)), cells, cells)
    formula = " + ".join(f"y{trait}" for trait in range(traits)) + " ~ site"
    model = Model(formula, frame, [Random(column, relationship, name="g", slopes=slopes)])
    rng = np.random.default_rng(seed)
    values = {"g": random_covariance(rng, traits * len(effects)), "residual": random_covariance(rng, traits)}
    return model, dense_model(frame, effects, k, traits), values


SHAPES = [
    "social",
    "independent",
    *slow("weights", "constants", "singular", "markers", "slopes", "related sites", "independent sites"),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_estimates_and_predictions_are_those_of_the_definition(shape):
    model, dense, values = model_and_dense(shape)
    assert_close(model.fit(values).components["estimate"], dense.equate(dense.forms(values))[2], 1e-8)
    evaluation = model.blup(values)
    levels = evaluation.random["g"].index
    predictions, errors, _ = (table.loc[levels] for table in dense.blup("g", values))
    assert_close(evaluation.random["g"], predictions)
    assert_close(evaluation.pev("g"), errors)


@pytest.mark.slow
def test_the_iterative_route_and_reml():
    model, dense, values = model_and_dense("social", traits=1)
    iterated = model.blup(values, solver="iterative").random["g"]
    assert_close(iterated, dense.blup("g", values)[0].loc[iterated.index], 1e-5)
    fit = model.fit(method="reml")
    best = dense.log_likelihood(fit.covariances)
    for seed in range(5):
        step = {"g": random_covariance(np.random.default_rng(seed), 2), "residual": np.zeros((1, 1))}
        assert best > dense.log_likelihood({name: fit.covariances[name] + 0.01 * step[name] for name in step})


@pytest.mark.slow
@pytest.mark.parametrize("method", WITH_PRIOR)
def test_methods_with_a_prior_are_unbiased(method):
    model, dense, values = model_and_dense("weights")
    assert_unbiased(model.fit(method=method), dense, values)


@pytest.mark.parametrize("method", [THOMPSON, *slow(*CLASSICAL)])
def test_methods_for_classifications_name_one_that_applies(method):
    with pytest.raises(InputError, match=r'several columns.*Use method="mivque"'):
        model_and_dense("independent")[0].fit(method=method)


@pytest.mark.parametrize("shape", ["social", *slow("weights", "independent")])
def test_the_phenotypic_variance_is_the_mean_variance_of_a_record(shape):
    """But for the inbreeding, which a heritability leaves out."""
    model, dense, values = model_and_dense(shape, traits=1)
    fit = model.fit(values)
    (term,) = dense.terms
    used = np.concatenate([np.nonzero(z)[1] for z in term.effects])
    k = term.k.to_numpy() / np.diag(term.k)[used].mean()
    g = fit.covariances["g"].to_numpy()
    parts = g * [[np.diag(left @ k @ right.T).mean() for right in term.effects] for left in term.effects]
    if shape == "social":
        parts[0, 0] = g[0, 0]  # of an animal that is not inbred
    expected = parts[0, 0] / (parts.sum() + fit.covariances["residual"].iloc[0, 0])
    assert fit.heritability("g")["estimate"].item() == pytest.approx(expected)


def pens_of_four(animals):
    population = mivque.simulate(animals, 1)
    records = population.records.merge(population.pedigree, on="animal")
    records = records.sort_values("sire", kind="stable")  # the default order of ties depends on the processor
    records = records.head(len(records) // 4 * 4).reset_index(drop=True)
    members = records["animal"].to_numpy().reshape(-1, 4)
    for number in (1, 2, 3):
        records[f"mate{number}"] = np.roll(members, number, axis=1).ravel()
    records["pen"] = records.index // 4
    return records, Random(["animal", "mate1 + mate2 + mate3"], Pedigree(population.pedigree), name="genetic")


@pytest.mark.slow
def test_relationships_within_records_are_estimated_closely_in_large_data(monkeypatch):
    records, genetic = pens_of_four(2400)

    def overlap_of(frame):
        return built(Model("t1 ~ 1", frame, [genetic])).design.terms[0].overlap

    exact = overlap_of(records)
    monkeypatch.setattr(overlap, "EXACT_NUMBERS", 1e6)  # a twentieth of what any model gets; the error's SD is 1.1%
    assert_close(overlap_of(records), exact, 0.03)
    assert_close(overlap_of(records.sample(frac=1, random_state=1)), overlap_of(records))


def cautions_of(*arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Model(*arguments)
    return [str(warning.message) for warning in caught]


def test_cautions_of_social_models():
    records, genetic = pens_of_four(400)
    assert any("has no effect of those" in caution for caution in cautions_of("t1 ~ sex", records, [genetic]))
    assert not cautions_of("t1 ~ sex", records, [genetic, Random("pen")])
    assert not cautions_of("t1 ~ C(pen)", records, [genetic])
    (caution,) = cautions_of("t1 ~ C(pen)", records.assign(mate3=records["animal"]), [genetic])
    assert "is also among 'mate1 + mate2 + mate3'" in caution


@pytest.mark.parametrize("absent", [0, *slow(np.nan, "", "*")])
def test_an_absent_mate_adds_nothing_and_needs_no_caution(absent):
    records, genetic = pens_of_four(400)
    values = {"genetic": [[1, 0.1], [0.1, 0.2]], "pen": 0.1, "residual": 1}
    mates = records["mate3"].astype(object).mask(records["pen"] % 2 == 0, absent)
    model = Model("t1 ~ sex", records.assign(mate3=mates), [genetic, Random("pen")])
    assert not cautions_of("t1 ~ sex", records.assign(mate3=mates), [genetic, Random("pen")])
    assert "a record has 2 to 3 of them" in str(model)
    weighted = Random(["animal", "mate1 + mate2 + odd * mate3"], genetic.relationship, name="genetic")
    same = Model("t1 ~ sex", records.assign(odd=records["pen"] % 2), [weighted, Random("pen")])
    assert_close(model.blup(values).random["genetic"], same.blup(values).random["genetic"])


def test_a_missing_weight_drops_its_row_with_a_warning():
    frame, _ = neighbourhood(traits=1)
    frame.loc[frame["n1"].first_valid_index(), "w1"] = np.nan
    with pytest.warns(MivqueWarning, match="'w1' is missing on 1 row"):
        Model("y0 ~ 1", frame, [Random("w1 * n1 + w2 * n2")])


def test_an_unknown_parent_is_warned_of_unless_its_weight_is_zero():
    frame, _ = neighbourhood(traits=1)
    frame = frame.assign(dam=frame["n1"], has_dam=frame["n1"].notna().astype(int))
    with pytest.warns(MivqueWarning, match="'dam' is unknown on .* no effect"):
        Model("y0 ~ 1", frame, [Random("animal + dam")])
    assert not cautions_of("y0 ~ 1", frame, [Random("has_dam * dam")])


def test_levels_that_count_from_zero_do_so_in_every_column():
    frame = pd.DataFrame([(a, b) for a in range(6) for b in range(a, 6)], columns=["a", "b"])
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    from_zero = Model("y ~ 1", frame, [Random("a + b")]).fit()
    from_one = Model("y ~ 1", frame.assign(a=frame["a"] + 1, b=frame["b"] + 1), [Random("a + b")]).fit()
    assert_close(from_zero.components["estimate"], from_one.components["estimate"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a+b", [("a", 1, ()), ("b", 1, ())]),
        ("a * 2 + b/4", [("a", 2, ()), ("b", 0.25, ())]),
        ("1e+1 * a + -0.5 * w * b", [("a", 10, ()), ("b", -0.5, ("w",))]),
        ("w * (a - 2 * b) / 2", [("a", 0.5, ("w",)), ("b", -1, ("w",))]),
        ("sire-id + `a + b` + mate 2", [("sire-id", 1, ()), ("a + b", 1, ()), ("mate 2", 1, ())]),
        ("P1 + P2", [("P1 + P2", 1, ())]),
        ("p1 + p2:site", [("p1 + p2:site", 1, ())]),
    ],
)
def test_the_text_of_a_sum(text, expected):
    members = members_of(text, ["p1 + p2", "site"])
    assert [(member.column, member.constant, member.weight_columns) for member in members] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n1 +", "ends too soon"),
        ("n1 + 2", "a number with no column"),
        ("n1 / w1", "only a number can divide"),
        ("0 * n1 + n2", "must not be zero"),
        ("(n1 + n2", "parentheses"),
        ("(n1 + n2):site", "':site' is out of place"),
        ("n1 - n1", "cancel on every record"),
        ("n1 + n4", "Unknown column 'n4'"),
        ("n1 * w1 + n2 * w2", "Write the weight first, as in 'w1 \\* n1'"),
        ("n1 * site", "the weight comes first"),
    ],
)
def test_a_sum_that_cannot_be_read(text, message):
    with pytest.raises(InputError, match=message):
        Model("y0 ~ 1", neighbourhood()[0], [Random(text)])


def test_maize_diallel(load):
    records, _ = load("maize_diallel")
    fit = Model("yield ~ 1", records, [Random("p1 + p2")]).fit(method="reml")
    assert [f"{value:.4g}" for value in fit.components["estimate"]] == ["3.865", "15.93"]
    np.testing.assert_allclose(fit.components["se"], [3.774, 5.817], atol=5e-4)
    assert not fit.cautions


def test_mrode_social(load):
    records, pedigree = load("mrode_social")
    terms = [Random(["animal", "mate1 + mate2"], pedigree, name="genetic"), Random("pen"), Random("litter")]
    values = {"genetic": [[25.7, 2.25], [2.25, 3.6]], "pen": 12.12, "litter": 12.5, "residual": 48.48}
    evaluation = Model("growth ~ 0 + C(sex)", records, terms).blup(values)
    direct = "0.296 -0.483 0.188 0.296 -0.483 0.188 0.125 0.522 -0.874 0.536 -0.488 0.399 -0.572 0.153 0.199"
    social = "-0.044 0.028 0.017 -0.044 0.028 0.017 -0.076 -0.099 0.009 -0.003 0.083 0.060 0.019 0.005 0.002"
    genetic = evaluation.random["genetic"].loc[[str(animal) for animal in range(1, 16)]]
    np.testing.assert_allclose(genetic.T, np.array([direct.split(), social.split()], float), atol=5e-4)
    np.testing.assert_allclose(evaluation.fixed["estimate"], [6.004, 8.243], atol=5e-4)
    np.testing.assert_allclose(evaluation.random["litter"]["growth"], [0.333, -0.515, 0.183], atol=5e-4)
    np.testing.assert_allclose(evaluation.random["pen"]["growth"], [-0.269, 0.359, -0.090], atol=5e-4)


@pytest.fixture
def competition(load, published):
    records, pedigree = load("douglas_fir")
    neighbours = pd.read_csv(published / "douglas_competition" / "neighbours.csv")
    neighbours["place"] = neighbours.groupby("tree").cumcount()
    wide = neighbours.pivot(index="tree", columns="place")
    wide.columns = [f"{name}{place}" for name, place in wide.columns]
    records = records.astype({"self": int}).join(wide, on="self")
    around = " + ".join(f"weight{place} * neighbour{place}" for place in range(8))
    return Model("H04 + C13 ~ 0 + orig", records, [Random(["self", around], pedigree, name="genetic")])


FIR_VALUES = {
    "genetic": [
        [2597, 3995, 903.4, -1023],
        [3995, 8847, 1306, -1019],
        [903.4, 1306, 961.8, 443.3],
        [-1023, -1019, 443.3, 1922],
    ],
    "residual": [[6274, 9041], [9041, 14790]],
}


def test_douglas_fir_competition(competition):
    fixed = competition.blup(FIR_VALUES).fixed.set_index(["trait", "effect"])
    origins = ["orig[pA]", "orig[pB]", "orig[pC]"]
    np.testing.assert_allclose(fixed.loc["H04"].loc[origins, "estimate"], [323.8651, 337.8612, 328.4641], atol=0.012)
    np.testing.assert_allclose(fixed.loc["H04"].loc[origins, "se"], [9.8873, 12.9687, 14.9029], atol=0.002)
    np.testing.assert_allclose(fixed.loc["C13"].loc[origins, "estimate"], [451.7572, 479.2519, 436.6357], atol=0.012)


@pytest.mark.slow
def test_douglas_fir_competition_by_reml(competition):
    fit = competition.fit(method="reml")
    assert fit.converged
    assert 0 <= fit.log_likelihood + 13982.0842 < 1  # that of the published variances, where EM stopped
