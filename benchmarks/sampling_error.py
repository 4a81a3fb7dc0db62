"""The actual error of the routes that sample and iterate, beside the error that they report.

The estimates of many seeds are compared with the exact ones. With --no-exact, for a population too large to factor,
they are compared with their own mean.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import load

EXACT_OPTIONS = {"mivque": {"traces": "exact"}, "reml": {"solver": "cholesky"}}


def root_mean_square(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def estimates_over_seeds(model, method, options, seeds):
    """Three arrays of seeds x components: the estimates, their standard errors and their Monte Carlo errors."""
    rows = []
    for seed in range(seeds):
        fit = model.fit(method=method, seed=seed, **options)
        rows.append([fit.components["estimate"], fit.components["se"], fit.monte_carlo_error])
    print(f"{method}, {fit.route}, {seeds} seeds")
    return np.swapaxes(rows, 0, 1)


def compare_estimates(model, method, options, seeds, has_exact):
    estimates, standard_errors, reported = estimates_over_seeds(model, method, options, seeds)
    if has_exact:
        exact = model.fit(method=method, **EXACT_OPTIONS[method]).components
        errors = estimates - exact["estimate"].to_numpy()
        true_se = exact["se"].to_numpy()
    else:
        errors = (estimates - estimates.mean(axis=0)) * np.sqrt(seeds / (seeds - 1))
        true_se = standard_errors.mean(axis=0)
    actual_in_se = root_mean_square(errors / true_se)
    reported_in_se = root_mean_square(reported / true_se)
    by_component = root_mean_square(errors, axis=0) / root_mean_square(reported, axis=0)
    print(f"    error {actual_in_se:.4f} SE, and reported {reported_in_se:.4f} SE, as root mean squares")
    print(f"    actual over reported, by component: {by_component.min():.2f} to {by_component.max():.2f}")
    print(f"    largest error {np.abs(errors / true_se).max():.4f} SE")
    print(f"    largest reported {(reported / true_se).max():.4f} SE")
    print(f"    largest error of a standard error {np.abs(standard_errors / true_se - 1).max():.1%}")


def compare_evaluations(model, folder):
    truth = json.loads((folder / "truth.json").read_text())
    exact, iterated = (model.blup(truth, solver=solver) for solver in ("cholesky", "iterative"))
    genetic_sd = np.sqrt(np.diag(truth["animal"]))
    gap = np.abs((iterated.random["animal"] - exact.random["animal"]).to_numpy() / genetic_sd).max()
    print(f"breeding values: largest error {gap:.1e} genetic SD")
    errors = iterated.reliability() - exact.reliability()
    is_sire = errors.index.isin(pd.read_csv(folder / "pedigree.csv", dtype=str)["sire"])
    of_all, of_sires = (root_mean_square(part.to_numpy()) for part in (errors, errors[is_sire]))
    print(f"reliabilities: error {of_all:.4f}, and {of_sires:.4f} for the sires, as root mean squares")
    print(*(f"    {caution}" for caution in iterated.cautions), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with pedigree.csv, records.csv and truth.json")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--method", choices=list(EXACT_OPTIONS), default="mivque")
    parser.add_argument("--solver", default="iterative", help="auto is the default fit")
    parser.add_argument("--exact", action=argparse.BooleanOptionalAction, default=True)
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    model = load(flags.folder)
    compare_estimates(model, flags.method, {"solver": flags.solver}, flags.seeds, flags.exact)
    if flags.exact and flags.solver == "iterative":
        compare_evaluations(model, flags.folder)


if __name__ == "__main__":
    main()
