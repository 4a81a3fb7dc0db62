"""The record that a heritability or a phenotypic correlation speaks of.

With a random regression or residual classes, records differ in variance. A figure is then for their average,
or for one value of the covariate, or for one class.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mivque._arrays import Flags, Floats, Indices
from mivque._design.design import Design
from mivque._design.slopes import Slopes

COVARIATE_BINS = 10
BY_CHANCE = 1e-4  # the p-value above which residual classes are taken to be unrelated to the covariate
FEWEST_NEIGHBOURS = 50
SHARE_OF_NEIGHBOURS = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Averages:
    """What multiplies the covariance matrices in a record, with a first axis for several figures at once."""

    slope_products: list[Floats]  # for each term, figures x slopes x slopes: z z'
    class_shares: Floats  # figures x residual classes


def over_records(design: Design, first: Indices, second: Indices) -> Averages:
    """For each pair of traits, the means over the records that have both. A trait may be paired with itself."""
    patterns = design.patterns
    classes = len(design.parameters.structures) - len(design.terms)
    by_class = [
        _sum_with_both(design, patterns.counts * (patterns.residual_class == number))[first, second]
        for number in range(classes)
    ]
    counts = np.column_stack(by_class)
    return Averages(
        slope_products=[_mean_products(design, term.slopes, first, second) for term in design.terms],
        class_shares=counts / np.maximum(counts.sum(axis=1, keepdims=True), 1),
    )


def along_covariate(design: Design, traits: Indices, values: Floats) -> list[Averages]:
    """For each value of the regressions' covariate, a figure for each trait."""
    overall = over_records(design, traits, traits)
    regressions = [term.slopes.regression for term in design.terms]
    bases = {s: regression.basis_at(values) for s, regression in enumerate(regressions) if regression}
    covariate = covariate_of_records(design)
    shares = np.repeat(overall.class_shares[None], len(values), axis=0)
    classes = design.patterns.residual_class[design.patterns.of_record]
    for figure, trait in enumerate(traits):
        rows = design.observed[:, trait] & ~np.isnan(covariate)
        if _are_associated(covariate[rows], classes[rows]):
            shares[:, figure] = _local_shares(covariate[rows], classes[rows], shares.shape[2], values)

    result = []
    for number in range(len(values)):
        products = list(overall.slope_products)
        for s, basis in bases.items():
            products[s] = np.broadcast_to(np.outer(basis[number], basis[number]), products[s].shape)
        result.append(Averages(slope_products=products, class_shares=shares[number]))
    return result


def in_class(averages: Averages, residual_class: int) -> Averages:
    shares = np.zeros(averages.class_shares.shape)
    shares[:, residual_class] = 1
    return Averages(slope_products=averages.slope_products, class_shares=shares)


def covariate_of_records(design: Design) -> Floats:
    """The one covariate of the random regressions; NaN on the records that are in none of them."""
    return np.fmax.reduce([term.slopes.regression.values for term in design.terms if term.slopes.regression])


def _sum_with_both(design: Design, by_pattern: Floats | Indices) -> Floats:
    """Traits x traits: the sum over the patterns that have both."""
    recorded = design.patterns.traits.astype(float)
    return (recorded.T * by_pattern) @ recorded


def _mean_products(design: Design, slopes: Slopes, first: Indices, second: Indices) -> Floats:
    order = slopes.basis.shape[1]
    products = np.ones((len(first), order, order))
    if slopes.is_constant:
        return products
    records = _sum_with_both(design, design.patterns.counts)[first, second]
    for g, h in np.ndindex(order, order):
        by_pattern = np.bincount(design.patterns.of_record, slopes.basis[:, g] * slopes.basis[:, h])
        products[:, g, h] = _sum_with_both(design, by_pattern)[first, second] / np.maximum(records, 1)
    products[records == 0] = slopes.mean_basis
    return products


def _are_associated(covariate: Floats, classes: Indices) -> bool:
    """Whether the classes follow the covariate, as stages of lactation do and sexes do not. A chi-square test."""
    if np.ptp(classes) == 0:
        return False
    cuts = np.quantile(covariate, np.linspace(0, 1, COVARIATE_BINS + 1))
    _, bins = np.unique(np.searchsorted(cuts, covariate), return_inverse=True)
    _, present = np.unique(classes, return_inverse=True)
    counts = _cross_table(bins, present, present.max() + 1)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(classes)
    freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return bool(freedom > 0 and special.chdtrc(freedom, ((counts - expected) ** 2 / expected).sum()) < BY_CHANCE)


def _cross_table(rows: Indices, columns: Indices, width: int) -> Indices:
    return np.bincount(rows * width + columns, minlength=(rows.max() + 1) * width).reshape(-1, width)


def _local_shares(covariate: Floats, classes: Indices, class_count: int, values: Floats) -> Floats:
    """Values x classes: the shares among the nearest records, of the classes that reach that far."""
    distinct, positions = np.unique(covariate, return_inverse=True)
    counts = _cross_table(positions, classes, class_count)
    within_range = _between_first_and_last(counts > 0)
    has_ties = 2 * len(distinct) < len(covariate)
    is_function_of_covariate = has_ties and (np.count_nonzero(counts, axis=1) == 1).all()
    neighbours = 1 if is_function_of_covariate else max(FEWEST_NEIGHBOURS, SHARE_OF_NEIGHBOURS * len(covariate))

    shares = np.empty((len(values), class_count))
    for number, value in enumerate(values):
        by_distance = np.argsort(np.abs(distinct - value), kind="stable")
        so_far = np.cumsum(counts[by_distance] * within_range[by_distance[0]], axis=0)
        enough = min(int(np.searchsorted(so_far.sum(axis=1), neighbours)), len(so_far) - 1)
        shares[number] = so_far[enough] / so_far[enough].sum()
    return shares


def _between_first_and_last(marks: Flags) -> Flags:
    """In each column, the rows from its first mark to its last."""
    return np.logical_or.accumulate(marks) & np.logical_or.accumulate(marks[::-1])[::-1]
