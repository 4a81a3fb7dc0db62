"""A user's functions of the effects, estimated and tested by least squares."""

from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._errors import InputError, listed
from mivque._prediction.effects import Effects
from mivque._prediction.least_squares import FittedConstants
from mivque._results import inference
from mivque._results.functions import read_functions


def _estimable(constants: FittedConstants, functions: Any, remedy: str) -> tuple[pd.Index, Floats]:
    effects = Effects(constants.design)
    read = read_functions(effects, functions)
    coefficients = read.fixed_part(effects) + read.random_part(effects)
    if not (estimable := constants.is_estimable(coefficients)).all():
        raise InputError(
            f"The function {listed(read.names[~estimable])} is not estimable with these terms taken as fixed. {remedy}"
        )
    return read.names, coefficients


def least_squares(design: Design, at: Matrices, functions: Any, weights: str, as_fixed: list[int]) -> pd.DataFrame:
    constants = FittedConstants(design, at, weights, as_fixed)
    remedy = "Add to it an average of the levels of each term in as_fixed=, and of no other term."
    names, coefficients = _estimable(constants, functions, remedy)
    estimates, covariance = constants.estimate(coefficients)
    return pd.DataFrame(
        {"estimate": estimates, "se": np.sqrt(np.diag(covariance)), "variance": np.diag(covariance)}, names
    )


def f_test(design: Design, functions: Any, values: Any) -> inference.Significance:
    """Eqs. 22 to 24. At G = 0 and R = I, the covariance of the estimates is H'C H."""
    structures, terms = design.parameters.structures, len(design.terms)
    at: Matrices = [np.eye(len(structure.labels)) * (s >= terms) for s, structure in enumerate(structures)]
    constants = FittedConstants(design, at, "residual-diagonal", list(range(terms)))
    instead = "Use the Wald test of an evaluation."
    coefficients = _estimable(constants, functions, instead)[1]
    parts = design.split(coefficients)
    traits = [t for block, part in zip(design.fixed, parts, strict=False) for t in block.traits[part.any(axis=(0, 2))]]
    if len(traits) != 1 or len(structures) > terms + 1 or coefficients[design.starts[len(design.fixed)] :].any():
        raise InputError(
            f"The exact F test is for the fixed effects of one trait with one residual variance. {instead}"
        )
    mean_square, freedom = constants.residual_variance(traits[0])
    if not freedom:
        raise InputError(f"With the random effects taken as fixed, the residual has no degrees of freedom. {instead}")
    estimates, covariance = constants.estimate(coefficients)
    return inference.exact_f(estimates, mean_square * covariance, values, freedom)
