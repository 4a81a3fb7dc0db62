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
MOST_TASKS = 64


def sum_over_columns(count: int, numbers_each: float, share: Callable[[slice], Floats]) -> Floats:
    """The total of `share` over runs of columns, each short enough to stay in cache."""
    run_length = max(1, int(CACHED_NUMBERS / numbers_each))
    starts = np.arange(0, count, run_length)

    def task_total(task_starts: Indices) -> Floats:
        runs = [slice(start, min(start + run_length, count)) for start in task_starts.tolist()]
        return np.asarray(sum(map(share, runs)))

    tasks = np.array_split(starts, min(MOST_TASKS, len(starts)))
    return np.sum(parallel_map(task_total, tasks), axis=0)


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
    root = _root(model.combination(design.parameters.vector(at)))

    def share(columns: slice) -> Floats:
        return forms.variance_draws(model.padded(root[:, columns]), at).sum(axis=0)

    return sum_over_columns(root.shape[1], design.observed.size * len(design.parameters), share)


def _root(v: Floats) -> Floats:
    """L with L L' = V, for a semidefinite V. It has as many columns as V has rank, and at least one."""
    scale = np.sqrt(np.where(np.diag(v) > 0, np.diag(v), 1))
    lower, pivots, rank, _ = linalg.lapack.dpstrf(v / np.outer(scale, scale), lower=True)
    root = scale[:, None] * np.tril(lower)[np.argsort(pivots)]
    return np.asarray(root[:, : max(rank, 1)])
