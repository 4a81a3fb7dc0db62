"""CHOLMOD on the same equations. It needs Debian's libsuitesparse-dev and a C compiler."""

import itertools
import json
import os
import subprocess
from pathlib import Path

import numpy as np
from scipy import sparse


def build(folder):
    """The peer program, or None if it cannot be built."""
    program, source = Path(folder) / "cholmod", Path(__file__).parent / "peers" / "cholmod.c"
    try:
        subprocess.run(["cc", "-O2", source, "-o", program, "-lcholmod", "-lm"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return program


def write_equations(equations, path):
    """C as scalars, without the equations that the rank of X removes."""
    matrix, tables = equations.system.matrix, equations.tables()
    start = np.r_[0, np.cumsum(matrix.widths)]
    parts = []
    for r, c in itertools.product(range(tables.shape[1]), repeat=2):
        own = (r < matrix.widths[matrix.a]) & (c < matrix.widths[matrix.b])
        values = matrix.coefficient[own] * tables[matrix.table[own], r, c]
        parts.append((values, start[matrix.a[own]] + r, start[matrix.b[own]] + c))
    values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    both = (np.r_[values, values], (np.r_[rows, columns], np.r_[columns, rows]))
    alive = np.flatnonzero(equations.design.alive)
    lower = sparse.tril(sparse.csr_array(both, shape=(start[-1],) * 2)[alive][:, alive], format="csc")
    lower.sort_indices()
    with open(path, "wb") as file:
        for part in ([lower.shape[0], lower.nnz], lower.indptr, lower.indices):
            np.asarray(part, np.int64).tofile(file)
        lower.data.tofile(file)


def best_run(program, path, cores):
    """The fastest over the threads of BLAS and of OpenMP, and over its own choice of order and AMD."""
    runs = []
    for blas, openmp, order in itertools.product({1, cores}, {1, cores}, ([], ["amd"])):
        threads = {
            "OPENBLAS_NUM_THREADS": str(blas),
            "OMP_NUM_THREADS": str(openmp),
            "OMP_THREAD_LIMIT": str(openmp),
        }
        done = subprocess.run([program, path, *order], env=os.environ | threads, check=True, capture_output=True)
        runs.append(json.loads(done.stdout) | {"blas": blas, "openmp": openmp, "order": order})
    return min(runs, key=lambda run: run["analysis"] + run["factor"])
