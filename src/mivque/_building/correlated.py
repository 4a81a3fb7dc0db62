"""Residuals with a known matrix R* between the records (Henderson's section 13).

With R* = L L', the model for L^-1 y has independent residuals and the same parameters.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._design.design import Design
from mivque._errors import InputError

MOST_ROWS = 10_000
WHAT = "The residual's known matrix"


def _root(known: Any, index: pd.Index, kept: Flags) -> Floats:
    """L, for the kept rows of a user's matrix."""
    if len(index) > MOST_ROWS:
        raise InputError(f"{WHAT} is dense, and limited to {MOST_ROWS:,} rows. If it is diagonal, use weights=.")
    try:
        if isinstance(known, pd.DataFrame):
            known = known.loc[index, index]
        matrix = np.array(known.toarray() if sparse.issparse(known) else known, dtype=float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{WHAT} must hold numbers, and as a DataFrame be labelled by the records' index.") from None
    has_every_row = matrix.shape == (len(index), len(index))
    if not has_every_row or not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        raise InputError(f"{WHAT} must be symmetric, with a row for each of the {len(index):,} rows of the records.")
    try:
        return linalg.cholesky(matrix[np.ix_(kept, kept)], lower=True)
    except np.linalg.LinAlgError:
        raise InputError(f"{WHAT} is not positive definite. Check it, or use mivque.repair.") from None


def decorrelated(design: Design, known: Any, index: pd.Index, kept: Flags) -> Design:
    """The design with X and Z multiplied by L^-1. `index` is that of the user's table, and `kept` its used rows."""
    if len(design.patterns.counts) > 1 or (design.patterns.weights != 1).any():
        raise InputError(
            f"{WHAT} needs every trait on every row, and no weights= or by=. Put the weights into the matrix, or "
            "fit one trait at a time."
        )
    root = _root(known, index, kept)
    whitening = compressed(linalg.solve_triangular(root, np.eye(len(root)), lower=True))

    def whitened(matrix: Sparse) -> Sparse:
        return compressed(whitening @ matrix)

    fixed = [block.with_rows(whitened, block.observed) for block in design.fixed]
    terms = [dataclasses.replace(term, incidences=list(map(whitened, term.incidences))) for term in design.terms]
    return dataclasses.replace(design, fixed=fixed, terms=terms, whitening=whitening)
