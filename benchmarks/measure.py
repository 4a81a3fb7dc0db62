"""One fit, from reading the files to having estimates and standard errors, in a process of its own.

python benchmarks/measure.py FOLDER '{"method": "reml"}'
"""

import collections
import json
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from mivque import Model, Random, read_pedigree, read_records
from mivque._runtime import progress


def yardstick():
    """Seconds for the best of three products of two 6000 x 6000 matrices."""
    a, b, out = np.random.default_rng(0).random((3, 6000, 6000))
    times = []
    for _ in range(3):
        start = time.perf_counter()
        np.matmul(a, b, out=out)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_gib():
    if sys.platform == "linux":  # whose getrusage would count the parent's peak too
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()).group(1)) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


class Stopwatch:
    """Stands in for the progress line, and adds up the time of each stage."""

    def __init__(self):
        self.seconds, self.stage, self.since = collections.Counter(), "Reading and building", time.perf_counter()

    def set_description_str(self, text):
        now = time.perf_counter()
        self.seconds[self.stage] += now - self.since
        self.stage, self.since = re.sub(r":.*|(?<=Round).*", "", text), now


def load(folder):
    pedigree, records = read_pedigree(folder / "pedigree.csv"), read_records(folder / "records.csv")
    traits = " + ".join(name for name in records if re.fullmatch(r"t\d+", name))
    return Model(f"{traits} ~ group + sex", records, [Random("animal", pedigree)])


def describe(fit, truth):
    table = fit.components
    true = np.concatenate([np.array(truth[name])[np.triu_indices(len(truth[name]))] for name in fit.covariances])
    return {
        "route": fit.route,
        "rounds": fit.iterations,
        "converged": fit.converged,
        "from_truth": np.abs((table["estimate"] - true) / table["se"]).max(),
        "estimates": table["estimate"].tolist(),
        "se": table["se"].tolist(),
        "monte_carlo": fit.monte_carlo_error.tolist(),
    }


def measure(folder, options):
    """With the method "blup", breeding values at the true covariances."""
    truth = json.loads((folder / "truth.json").read_text())
    watch = Stopwatch()
    progress._display.set(progress._Display(watch))
    model = load(folder)
    if options.get("method") == "blup":
        model.blup(truth, solver=options["solver"]).random["animal"]
        outcome = {}
    else:
        outcome = describe(model.fit(**options), truth)
    watch.set_description_str("")
    stages = {stage: round(seconds, 2) for stage, seconds in watch.seconds.items()}
    return outcome | {"seconds": sum(watch.seconds.values()), "gib": peak_gib(), "stages": stages}


def in_new_process(folder, repeats=1, **options):
    """The fastest of several runs."""
    command = [sys.executable, __file__, folder, json.dumps(options)]
    runs = [json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) for _ in range(repeats)]
    return min(runs, key=lambda run: run["seconds"])


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]), json.loads(sys.argv[2]))))
