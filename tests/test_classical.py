"""Each classical method on unbalanced records, against its textbook sums of squares and their expectations.

A definition takes a frame and the records y, and returns the variances in the order of the model's terms.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import random_pedigree
from quadratic_forms import THOMPSON
from reference import assert_close, tabular
from scipy import linalg

from mivque import InputError, Model, Pedigree, Random

CROSSED = ["sire", "herd", "cell"]
NESTED = ["sire", "dam"]


def trial(seed, filled=False):
    """Six sires in four herds, with 0 to 6 records a cell, and with unequal numbers of dams within the sires."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(itertools.product([f"A{i}" for i in range(8, 14)], "wxyz"), columns=["sire", "herd"])
    counts = rng.integers(1, 7, len(cells))
    if not filled:
        counts[[1, 6, 7, 20]] = 0
    frame = cells.loc[cells.index.repeat(counts)].sample(frac=1, random_state=seed).reset_index(drop=True)
    frame["cell"] = frame["sire"] + frame["herd"]
    frame["dam"] = frame["sire"] + rng.choice(list("pqrs"), len(frame), p=[0.5, 0.3, 0.15, 0.05])
    frame["sex"] = rng.choice(["F", "M"], len(frame))
    frame["age"] = rng.uniform(1, 9, len(frame))
    frame["weight"] = rng.uniform(0.5, 3, len(frame))
    for trait in ("y", "z"):
        frame[trait] = 20 + 0.3 * frame["age"] + rng.standard_normal(len(frame))
        for column in ("sire", "herd", "cell", "dam"):
            frame[trait] += indicators(frame[column]) @ rng.normal(0, 1.5, frame[column].nunique())
    return frame


def indicators(classes):
    return pd.get_dummies(classes).to_numpy(float)


def projection(*columns):
    matrix = np.column_stack(columns)
    return matrix @ np.linalg.pinv(matrix, rcond=1e-10)


def sex_and_age(frame):
    return np.column_stack([indicators(frame["sex"]), frame["age"]])


def estimates(method, frame, terms, fixed="1", **options):
    fit = Model(f"y ~ {fixed}", frame, [Random(term) for term in terms], **options).fit(method=method)
    return fit.components["estimate"].to_numpy()


def equated(forms, y, structures):
    """The variances at which each y'Qy equals its expectation, the sum of tr(Q V_j) theta_j."""
    expectations = [[np.trace(form @ structure) for structure in structures] for form in forms]
    return np.linalg.solve(expectations, [y @ form @ y for form in forms])


def structures_of(frame, terms):
    """Z Z' for each term, and the identity."""
    return [indicators(frame[term]) @ indicators(frame[term]).T for term in terms] + [np.eye(len(frame))]


def method_1(frame, y, terms):
    """The uncorrected sums of squares T, with Henderson's coefficients from the counts alone."""
    frame = frame.assign(y=y, everything=0, record=range(len(frame)))

    def total(classes):
        groups = frame.groupby(classes)["y"]
        return (groups.sum() ** 2 / groups.size()).sum()

    def coefficients(classes):
        counts = [pd.crosstab(frame[classes], frame[term]).to_numpy() for term in [*terms, "record"]]
        return np.array([((table**2).sum(axis=1) / table.sum(axis=1)).sum() for table in counts])

    lines = [*terms, "record"]
    sums = [total(classes) - total("everything") for classes in lines]
    return np.linalg.solve([coefficients(classes) - coefficients("everything") for classes in lines], sums)


def method_2(frame, y, terms):
    """Method 1 on y - X b, with b from least squares with the terms as fixed. The residual is that fit's."""
    x = np.column_stack([frame["sex"] == "M", frame["age"]])
    w = np.column_stack([x, *(indicators(frame[term]) for term in terms)])
    correction = np.eye(len(y)) - x @ np.linalg.pinv(w, rcond=1e-10)[:2]
    between = [projection(indicators(frame[term])) - 1 / len(y) for term in terms]
    residual = np.eye(len(y)) - projection(w)
    residual_variance = y @ residual @ y / np.trace(residual)

    # The coefficients of the terms' variances are those of Method 1. Only the residual's changes.
    structures = structures_of(frame, terms)[:-1]
    coefficients = [[np.trace(form @ structure) for structure in structures] for form in between]
    corrected = correction @ y
    sums = [
        corrected @ form @ corrected - np.trace(correction.T @ form @ correction) * residual_variance
        for form in between
    ]
    return np.append(np.linalg.solve(coefficients, sums), residual_variance)


FITTED_BEFORE = {
    ("sire",): {"sire": []},
    ("sire", "dam"): {"sire": [], "dam": ["sire"]},
    ("sire", "herd"): {"sire": ["herd"], "herd": ["sire"]},
    ("sire", "herd", "cell"): {"sire": ["herd"], "herd": ["sire"], "cell": ["sire", "herd"]},
}


def reductions(x, z):
    """The matrices of R(term | the fixed effects and the terms fitted before it), and of the residual."""
    forms = []
    for term, others in FITTED_BEFORE[tuple(z)].items():
        before = [x, *(z[other] for other in others)]
        forms.append(projection(*before, z[term]) - projection(*before))
    return [*forms, np.eye(len(x)) - projection(x, *z.values())]


def method_3(frame, y, terms):
    z = {term: indicators(frame[term]) for term in terms}
    return equated(reductions(sex_and_age(frame), z), y, structures_of(frame, terms))


def symmetric_sums(frame, y, terms):
    """Half the mean squared difference of the pairs that share just some terms is the variance of all else."""
    first, second = np.triu_indices(len(y), 1)
    differs = pd.DataFrame({term: frame[term].to_numpy()[first] != frame[term].to_numpy()[second] for term in terms})
    means = differs.assign(half_square=(y[first] - y[second]) ** 2 / 2).groupby(terms, as_index=False).mean()
    return np.linalg.solve(means[terms].assign(residual=True).to_numpy(float), means["half_square"])


def mean_squares_of_cell_means(frame, y):
    """For sires, herds, their interaction and the residual; and the mean of 1 / n over the cells."""
    cells = frame.assign(y=y).groupby(["sire", "herd"])["y"]
    means = cells.mean().unstack().to_numpy()
    sires, herds = means.shape
    interactions = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True) + means.mean()
    return (
        herds * means.mean(axis=1).var(ddof=1),
        sires * means.mean(axis=0).var(ddof=1),
        np.sum(interactions**2) / ((sires - 1) * (herds - 1)),
        np.sum((y - cells.transform("mean")) ** 2) / (len(y) - means.size),
        np.mean(1 / cells.size()),
    )


def unweighted_means(frame, y, terms):
    assert terms == CROSSED
    sire, herd, interaction, residual, mean_reciprocal = mean_squares_of_cell_means(frame, y)
    return np.array(
        [(sire - interaction) / 4, (herd - interaction) / 6, interaction - mean_reciprocal * residual, residual]
    )


DEFINITIONS = {
    "henderson1": (method_1, "1"),
    "henderson2": (method_2, "sex + age"),
    "henderson3": (method_3, "sex + age"),
    "symmetric-sums": (symmetric_sums, "1"),
    "means": (unweighted_means, "1"),
}
HENDERSONS = ["henderson1", "henderson2", "henderson3"]


@pytest.mark.parametrize(
    ("method", "terms"),
    [
        *itertools.product(HENDERSONS, [["sire"], NESTED, ["sire", "herd"], CROSSED]),
        *itertools.product(["symmetric-sums"], [["sire"], NESTED, CROSSED]),
        ("means", CROSSED),
    ],
    ids=str,
)
def test_one_trait(method, terms):
    definition, fixed = DEFINITIONS[method]
    frame = trial(1, filled=method == "means")
    assert_close(estimates(method, frame, terms, fixed), definition(frame, frame["y"].to_numpy(), terms))


@pytest.mark.parametrize("method", DEFINITIONS)
def test_a_variance_uses_all_its_records_and_a_covariance_those_with_both_traits(method):
    definition, fixed = DEFINITIONS[method]
    frame = trial(2, filled=method == "means")
    spare = np.flatnonzero(frame["cell"].duplicated())
    frame.loc[spare[:8], "y"] = np.nan
    frame.loc[spare[8:20], "z"] = np.nan

    def variances(expression):
        rows = frame[frame.eval(expression).notna()]
        return definition(rows, rows.eval(expression).to_numpy(), CROSSED)

    fit = Model(f"y + z ~ {fixed}", frame, [Random(term) for term in CROSSED]).fit(method=method)
    covariances = (variances("y + z") - variances("y - z")) / 4
    expected = np.column_stack([variances("y"), covariances, variances("z")])
    assert_close(fit.components["estimate"], expected.ravel())


def test_method_3_with_weights_relatives_and_unknown_sires():
    frame = trial(3)
    frame.loc[:5, "sire"] = None
    pedigree = random_pedigree(np.random.default_rng(3), 14, founders=3)
    related = tabular(pedigree)
    root_weights = np.sqrt(frame[["weight"]].to_numpy())
    phantom_sires = np.eye(len(frame))[:, :6]
    known_sires = frame[["sire"]].to_numpy(object) == related.index.to_numpy(object)
    z = {
        "sire": root_weights * np.hstack([known_sires, phantom_sires]),
        "herd": root_weights * indicators(frame["herd"]),
    }
    k = linalg.block_diag(related, np.eye(6))
    structures = [z["sire"] @ k @ z["sire"].T, z["herd"] @ z["herd"].T, np.eye(len(frame))]
    forms = reductions(root_weights * sex_and_age(frame), z)
    model = Model("y ~ sex + age", frame, [Random("sire", Pedigree(pedigree)), Random("herd")], weights="weight")
    expected = equated(forms, root_weights[:, 0] * frame["y"].to_numpy(), structures)
    assert_close(model.fit(method="henderson3").components["estimate"], expected)


def test_unweighted_means_of_one_classification():
    frame = trial(4)
    sires = frame.groupby("sire")["y"]
    residual = np.sum((frame["y"] - sires.transform("mean")) ** 2) / (len(frame) - 6)
    sire = sires.mean().var() - np.mean(1 / sires.size()) * residual
    assert_close(estimates("means", frame, ["sire"]), [sire, residual])


def test_unweighted_means_with_fixed_herds():
    frame = trial(4, filled=True)
    sire, _, interaction, residual = unweighted_means(frame, frame["y"].to_numpy(), CROSSED)
    assert_close(estimates("means", frame, ["sire", "cell"], "herd"), [sire, interaction, residual])


def test_unweighted_means_pool_an_interaction_that_the_model_lacks_with_the_residual():
    frame = trial(4, filled=True)
    sire, herd, interaction, within, mean_reciprocal = mean_squares_of_cell_means(frame, frame["y"].to_numpy())
    residual = np.average([within, interaction / mean_reciprocal], weights=[len(frame) - 24, 15])
    expected = [(sire - mean_reciprocal * residual) / 4, (herd - mean_reciprocal * residual) / 6, residual]
    assert_close(estimates("means", frame, ["sire", "herd"]), expected)


def test_unweighted_means_of_dams_within_sires():
    frame = trial(4)
    dams = frame.groupby("dam").agg(sire=("sire", "first"), mean=("y", "mean"), count=("y", "size"))
    residual = np.sum((frame["y"] - frame["dam"].map(dams["mean"])) ** 2) / (len(frame) - len(dams))
    sires = projection(indicators(dams["sire"]))
    forms = [sires - 1 / len(dams), np.eye(len(dams)) - sires]
    means = dams["mean"].to_numpy()
    sums = [means @ form @ means - residual * np.diag(form) @ (1 / dams["count"]) for form in forms]
    coefficients = [[np.trace(form @ structure) for structure in structures_of(dams, ["sire"])] for form in forms]
    assert_close(estimates("means", frame, NESTED), [*np.linalg.solve(coefficients, sums), residual])


@pytest.mark.parametrize("terms", [["sire"], NESTED, ["sire", "herd"]], ids=str)
def test_thompsons_iteration_ends_where_each_reduction_equals_its_expectation(terms):
    frame = trial(5)
    variances = estimates(THOMPSON, frame, terms, "sex + age")
    assert (variances > 0).all()
    x = sex_and_age(frame)
    structures = structures_of(frame, terms)

    # What the mixed model equations with the first few terms leave of y'y is y'Py, at those terms' ratios.
    forms = []
    for entered in range(len(terms) + 1):
        ratios = variances[:entered] / variances[-1]
        weights = np.linalg.inv(np.eye(len(frame)) + sum(map(np.multiply, ratios, structures)))
        forms.append(weights - weights @ x @ np.linalg.solve(x.T @ weights @ x, x.T @ weights))
    assert_close(variances, equated(forms, frame["y"].to_numpy(), structures), 1e-6)


def test_thompsons_formulas_for_one_random_term():
    frame = trial(5)
    fit = Model("y ~ herd", frame, [Random("sire")]).fit(method=THOMPSON)
    assert fit.converged and fit.iterations > 1
    sire, residual = fit.components["estimate"]
    x, z, y = indicators(frame["herd"]), indicators(frame["sire"]), frame["y"].to_numpy()
    w = np.hstack([x, z])
    reduction = y @ w @ np.linalg.solve(w.T @ w + np.diag([0] * 4 + [residual / sire] * 6), w.T @ y)
    assert residual == pytest.approx((y @ y - reduction) / (len(y) - 4))
    assert sire == pytest.approx((reduction - y @ projection(x) @ y) / np.trace(z.T @ z - z.T @ projection(x) @ z))


@pytest.mark.parametrize("method", [*DEFINITIONS, THOMPSON])
def test_unknown_parent_groups_are_removed_or_refused(method):
    frame = trial(6, filled=True)
    sires = sorted(set(frame["sire"]))
    origins = ["home"] * 3 + ["abroad"] * 3
    pedigree = Pedigree(pd.DataFrame({"id": sires, "sire": origins, "dam": origins}), groups=["home", "abroad"])

    def fit(records):
        return Model("y ~ 1", records, [Random("sire", pedigree)]).fit(method=method).components["estimate"]

    if method in ("henderson3", THOMPSON):
        assert_close(fit(frame.assign(y=frame["y"] + 30 * frame["sire"].isin(sires[3:]))), fit(frame), 1e-6)
    else:
        with pytest.raises(InputError, match='Use method="henderson3"'):
            fit(frame)
