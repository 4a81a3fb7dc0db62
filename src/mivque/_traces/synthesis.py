"""Exact expectations and variances of any forms, by Hartley's synthesis: columns take the place of y."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, Indices
from mivque._design.parameters import Matrices
from mivque._equations import variance
from mivque._equations.dense import dense_model
from mivque._equations.forms import Forms
from mivque._runtime.threads import parallel_map

CACHED_NUMBERS = 4e5


def sum_over_columns(count: int, numbers_each: float, share: Callable[[slice], Floats]) -> Floats:
    """The total of `share` over runs of columns, each short enough to stay in cache."""
    step = max(1, int(CACHED_NUMBERS / numbers_each))
    starts = np.array_split(np.arange(0, count, step), min(64, -(-count // step)))

    def run(of_task: Indices) -> Floats:
        return np.asarray(sum(share(slice(start, min(start + step, count))) for start in of_task.tolist()))

    return np.sum(parallel_map(run, starts), axis=0)


def expectations(forms: Forms) -> Floats:
    """tr(Q_i V_j), from the columns of the identity."""
    design = forms.design
    record, trait = np.nonzero(design.observed)

    def share(columns: slice) -> Floats:
        units = np.zeros((*design.observed.shape, columns.stop - columns.start))
        units[record[columns], trait[columns], np.arange(units.shape[2])] = 1
        return variance.inner_products(forms.products(units), variance.derivatives(design, units)).sum(axis=0)

    return sum_over_columns(len(record), design.observed.size * len(design.parameters), share)


def quadratic_covariance(forms: Forms, at: Matrices) -> Floats:
    """2 tr(Q_i V Q_j V), from the columns of a root of V."""
    design = forms.design
    model = dense_model(design)
    v = model.combination(design.parameters.vector(at))
    scale = np.sqrt(np.where(np.diag(v) > 0, np.diag(v), 1))
    lower, pivots, rank, _ = linalg.lapack.dpstrf(v / np.outer(scale, scale), lower=True)
    root = scale[:, None] * np.tril(lower)[np.argsort(pivots)]

    def share(columns: slice) -> Floats:
        return forms.variance_draws(model.padded(root[:, columns]), at).sum(axis=0)

    return sum_over_columns(max(rank, 1), design.observed.size * len(design.parameters), share)
