"""Bias, and the coverage of 95% intervals, over simulated populations of two traits with missing records."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import mivque


def fits(model, truth):
    """The poor prior has heritabilities of 0.8 for 0.3 and 0.2, and no correlations for 0.5 and 0.3."""
    variances = np.diag(np.diag(truth["animal"] + truth["residual"]))
    poor = model.fit({"animal": 0.8 * variances, "residual": 0.2 * variances}, threads=1)
    return {
        "MIVQUE, true prior": model.fit(truth, threads=1),
        "MIVQUE, default prior": model.fit(threads=1),
        "MIVQUE, poor prior": poor,
        "REML": model.fit(method="reml", threads=1),
    }


def one_population(animals, culling, seed):
    warnings.simplefilter("ignore", mivque.MivqueWarning)
    population = mivque.simulate(animals, 2, culling=culling, seed=seed)
    random = [mivque.Random("animal", mivque.Pedigree(population.pedigree))]
    tables = []
    for method, fit in fits(
        mivque.Model("t1 + t2 ~ group + sex", population.records, random), population.covariances
    ).items():
        table = fit.components
        true = [population.covariances[p.term].loc[p.row, p.column] for p in table.itertuples()]
        names = table["term"].str[0].map({"a": "g", "r": "r"}) + table["row"].str[1] + table["column"].str[1]
        tables.append(table.assign(method=method, component=names, true=true, converged=fit.converged))
    return pd.concat(tables)


def report(results):
    error = results["estimate"] - results["true"]
    results = results.assign(bias=100 * error / results["true"], covered=100.0 * (error.abs() <= 1.96 * results["se"]))
    groups = results.groupby(["method", "component"], sort=False)
    tables = {
        "Bias, % of the true value": groups["bias"].mean(),
        "Standard error of that bias": groups["bias"].sem(),
        "Spread of the estimates, % of the true value": groups["bias"].std(),
        "Coverage of 95% intervals, %": groups["covered"].mean(),
    }
    for title, values in tables.items():
        print(f"\n{title}\n{values.unstack(sort=False).round(1).rename_axis(index=None, columns=None).to_string()}")
    print(f"\nFits that did not converge: {(~results['converged']).sum() // results['component'].nunique()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=300)
    parser.add_argument("--animals", type=int, default=2400)
    parser.add_argument(
        "--culling", type=float, nargs="+", default=[0, 0.5],
        help="shares, the worst on the first trait, that lack the second; at 0 a fifth lack it at random",
    )  # fmt: skip
    flags = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for culling in flags.culling:
            print(f"\n== {flags.populations} populations of {flags.animals:,} animals; {culling:.0%} culled")
            report(pd.concat(pool.map(partial(one_population, flags.animals, culling), range(flags.populations))))


if __name__ == "__main__":
    main()
