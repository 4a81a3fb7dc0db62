"""Speed and memory, by stage and against peers. Each fit runs in a process of its own.

Times are also given in yardsticks, which are measured again for each section.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cholmod_peer
import measure
import numpy as np
import pandas as pd
import populations
import r_peer

import mivque
from mivque._building.priors import default_prior
from mivque._equations.factored import Factored
from mivque._model import built
from mivque._runtime.limits import available_cores
from mivque._runtime.options import Options
from mivque._sparse.analysis import Analysis
from mivque._sparse.factor import Factor


def timed(function, repeats=3):
    """The least seconds, and the result."""
    runs = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function()
        runs.append(time.perf_counter() - start)
    return min(runs), result


def gap(estimates, run):
    """The largest difference from a run's estimates, in its standard errors."""
    return np.abs((np.array(estimates) - run["estimates"]) / run["se"]).max()


class Suite:
    def __init__(self, flags, root):
        self.flags, self.root, self.runs, self.yardstick = flags, root, {}, np.nan

    def data(self, animals, traits=3):
        return populations.livestock(self.root, animals, traits, self.flags.generator)

    def fit(self, title, folder, repeats=1, **options):
        run = self.runs[title] = measure.in_new_process(folder, repeats, **options)
        run["yardsticks"] = run["seconds"] / self.yardstick
        print(f"{title}: {run['seconds']:.2f} s = {run['yardsticks']:.2f} yardsticks, {run['gib']:.2f} GiB")
        if "route" in run:
            rounds = f", {run['rounds']} rounds" * (run["rounds"] > 1) + ", NOT CONVERGED" * (not run["converged"])
            error = (np.array(run["monte_carlo"]) / run["se"]).max()
            print(f"    {run['route']}{rounds}; {run['from_truth']:.1f} SE from the truth, Monte Carlo {error:.4f} SE")
        print("    " + ", ".join(f"{stage.lower()} {seconds:.2f}" for stage, seconds in run["stages"].items()))
        return run

    def headline(self):
        default = self.fit("default MIVQUE, 100,000", self.data(100_000))
        exact = self.fit("exact MIVQUE, 100,000", self.data(100_000), traces="exact")
        print(f"    the default is at most {gap(default['estimates'], exact):.4f} SE from it")
        self.fit("REML, 100,000", self.data(100_000), method="reml")

    def million(self):
        self.large(1_000_000)
        self.fit("REML, 1,000,000", self.data(1_000_000), method="reml")

    def ten_million(self):
        self.large(10_000_000)

    def large(self, animals):
        self.fit(f"breeding values, {animals:,}", self.data(animals), method="blup", solver="iterative")
        self.fit(f"default MIVQUE, {animals:,}", self.data(animals))

    def traits(self):
        self.fit("ten traits, 20,000", self.data(20_000, 10))

    def reml(self):
        ours = self.fit("REML, 10,000", self.data(10_000), 3, method="reml")
        if not r_peer.is_installed():
            return print("TMB is skipped: install Debian's r-cran-tmb and r-base-dev.")
        seconds, estimates = r_peer.fit(self.data(10_000), self.root)
        print(f"TMB, 10,000: {seconds:.1f} s, {seconds / ours['seconds']:.0f} times ours")
        self.agree(gap(estimates, ours), 0.01, "SE")

    def cholmod(self):
        if (program := cholmod_peer.build(self.root)) is None:
            return print("CHOLMOD is skipped: install Debian's libsuitesparse-dev.")
        design = built(measure.load(self.data(100_000))).design
        with Options().running():
            equations = Factored(design, default_prior(design))
        cholmod_peer.write_equations(equations, self.root / "equations")

        def analyse_and_factor():
            with Options().running():
                return Factor(Analysis(equations.system.matrix), equations.tables(), design.alive)

        seconds, factor = timed(analyse_and_factor)
        runs = [cholmod_peer.best_run(program, self.root / "equations", available_cores()) for _ in range(3)]
        peer = min(runs, key=lambda run: run["analysis"] + run["factor"])
        theirs = peer["analysis"] + peer["factor"]
        print(
            f"analysis and factor, 100,000: {seconds:.2f} s; CHOLMOD {theirs:.2f} s, {theirs / seconds:.1f} times ours"
        )
        print(f"    its best setting: {peer}")
        self.agree(abs(peer["log_determinant"] / factor.log_determinant - 1), 1e-9, "of log det C")

    def dense(self):
        ours = self.fit("exact MIVQUE, 1,200", self.data(1200), 3, traces="exact")
        model = measure.load(self.data(1200))
        design = built(model).design
        prior = design.parameters.vector(default_prior(design))
        seconds, peer = timed(lambda: mivque.la_motte(*model.matrices(), prior), 1)
        print(f"dense La Motte, 1,200: {seconds:.1f} s, {seconds / ours['seconds']:.0f} times ours")
        self.agree(gap(peer.components["estimate"], ours), 1e-8, "SE")

    def routes(self):
        exact = self.fit("exact MIVQUE, 40,000", self.data(40_000), traces="exact")
        for title, options in (("sampled", {"traces": "sampled"}), ("iterative", {"solver": "iterative"})):
            run = self.fit(f"{title}, 40,000", self.data(40_000), **options)
            reported = np.array(run["monte_carlo"])
            ratios = (np.array(run["estimates"]) - exact["estimates"]) / reported
            print(
                f"    at most {gap(run['estimates'], exact):.4f} SE from the exact estimates; reported error at most "
                f"{(reported / run['se']).max():.4f} SE; actual over reported {np.sqrt(np.mean(ratios**2)):.2f} (rms)"
            )

    def approximations(self):
        for method in ("mivque0", "diagonal", "block-diagonal", "block-triangular"):
            self.fit(f"{method}, 100,000", self.data(100_000), method=method)

    def shapes(self):
        for title, folder in populations.extreme_shapes(self.root):
            self.fit(title, folder)
        if self.flags.pedigree:
            frame = pd.read_csv(self.flags.pedigree, dtype=str)
            self.fit("the given pedigree", populations.on_pedigree(self.root / "given", frame, 3, len(frame) // 500))

    def reading(self):
        path = self.data(1_000_000) / "records.csv"
        ours, plain = (timed(lambda read=read: read(path))[0] for read in (mivque.read_records, pd.read_csv))
        print(f"read_records, 875,000 rows: {ours:.2f} s; read_csv of pandas {pd.__version__} {plain:.2f} s")

    def interruption(self):
        script = Path(__file__).with_name("interruption.py")
        subprocess.run([sys.executable, script, self.data(1_000_000), "2", "8", "16", "24", "40"], check=True)

    def agree(self, difference, allowed, unit):
        print(f"    it agrees with ours to {difference:.1g} {unit}")
        if not difference <= allowed:
            raise SystemExit(f"The peer differs from ours by more than {allowed:g} {unit}.")


SECTIONS = "headline million traits reml cholmod dense routes approximations shapes reading interruption".split()  # noqa: SIM905
ON_REQUEST = ["ten_million"]  # it needs a large machine


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default {', '.join(SECTIONS)}; also {ON_REQUEST[0]}")
    parser.add_argument("--generator", help="a script to make the populations, called with ANIMALS TRAITS FOLDER")
    parser.add_argument("--pedigree", help="a further pedigree to fit, as CSV; its records are simulated")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="for runs.json")
    flags = parser.parse_args()
    for name in set(flags.sections) - {*SECTIONS, *ON_REQUEST}:
        parser.error(f"there is no section {name}")
    flags.out.mkdir(parents=True, exist_ok=True)
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as root:
        suite = Suite(flags, Path(root))
        for name in flags.sections or SECTIONS:
            suite.yardstick = measure.yardstick()
            print(f"\n== {name}: a yardstick is {suite.yardstick:.2f} s on {available_cores()} cores")
            getattr(suite, name)()
            (flags.out / "runs.json").write_text(json.dumps(suite.runs, indent=1))


if __name__ == "__main__":
    main()
