"""The methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._design.priors import default_prior, stated_matrices
from mivque._equations.options import Options
from mivque._equations.sampling import Context, fitting
from mivque._errors import InputError, check_choice
from mivque._estimators.estimate import Estimate
from mivque._estimators.identifiability import check_estimable
from mivque._estimators.mivque import mivque
from mivque._estimators.reml import reml


@dataclass(frozen=True)
class Method:
    title: str
    run: Callable[[Context, Matrices], Estimate]


METHODS = {
    "mivque": Method("MIVQUE", mivque),
    "reml": Method("REML", reml),
    "ml": Method("Maximum likelihood", partial(reml, full=True)),
}


def estimate(design: Design, method: str, prior: Any, options: Options) -> Estimate:
    check_choice("method", method, METHODS)
    stated = None if prior is None else stated_matrices(design.parameters, prior, "prior")
    with fitting(design, options) as context:
        check_estimable(design)
        try:
            return METHODS[method].run(context, stated or default_prior(design))
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The equations cannot be solved at this prior ({error}). Give 'residual' a positive definite "
                "matrix that is not tiny beside the other terms', or leave the prior out."
            ) from error
