"""Published results of ASReml, BLUPF90, DFREML, SAS and Mrode's textbook. docs/validation.md has the sources."""

import numpy as np
import pandas as pd
import pytest

import mivque
from mivque import Model, Random


def assert_agrees(fit, estimates, errors=None, log_likelihood=None):
    """Estimates to 0.01 standard errors, and standard errors to 0.1%."""
    table = fit.components
    assert fit.converged
    np.testing.assert_array_less(
        np.abs(table["estimate"] - estimates), 0.01 * (table["se"] if errors is None else np.array(errors))
    )
    if errors is not None:
        np.testing.assert_allclose(table["se"], errors, rtol=1e-3)
    if log_likelihood is not None:
        assert_printed(fit.log_likelihood, log_likelihood)


def assert_printed(values, text):
    """Equal to the digits that were printed."""
    numbers = text.split()
    last_places = [10.0 ** -len(number.partition(".")[2]) for number in numbers]
    np.testing.assert_array_less(np.abs(np.ravel(values) - np.array(numbers, float)), 0.501 * np.array(last_places))


def gryphon_model(load, formula, terms):
    records, pedigree = load("gryphon", "records_repeated.csv" if "laydate" in formula else "records.csv")
    special = {"animal": Random("animal", pedigree), "pe": Random("animal", name="pe")}
    return Model(formula, records, [special.get(name) or Random(name) for name in terms.split()])


GRYPHON = [
    ("bwt ~ 1", "animal", [3.395398, 3.828602], [0.6349915, 0.5185919], "-1247.183"),
    ("bwt ~ C(sex)", "animal", [3.060441, 2.938412], [0.5243571, 0.4161473], "-1165.093"),
    ("bwt ~ C(sex)", "animal byear", [2.7068665, 0.8862604, 2.3092415],
     [0.4422140, 0.2695918, 0.3451025], "-1113.77191"),
    ("bwt ~ C(sex)", "animal byear mother", [2.2985320, 0.8820313, 1.1184698, 1.6290034],
     [0.4962496, 0.2632455, 0.2386239, 0.3714154], "-1094.81458"),
    ("bwt + tarsus ~ 1", "animal", [3.368405, 2.459827, 12.345849, 3.849910, 3.313269, 17.646386],
     [0.6348356, 1.0732809, 3.0744787, 0.5200095, 0.9129222, 2.6670308], "-2679.741"),
    ("bwt + tarsus ~ C(sex)", "animal byear mother",
     [1.9893546, 3.3170404, 10.2294887, 0.9746385, 0.1624076, 3.7383721,
      1.1445184, -1.5567306, 4.8206132, 1.8443110, 4.0142841, 12.4845955],
     [0.4410246, 0.9032323, 2.8077066, 0.2825727, 0.4185079, 1.2065992,
      0.2302182, 0.4051848, 1.3201300, 0.3443178, 0.7412540, 2.2893363], "-2380.246"),
    ("laydate ~ 1", "pe", [11.08634, 21.29643], [1.1794319, 0.8896196], "-3497.54"),
    ("laydate ~ C(age)", "pe", [12.28982, 16.37989], [1.156115, 0.686619], "-3346.652"),
    ("laydate ~ C(age)", "animal", [13.91784, 16.84008], [1.443968, 0.707365], "-3351.560"),
    ("laydate ~ C(age)", "animal pe", [4.876101, 7.400983, 16.380188], [1.8087709, 1.7280113, 0.6866189], "-3340.679"),
]  # fmt: skip


@pytest.mark.parametrize(("formula", "terms", "estimates", "errors", "log_likelihood"), GRYPHON)
def test_gryphon_reml(load, formula, terms, estimates, errors, log_likelihood):
    assert_agrees(gryphon_model(load, formula, terms).fit(method="reml"), estimates, errors, log_likelihood)


def test_gryphon_with_a_variance_at_zero(load):
    with pytest.warns(mivque.MivqueWarning, match="'byear' is zero"):
        fit = gryphon_model(load, "laydate ~ C(age)", "animal pe year byear").fit(method="reml")
    table = fit.components.set_index("term")
    assert table.loc["byear", "estimate"] == 0
    assert np.isnan(table.loc["byear", "se"])
    rest, errors = table.drop("byear"), np.array([1.6682351, 1.5495778, 1.9344619, 0.3324411])
    np.testing.assert_array_less(np.abs(rest["estimate"] - [4.815136, 8.433325, 7.938576, 7.795560]), 0.01 * errors)
    np.testing.assert_allclose(rest["se"], errors, rtol=1e-3)
    assert_printed(fit.log_likelihood, "-2955.095")


def test_gryphon_ratios_and_fixed_effects(load):
    fit = gryphon_model(load, "bwt + tarsus ~ 1", "animal").fit(method="reml")
    np.testing.assert_allclose(fit.heritability(), [[0.4666469, 0.07671563], [0.4116348, 0.09305947]], rtol=1e-3)
    for name, expected in (("animal", [0.381445, 0.1299765]), ("residual", [0.4019791, 0.08607119])):
        np.testing.assert_allclose(fit.correlations(name)[["estimate", "se"]].iloc[0], expected, rtol=1e-3)
    fixed = gryphon_model(load, "bwt ~ C(sex)", "animal").fit(method="reml").blup().fixed
    np.testing.assert_allclose(fixed[["estimate", "se"]], [[6.058669, 0.1718244], [2.206996, 0.1619974]], rtol=1e-4)


def matrices(names, values):
    return {name: [[a, b], [b, c]] for name, (a, b, c) in zip(names.split(), np.reshape(values, (-1, 3)), strict=True)}


@pytest.mark.parametrize(("formula", "terms", "estimates", "errors"), [case[:4] for case in GRYPHON[4:6]])
def test_one_round_of_mivque_returns_the_gryphon_reml_estimates(load, formula, terms, estimates, errors):
    fit = gryphon_model(load, formula, terms).fit(matrices(f"{terms} residual", estimates))
    np.testing.assert_array_less(np.abs(fit.components["estimate"] - estimates), 0.01 * np.array(errors))


FIR = [918.08, 1872.4, 5827.6, 8373.7, 10922.0, 18439.0]
FIR_ERRORS = [438.6, 824.0, 1829.6, 461.7, 755.3, 1484.2]


def fir_model(load, *more):
    records, pedigree = load("douglas_fir")
    return Model("H04 + C13 ~ 0 + orig", records, [Random("self", pedigree), *more])


def test_one_round_of_mivque_returns_the_douglas_fir_reml_estimates(load):
    fit = fir_model(load).fit(matrices("self residual", FIR))
    np.testing.assert_array_less(np.abs(fit.components["estimate"] - FIR), 0.01 * np.array(FIR_ERRORS))


def test_douglas_fir_reml_and_breeding_values(load):
    fit = fir_model(load).fit(method="reml")
    assert_agrees(fit, FIR, FIR_ERRORS)
    evaluation = fit.blup()
    # The source labels its first six parents by breedR's own codes, 19 to 29.
    published = {
        "1": [-6.016271, 40.093547], "2": [-12.925035, -108.673107], "3": [-10.164449, 23.276658],
        "4": [33.507715, 80.855347], "5": [6.768289, -5.018311], "7": [22.201575, 32.078520],
    }  # fmt: skip
    # They belong to variances that were printed to five digits, and that rounding alone moves them by 2e-3.
    np.testing.assert_allclose(evaluation.random["self"].loc[list(published)], list(published.values()), atol=1e-4)
    fixed = evaluation.fixed.set_index(["effect", "trait"])
    np.testing.assert_allclose(fixed.loc["orig[pA]"], [[352.0025, 6.238914], [460.0097, 13.64437]], atol=1e-4)
    np.testing.assert_allclose(fixed.loc["orig[pK]"], [[335.4828, 19.640911], [441.9861, 43.05671]], atol=1e-4)


def test_douglas_fir_with_blocks_converges_where_airemlf90_diverged(load):
    model = fir_model(load, Random("block"))
    fit = model.fit(method="reml")
    assert fit.converged
    assert fit.log_likelihood > fir_model(load).fit(method="reml").log_likelihood
    assert (np.diff(fit.history["log_likelihood"]) > 0).all()
    other = model.fit({name: np.eye(2) for name in fit.covariances}, method="reml")
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


HOLSTEIN = [
    ("milk", "id herd", [5.5564268, 4.1330424, 9.6525964], [0.4325679, 0.9724822, 0.3003430], "-6157.4317"),
    ("milk", "id pe herd", [1.0762372, 4.1525617, 4.1488255, 9.5465634],
     [0.7657625, 0.7982303, 0.9724012, 0.2970699], "-6150.5741"),
    ("prot", "id herd", [0.0034557205, 0.0035111683, 0.0071480025],
     [0.0002924792, 0.0008033241, 0.0002217513], "6119.091"),
    ("prot", "id pe herd", [0.00035688604, 0.0029002274, 0.0035403082, 0.0070521332],
     [0.0004020246, 0.0004576418, 0.0008044038, 0.0002186164], "6128.5977"),
    ("milk prot", "id pe herd",
     [1.3318825239, 0.0232882929, 0.0005261538, 3.9776527278, 0.0904467288, 0.0027765487,
      3.1609736647, 0.0026828747, 9.5489198209, 0.2456058677, 0.0070629781],
     [0.8092917031, 0.0180515949, 0.0004445507, 0.8251872612, 0.0190100805, 0.0004847037,
      0.7268357852, 0.0005945323, 0.2967032828, 0.0078406333, 0.0002188555], "3348.4898"),
]  # fmt: skip


@pytest.mark.parametrize(("traits", "terms", "estimates", "errors", "log_likelihood"), HOLSTEIN)
def test_holstein_milk(load, traits, terms, estimates, errors, log_likelihood):
    records, pedigree = load("holstein_milk")
    known = {
        "id": Random("id", pedigree),
        "pe": Random("id", name="pe"),
        "herd": Random("herd", structure="diagonal"),
    }
    formula = " + ".join(f"I({trait} / 1000)" for trait in traits.split()) + " ~ C(lact) + log(dim)"
    fit = Model(formula, records, [known[name] for name in terms.split()]).fit(method="reml")
    assert_agrees(fit, estimates, errors, log_likelihood)


def harvey_model(load, more=""):
    records, pedigree = load("harvey_steers")
    return Model(f"Adg ~ C(Line) + C(Agedam) + Age + Weight{more}", records, [Random("Id", pedigree)])


def test_harvey_steers_reml(load):
    fit = harvey_model(load).fit(method="reml")
    assert_printed(fit.components["estimate"], "0.0507159 0.0178145")
    assert_printed(fit.heritability()["estimate"], "0.740050")
    assert_printed(fit.blup().fixed["estimate"].iloc[-2:], "-0.00855627 0.00244767")


def test_harvey_steers_mivque0(load):
    assert_printed(harvey_model(load).fit(method="mivque0").components["estimate"], "0.05195215 0.01674900")
    crossed = harvey_model(load, " + C(Line):C(Agedam)")
    assert_printed(crossed.fit(method="mivque0").components["estimate"], "0.06472 0.00293")


SECTION_12 = {
    "mivque": ("0.68154 -0.11139", "0.60183 0.06396", "0.82246 0.47406 0.23851 0.11852 0.27803 0.03587"),
    "diagonal": ("0.66370 -0.07977", "1.06794 0.20426", "1.5570 1.5570 0.4024 0.3510 0.7910 0.0871"),
    "block-diagonal": ("0.70810 -0.13469", "0.8909 0.0932", "1.22797 0.79344 0.32515 0.18995 0.45675 0.05120"),
    "block-triangular": ("0.64838 -0.07297", "0.80728 0.20426", "1.12858 0.60987 0.30426 0.35104 0.79104 0.08714"),
}


@pytest.mark.parametrize("method", SECTION_12)
def test_hendersons_section_12(load, method):
    model = Model("y ~ C(treatment)", load("henderson_treatments")[0], [Random("treatment:sire"), Random("sire")])
    fit = model.fit({"treatment:sire": 0.2, "sire": 0.1, "residual": 1}, method=method, residual_from="ols")
    estimates, quadratics, expectations = SECTION_12[method]
    assert_printed(fit.components["estimate"], estimates + " 0.3945")
    # The book's quadratics are u'u, where these are u'u over the square of the prior variance.
    squares = np.array([0.2, 0.1]) ** 2
    assert_printed(fit.quadratics[:2] * squares, quadratics)
    assert_printed(fit.expectations[:2] * squares[:, None], expectations)
    freedom = 39 - 10
    assert fit.sampling_covariance({"treatment:sire": 1, "sire": 1, "residual": 3})[2, 2] == pytest.approx(18 / freedom)


def sas_model(load):
    return Model("y ~ C(a)", load("sas_varcomp")[0], [Random("b"), Random("a:b")])


def test_sas_varcomp_mivque0(load):
    assert_printed(sas_model(load).fit(method="mivque0").components["estimate"], "1466.1 -35.49170 105.73660")


def test_sas_varcomp_reml(load):
    model = sas_model(load)
    fit = model.fit(method="reml")
    assert_agrees(fit, [1464.36727, 26.9588525177, 78.8423898761])
    # SAS prints the inverse of the observed information, which is twice the average less the expected.
    average, expected = np.linalg.inv(fit.sampling_covariance()), fit.expectations / 2
    observed = np.linalg.inv(2 * average - expected)[np.triu_indices(3)]
    np.testing.assert_allclose(observed, [4401703.8, 1.29359, -273.39651, 3559.1, -502.85157, 1249.7], rtol=1e-3)


def test_sas_rubber_cure_at_a_boundary(load):
    records = load("sas_varcomp", "records_cure.csv")[0]
    fit = Model("cure ~ C(temp)", records, [Random("lab"), Random("temp:lab"), Random("batch:lab:temp")]).fit(
        method="reml"
    )
    assert_printed(fit.components["estimate"], "0.31760 0.00000 2.07387 0.60262")
    assert fit.boundary == ["the variance of 'temp:lab' is zero for 'cure'"]


def test_blupf90_one_trait_with_weights(load):
    records, pedigree = load("blupf90_simdata", inbreeding=False)
    model = Model("y1 ~ C(farm) + C(sex) + C(year)", records, [Random("id", pedigree)], weights="weight")
    fit = model.fit(method="reml")
    assert_agrees(fit, [38.538, 62.691], [3.6703, 2.5593])
    assert_printed(fit.components["estimate"], "38.538 62.691")
    assert_printed(-2 * fit.log_likelihood + 8220, "33423.451")


def symmetric(lower):
    matrix = np.zeros((4, 4))
    matrix[np.tril_indices(4)] = lower
    return matrix + np.tril(matrix, -1).T


FOUR_TRAITS = {
    "id": symmetric([41.967, 22.512, 17.489, 24.058, 19.738, 28.775, 26.907, 24.257, 34.741, 56.668]),
    "pe": symmetric([15.546, 15.237, 40.937, 10.490, 19.562, 27.782, 1.4105, 6.4840, 4.5379, 2.4410]),
    "residual": symmetric([45.124, 22.357, 44.210, 18.626, 22.690, 46.101, 13.762, 18.016, 22.795, 45.274]),
}


@pytest.fixture(scope="module")
def four_traits(load):
    records, pedigree = load("blupf90_simdata", "records_repeated.csv", inbreeding=False)
    return Model(
        "y1 + y2 + y3 + y4 ~ C(farm) + C(sex) + C(year)",
        records,
        [Random("id", pedigree), Random("id", name="pe")],
    )


@pytest.mark.slow
def test_blupf90_four_traits(four_traits):
    fit = four_traits.fit(method="reml")
    start = np.full((4, 4), 80) + 20 * np.eye(4)
    from_file = four_traits.fit(dict.fromkeys(FOUR_TRAITS, start), method="reml")
    assert fit.converged and from_file.converged
    assert from_file.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    at_published = four_traits.fit(FOUR_TRAITS, method="reml", max_iterations=1).history["log_likelihood"][0]
    assert fit.log_likelihood >= at_published
    assert_agrees(fit, np.concatenate([matrix[np.triu_indices(4)] for matrix in FOUR_TRAITS.values()]))


def test_blupf90_four_trait_breeding_values(four_traits):
    evaluation, animals = four_traits.blup(FOUR_TRAITS), ["1", "2"]
    published = [
        [-3.43278933, 1.63205564, 1.86332893, 5.42050028],
        [1.35147071, 1.75742269, 6.60794020, 5.09637833],
    ]
    # The published values come from an iterative solver, and are held to the same 0.01 SE as the components.
    gaps = np.abs(evaluation.random["id"].loc[animals] - np.array(published))
    np.testing.assert_array_less(gaps, 0.01 * np.sqrt(evaluation.pev("id").loc[animals]))


def mrode(load, example, formula, values, *more, columns="id", single=False, **options):
    records, pedigree = load(f"mrode/{example}", **options)
    if single:  # BLUPF90 holds its records in single precision
        records["wwg"] = records["wwg"].astype(np.float32)
    evaluation = Model(formula, records, [Random(columns, pedigree, name="a"), *more]).blup(values)
    return evaluation, evaluation.random["a"].sort_index(key=lambda ids: ids.astype(int))


def blupf90_solutions(published, example, column="solution"):
    table = pd.read_csv(published / "mrode" / example / "blupf90_solutions.csv")
    return [
        table[table["effect"] == effect].pivot(index="level", columns="trait", values=column).to_numpy()
        for effect in (1, 2)
    ]


def test_mrode_3_1_with_standard_errors(load, published):
    evaluation, values = mrode(load, "ex3_1", "wwg ~ 0 + sex", {"a": 20, "residual": 40}, single=True)
    for column, fixed, random in (
        ("solution", "estimate", values),
        ("se", "se", evaluation.pev("a").loc[values.index] ** 0.5),
    ):
        expected = blupf90_solutions(published, "ex3_1", column)
        single = np.finfo(np.float32).eps * (column == "se")  # of the variances too
        np.testing.assert_allclose(evaluation.fixed[fixed][::-1], expected[0].ravel(), rtol=single, atol=5e-9)
        np.testing.assert_allclose(random, expected[1], rtol=single, atol=5e-9)


def test_mrode_3_4_unknown_parent_groups(load, published):
    evaluation, values = mrode(
        load, "ex3_4", "wwg ~ 0 + sex", {"a": 20, "residual": 40}, single=True, groups=["G1", "G2"]
    )
    fixed, random = blupf90_solutions(published, "ex3_4")
    np.testing.assert_allclose(values, random[:8], rtol=0, atol=5e-9)
    table = evaluation.fixed.set_index("effect")["estimate"]
    np.testing.assert_allclose(
        table[["sex[M]", "sex[F]", "a[group G2]"]], [*fixed.ravel(), random[9, 0]], rtol=0, atol=5e-9
    )


def test_mrode_4_1_repeatability(load):
    evaluation, values = mrode(
        load,
        "ex4_1",
        "fat ~ 0 + C(parity) + C(hys)",
        {"a": 20, "pe": 12, "residual": 28},
        Random("id", name="pe"),
    )
    assert_printed(values, "10.148 -3.084 -7.063 13.581 -18.207 -18.387 9.328 24.194")
    # The book has -17.229 for the third, from rounding -17.228497 twice.
    assert_printed(evaluation.random["pe"], "8.417 -7.146 -17.2285 -1.390 17.347")
    contrasts = [
        {"C(hys)[T.2]": 1},
        {"C(hys)[T.4]": 1, "C(hys)[T.3]": -1},
        {"C(parity)[1]": 1},
        {"C(parity)[2]": 1, "C(hys)[T.3]": 1},
    ]
    assert_printed(evaluation.estimate(contrasts)["estimate"], "44.065 0.013 175.472 241.893")


GAINS = {"a": [[20, 18], [18, 40]], "residual": [[40, 11], [11, 30]]}


def test_mrode_5_1_two_traits(load):
    evaluation, values = mrode(load, "ex5_1", "wwg + pwg ~ 0 + sex", GAINS)
    assert_printed(evaluation.fixed["estimate"], "3.397 4.361 5.880 6.800")
    assert_printed(values["wwg"], "0.151 -0.015 -0.078 -0.010 -0.270 0.276 -0.316 0.244")
    assert_printed(values["pwg"], "0.280 -0.008 -0.170 -0.013 -0.478 0.517 -0.479 0.392")
    pev = [
        [18.606, 19.596, 17.893, 16.506, 16.541, 17.152, 17.115, 16.285],
        [35.904, 38.768, 33.799, 29.727, 29.865, 31.504, 31.364, 29.160],
    ]
    np.testing.assert_allclose(evaluation.pev("a").loc[values.index].T, pev, atol=0.003)  # the source's own precision


def test_mrode_5_2_missing_records(load):
    evaluation, values = mrode(load, "ex5_2", "wwg + pwg ~ 0 + sex", GAINS)
    assert_printed(evaluation.fixed["estimate"], "3.657 4.367 6.007 6.834")
    assert_printed(values["wwg"], "0.130 -0.084 -0.098 0.007 -0.343 0.192 -0.308 0.201 -0.018")
    assert_printed(values["pwg"], "0.266 -0.075 -0.194 0.016 -0.555 0.440 -0.483 0.349 -0.119")


def test_mrode_5_3_different_fixed_effects(load):
    covariances = {"a": [[35, 28], [28, 30]], "residual": [[65, 27], [27, 70]]}
    evaluation, values = mrode(load, "ex5_3", ["fat1 ~ 0 + C(hys1)", "fat2 ~ 0 + C(hys2)"], covariances)
    # The book has 240.6 for the last, from rounding 240.5497 twice.
    assert_printed(evaluation.fixed["estimate"], "175.7 219.6 243.2 240.55")
    assert_printed(values["fat1"], "8.969 -2.999 -5.970 11.754 -16.253 -17.314 8.690 22.702")
    assert_printed(values["fat2"], "8.840 -2.777 -6.063 11.658 -15.824 -15.719 8.138 20.931")


def test_mrode_5_4_traits_never_recorded_together(load, published):
    evaluation, values = mrode(
        load, "ex5_4", "yw + fat ~ 0 + C(hys)", {"a": [[43, 18], [18, 30]], "residual": np.diag([77, 70])}
    )
    fixed, random = blupf90_solutions(published, "ex5_4")
    # BLUPF90 solved these by iteration, and its own solutions are good to about 3e-7.
    np.testing.assert_allclose(values, random, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        evaluation.fixed["estimate"], np.where(fixed == 0, np.nan, fixed).T.ravel(), rtol=0, atol=1e-6
    )


def test_mrode_7_1_maternal_effects(load):
    covariances = {"a": [[150, -40], [-40, 90]], "dam": 40, "residual": 350}
    evaluation, values = mrode(
        load, "ex7_1", "bw ~ 0 + C(pen) + C(herd)", covariances, Random("dam"), columns=["id", "dam"]
    )
    assert_printed(evaluation.fixed["estimate"], "34.540 27.691 3.386 1.434")
    assert_printed(
        values["bw:id"],
        "0.564 -1.244 1.165 -0.484 0.630 -0.859 -1.156 1.917 -0.553 -1.055 0.385 0.863 -2.980 1.751",
    )
    assert_printed(
        values["bw:dam"],
        "0.262 -1.583 0.736 0.586 -0.507 0.841 1.299 -0.158 0.660 -0.153 0.916 0.442 0.093 0.362",
    )
    assert_printed(evaluation.random["dam"], "-1.701 0.415 0.825 0.461")


def test_mrode_reml(load):
    records, pedigree = load("mrode/reml")
    fit = Model("y ~ 0 + sex", records, [Random("id", pedigree)]).fit(method="reml")
    assert_agrees(fit, [0.5514, 0.4835], np.sqrt([5.3481, 2.4436]), "-2.1817")
