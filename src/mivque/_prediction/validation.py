"""The LR method (Legarra and Reverter 2018): predictions p from part of the records against w from the whole.

For the n validation animals and one trait, S = I - 11'/n centres, and G, Cp and Cw are the covariance matrices of
the true values and of the errors of p and w. If the model is right, the change d = w - p is independent of p, and

    K = S Var(p) S = S (G - Cp) S          D = S Var(d) S = S (Cp - Cw) S

Every statistic is a function of p'S p, p'S d and d'S d, whose variances are traces of K and D (Bermann et al. 2024).
Those come from products with a few columns, so no matrix of the animals' order and no single error variance is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence
from mivque._prediction.blup import Prediction
from mivque._runtime.progress import stage
from mivque._traces.error_variances import error_columns

BATCH_DRAWS = 8
MOST_DRAWS = 96
ALLOWED_ERROR = 0.08  # of a trace, relative to it, and so half that of a standard error
EXACT_WORK = 2e7  # animals x equations x traits, up to which the traces are exact
TOLERANCE = 1e-4  # of an iterated solution
BY_CHANCE = 0.001  # of a spread of p as low, below which it is put down to selection
NEGLIGIBLE = 1e-10  # a variance, as a share of the genetic one
MEAN, PREDICTIONS, GROUPS = range(3)  # the first columns of the products; the probes follow
PROBES = slice(3, None)


class Statistics(NamedTuple):
    """Of one trait. What the predictions vary too little for is NaN."""

    bias: float
    bias_se: float
    dispersion: float
    dispersion_se: float
    ratio_of_accuracies: float
    ratio_of_accuracies_se: float
    reliability: float
    reliability_se: float


class Validated(NamedTuple):
    statistics: Statistics
    narrowed_to: float | None  # p'S p as a share of its expectation, where that is lower than chance allows


@dataclass(frozen=True, kw_only=True, eq=False)
class _Partial:
    """All that one trait needs of the partial run. Each product is with `columns`."""

    predictions: Floats
    genetic_variance: float  # among the animals
    columns: Floats  # 1 / n, S p, the groups' part of S p, and probes Z with E(Z Z') = S
    times_variance: Floats  # K
    times_errors: Floats  # Cp


class _Moments(NamedTuple):
    """The means and variances of the three sums of products, which are uncorrelated. The mean of p'S d is zero."""

    pp: float
    dd: float
    pp_variance: float
    pd_variance: float
    dd_variance: float


def validate(
    s: int,
    animals: Indices,
    solve_partial: Callable[[], Prediction],
    solve_whole: Callable[[], Prediction],
    seed: int,
) -> list[Validated]:
    """For each of the effects of term number s. One set of equations is held at a time."""
    partials = _of_partial_run(_Run(solve_partial(), s, animals), seed)
    whole = _Run(solve_whole(), s, animals)
    results = []
    for trait, partial in enumerate(partials):
        stage(f"Validation: the whole data, {whole.term.labels[trait]}")
        times_change = partial.times_errors - whole.times_errors(trait, partial.columns)
        results.append(_compared(partial, whole.predictions[:, trait], times_change))
    return results


class _Run:
    """The validation animals' predictions from one set of records, and products with their covariance matrices."""

    def __init__(self, prediction: Prediction, s: int, animals: Indices) -> None:
        self.term = term = prediction.design.terms[s]
        self.animals = animals
        self.predictions = prediction.effects(s)[animals]
        self.variances = np.diag(prediction.at[s])
        self.equation_count = prediction.design.equation_count
        self._equations = prediction.factored_equations().with_tolerance(TOLERANCE)
        self._step = error_columns(prediction.design)
        self._solution = prediction.solution[:, 0]

        # The predictions as functions of the unknowns, for each trait: u, and Q g.
        of_levels = prediction.random_rows(s)
        self._random = [compressed(of_levels[animals * term.width + trait]) for trait in range(term.width)]
        self._groups = [sparse.csr_array(rows.shape) for rows in self._random]
        if term.kinship.group_shares is not None:
            of_groups = compressed(prediction.group_rows(s) @ prediction.fixed_rows)
            shares = term.kinship.group_shares.matrix(animals)
            self._groups = [compressed(shares @ of_groups[trait :: term.width]) for trait in range(term.width)]

    def group_effects(self, trait: int) -> Floats:
        return np.asarray(self._groups[trait] @ self._solution)

    def times_errors(self, trait: int, columns: Floats) -> Floats:
        rows = self._random[trait] + self._groups[trait]
        return self._through_inverse(rows, rows, columns)

    def times_errors_and_shortfall(self, trait: int, columns: Floats) -> tuple[Floats, Floats]:
        """C x, and (G - Var(p)) x. They differ with groups, whose estimates add their errors to Var(p)."""
        random = self._random[trait]
        groups = self._groups[trait]
        if not groups.nnz:
            product = self._through_inverse(random, random, columns)
            return product, product
        both = compressed(sparse.vstack([random, groups]))
        uu, gu = np.split(self._through_inverse(both, random, columns), 2)
        ug, gg = np.split(self._through_inverse(both, groups, columns), 2)
        return uu + gu + ug + gg, uu - gg

    def _through_inverse(self, left: Sparse, right: Sparse, columns: Floats) -> Floats:
        """left C^-1 right' columns."""
        result = np.zeros((left.shape[0], columns.shape[1]))
        needed = np.flatnonzero(columns.any(axis=0))
        for start in range(0, len(needed), self._step):
            batch = needed[start : start + self._step]
            result[:, batch] = left @ self._equations.solve(np.ascontiguousarray(right.T @ columns[:, batch]))
        return result


def _centred(columns: Floats) -> Floats:
    return np.asarray(columns - columns.mean(axis=0))


def _of_partial_run(run: _Run, seed: int) -> list[_Partial]:
    partials = []
    for trait, label in enumerate(run.term.labels):
        stage(f"Validation: the partial data, {label}")
        partials.append(_of_partial_trait(run, trait, seed))
    return partials


def _of_partial_trait(run: _Run, trait: int, seed: int) -> _Partial:
    term = run.term
    count = len(run.animals)
    on_levels = term.kinship.on_levels(incidence(run.animals, len(term.kinship.labels)))

    def times_genetic(columns: Floats) -> Floats:
        related = term.kinship.times(np.ascontiguousarray(on_levels.T @ columns))
        return np.asarray(run.variances[trait] * (on_levels @ related))

    def with_products(columns: Floats) -> Floats:
        """The columns, K times them, and Cp times them."""
        errors, shortfall = run.times_errors_and_shortfall(trait, columns)
        batches = np.split(columns, range(BATCH_DRAWS, columns.shape[1], BATCH_DRAWS), axis=1)
        return np.stack([columns, _centred(np.hstack(list(map(times_genetic, batches))) - shortfall), errors])

    mean = np.full((count, 1), 1 / count)
    of_groups = _centred(run.group_effects(trait))
    first = with_products(np.column_stack([mean, _centred(run.predictions[:, trait]), of_groups]))
    if count <= BATCH_DRAWS or count * run.equation_count * term.width <= EXACT_WORK:
        probes = with_products(_centred(np.eye(count)))
    else:
        probes = _drawn(with_products, count, seed)
    columns, times_variance, times_errors = np.concatenate([first, probes], axis=2)

    mean_variance = run.variances[trait] * term.kinship.diagonal[run.animals].mean()
    return _Partial(
        predictions=run.predictions[:, trait],
        genetic_variance=float(mean_variance - times_genetic(mean).mean() + of_groups.var()),
        columns=columns,
        times_variance=times_variance,
        times_errors=times_errors,
    )


def _drawn(with_products: Callable[[Floats], Floats], count: int, seed: int) -> Floats:
    """Random signs with their products, until tr(K K) is precise. Of all the traces it rests on the fewest families."""
    rng = np.random.default_rng(seed)
    probes = np.zeros((3, count, 0))
    for draws in range(BATCH_DRAWS, MOST_DRAWS + 1, BATCH_DRAWS):
        signs = rng.choice([-1.0, 1.0], (count, BATCH_DRAWS))
        probes = np.concatenate([probes, with_products(_centred(signs))], axis=2)
        squares = (probes[1] ** 2).sum(axis=0)
        # The spread of a few draws is itself uncertain, so they must clear the bar by more.
        if squares.var(ddof=1) * (draws + 4) / draws**2 <= (ALLOWED_ERROR * squares.mean()) ** 2:
            break
    return np.asarray(probes / np.sqrt(probes.shape[2]))


def _moments(partial: _Partial, times_change: Floats) -> _Moments:
    """Unknown-parent groups give p a mean, which is taken at its estimate."""
    z = partial.columns[:, PROBES]
    kz = partial.times_variance[:, PROBES]
    dz = _centred(times_change[:, PROBES])
    mean = partial.columns[:, GROUPS]
    return _Moments(
        pp=_dot(z, kz) + _dot(mean, mean),
        dd=_dot(z, dz),
        pp_variance=2 * _dot(kz, kz) + 4 * _dot(mean, partial.times_variance[:, GROUPS]),
        pd_variance=_dot(kz, dz) + _dot(mean, times_change[:, GROUPS]),
        dd_variance=2 * _dot(dz, dz),
    )


def _compared(partial: _Partial, whole: Floats, times_change: Floats) -> Validated:
    """`times_change` is Cp - Cw times the columns."""
    p = partial.columns[:, PREDICTIONS]
    w = _centred(whole)
    pp = _dot(p, p)
    pw = _dot(p, w)
    genetic_squares = len(p) * partial.genetic_variance
    bias = float(np.mean(partial.predictions - whole))
    bias_se = _root(times_change[:, MEAN].mean())
    expected = _moments(partial, times_change)
    if not min(pp, expected.pp) > NEGLIGIBLE * genetic_squares > 0:
        return Validated(Statistics(bias, bias_se, *[np.nan] * 6), None)

    # Selection leaves p less spread than K says, and then only the variance that takes p as given is large enough.
    over_all_data = expected.pd_variance / (expected.pp_variance + expected.pp**2)
    pd_variance = _dot(p, times_change[:, PREDICTIONS])
    given_partial_data = pd_variance / pp**2
    narrowed_to = _narrowing(pp, expected)
    if narrowed_to is not None:
        expected = expected._replace(pp=pp, pp_variance=narrowed_to**2 * expected.pp_variance, pd_variance=pd_variance)
    statistics = Statistics(
        bias=bias,
        bias_se=bias_se,
        dispersion=pw / pp,
        dispersion_se=_root(max(over_all_data, given_partial_data)),
        ratio_of_accuracies=pw / _root(pp * _dot(w, w)),
        ratio_of_accuracies_se=_root(_correlation_variance(expected)),
        reliability=pw / genetic_squares,
        reliability_se=_root(expected.pp_variance + expected.pd_variance) / genetic_squares,
    )
    return Validated(statistics, narrowed_to)


def _correlation_variance(expected: _Moments) -> float:
    """By the delta method. Fisher's (1 - r^2)^2 / (n - 3) is for unrelated animals, and too small for families."""
    ww = expected.pp + expected.dd
    slope = 1 / expected.pp - 1 / ww  # of log r in p'S d, and twice that in p'S p
    of_logarithm = slope**2 * (expected.pd_variance + expected.pp_variance / 4) + expected.dd_variance / (2 * ww) ** 2
    return expected.pp / ww * of_logarithm


def _narrowing(squares: float, expected: _Moments) -> float | None:
    """By Satterthwaite's chi-square."""
    ratio = squares / expected.pp
    freedom = 2 * expected.pp**2 / expected.pp_variance
    return ratio if special.chdtr(freedom, freedom * ratio) < BY_CHANCE else None


def _dot(left: Floats, right: Floats) -> float:
    return float(np.sum(left * right))


def _root(variance: float) -> float:
    """Rounding may take a variance of zero below it."""
    return float(np.sqrt(max(variance, 0)))
