"""A user's functions of the effects, estimated and tested by least squares."""

from collections.abc import Iterable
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
from mivque._results.hypotheses import read_hypothesis

USE_WALD = "Use the Wald test of an evaluation."


def least_squares(design: Design, at: Matrices, functions: Any, weights: str, as_fixed: list[int]) -> pd.DataFrame:
    constants = FittedConstants(design, at, weights, as_fixed)
    wanted = read_functions(Effects(design), functions)
    remedy = "Add to it an average of the levels of each term in as_fixed=, and of no other term."
    _check_estimable(constants, wanted.names, wanted.coefficients, remedy)
    estimates, covariance = constants.estimate(wanted.coefficients)
    variances = np.diag(covariance)
    return pd.DataFrame({"estimate": estimates, "se": np.sqrt(variances), "variance": variances}, wanted.names)


def f_test(design: Design, functions: Any, values: Any) -> inference.Significance:
    """Eqs. 22 to 24. At G = 0 and R = I, the covariance of the estimates is H'C H."""
    every_term = list(range(len(design.terms)))
    constants = FittedConstants(design, _unit_residual(design), "residual-diagonal", every_term)
    hypothesis = read_hypothesis(Effects(design), functions, values)
    _check_estimable(constants, hypothesis.names, hypothesis.coefficients, USE_WALD)
    mean_square, residual_df = constants.residual_variance(_only_trait(design, hypothesis.coefficients))
    if not residual_df:
        raise InputError(f"With the random effects taken as fixed, the residual has no degrees of freedom. {USE_WALD}")
    estimates, covariance = constants.estimate(hypothesis.coefficients)
    return inference.exact_f(estimates, mean_square * covariance, hypothesis, residual_df)


def _unit_residual(design: Design) -> Matrices:
    zeros: Matrices = [np.zeros((term.width, term.width)) for term in design.terms]
    classes = design.parameters.structures[len(design.terms) :]
    return zeros + [np.eye(len(design.traits)) for _ in classes]


def _check_estimable(constants: FittedConstants, names: Iterable[object], coefficients: Floats, remedy: str) -> None:
    is_estimable = constants.is_estimable(coefficients)
    refused = dict.fromkeys(name for name, passes in zip(names, is_estimable, strict=True) if not passes)
    if refused:
        raise InputError(f"The function {listed(refused)} is not estimable with these terms taken as fixed. {remedy}")


def _only_trait(design: Design, coefficients: Floats) -> int:
    """The trait whose fixed effects the functions are of."""
    traits: list[int] = []
    for block, on_block in zip(design.fixed, design.split(coefficients), strict=False):
        traits += block.traits[on_block.any(axis=(0, 2))].tolist()
    has_classes = len(design.parameters.structures) > len(design.terms) + 1
    has_random_part = coefficients[design.starts[len(design.fixed)] :].any()
    if len(traits) != 1 or has_classes or has_random_part:
        raise InputError(
            f"The exact F test is for the fixed effects of one trait with one residual variance. {USE_WALD}"
        )
    return traits[0]
