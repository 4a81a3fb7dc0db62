"""The methods by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mivque._building.priors import default_prior, stated_matrices
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._errors import InputError, check_choice, listed, warn
from mivque._estimators.approximate import approximate
from mivque._estimators.biased import biased
from mivque._estimators.classical import henderson1, henderson2, henderson3, means, symmetric_sums
from mivque._estimators.classical.common import classical
from mivque._estimators.classical.thompson import thompson
from mivque._estimators.equated import Equated, with_standard_errors
from mivque._estimators.estimate import Estimate
from mivque._estimators.identifiability import check_estimable
from mivque._estimators.mivque import mivque
from mivque._estimators.ols_residual import with_ols_residual
from mivque._estimators.reml.estimator import reml
from mivque._routes.choice import open_route
from mivque._routes.route import Purpose
from mivque._runtime.options import Options

KNOWN_MEANS = "lamotte-biased"


def _stated_or_default(design: Design, prior: Any) -> Matrices:
    return default_prior(design) if prior is None else stated_matrices(design.parameters, prior, "prior")


def _unit_weights(design: Design, prior: Any) -> Matrices:
    ones: Matrices = [np.eye(len(structure.labels)) for structure in design.parameters.structures]
    return ones if prior is None else _stated_or_default(design, prior)


def _residual_only(design: Design, prior: Any) -> Matrices:
    """Any diagonal residual matrix gives the same estimates."""
    zeros = {term.name: np.zeros((term.width, term.width)) for term in design.terms}
    if prior is None:
        return [*zeros.values(), *_unit_weights(design, None)[len(zeros) :]]
    stated = _stated_or_default(design, {**zeros, **prior} if isinstance(prior, Mapping) else prior)
    if any(matrix.any() for matrix in stated[: len(zeros)]):
        warn(f"MIVQUE(0) takes only the residual's part of the prior, and sets {listed(zeros)} to zero.")
    return [*zeros.values(), *stated[len(zeros) :]]


def _no_prior(design: Design, prior: Any) -> None:
    if prior is not None:
        _stated_or_default(design, prior)
        warn("This method has no prior, so the one that was given is not used.")


@dataclass(frozen=True)
class Method:
    title: str
    run: Callable[[Design, Any, Any], Equated | Estimate]  # of the design, the prior and the route
    purpose: Purpose
    prior: Callable[[Design, Any], Matrices | None] = _stated_or_default
    takes_ols_residual: bool = False
    is_iterated: bool = False


def _approximation(shape: str) -> Method:
    return Method(
        f"Approximate MIVQUE ({shape})",
        partial(approximate, shape=shape),
        Purpose.APPROXIMATION,
        takes_ols_residual=True,
    )


def _classical(title: str, module: Any) -> Method:
    return Method(title, lambda design, *_: classical(design, module.quadratics), Purpose.SUMS_OF_SQUARES, _no_prior)


METHODS = {
    "mivque": Method("MIVQUE", mivque, Purpose.MIVQUE, takes_ols_residual=True),
    "reml": Method("REML", reml, Purpose.REML, is_iterated=True),
    "ml": Method("Maximum likelihood", partial(reml, full=True), Purpose.ML, is_iterated=True),
    "mivque0": Method("MIVQUE(0)", mivque, Purpose.MIVQUE, _residual_only, takes_ols_residual=True),
    "minque": Method("MINQUE", mivque, Purpose.MIVQUE, _unit_weights, takes_ols_residual=True),
    **{shape: _approximation(shape) for shape in ("diagonal", "block-diagonal", "block-triangular")},
    "henderson1": _classical("Henderson's Method 1", henderson1),
    "henderson2": _classical("Henderson's Method 2", henderson2),
    "henderson3": _classical("Henderson's Method 3", henderson3),
    "means": _classical("Analysis of means", means),
    "symmetric-sums": _classical("Symmetric sums", symmetric_sums),
    "cunningham-henderson-thompson": Method(
        "Cunningham-Henderson-Thompson", thompson, Purpose.SUMS_OF_SQUARES, is_iterated=True
    ),
    "lamotte-invariant": Method("La Motte's invariant, biased", biased, Purpose.RESCALING),
    KNOWN_MEANS: Method("La Motte's biased", biased, Purpose.RESCALING),
}


def estimate(design: Design, method: str, prior: Any, options: Options) -> Estimate:
    check_choice("method", method, METHODS)
    chosen = METHODS[method]
    if options.residual_from == "ols" and not chosen.takes_ols_residual:
        takers = [name for name, other in METHODS.items() if other.takes_ols_residual]
        raise InputError(f'residual_from="ols" belongs to the methods {listed(takers, 10)}. Leave it out.')
    with open_route(design, options, chosen.purpose) as route:
        check_estimable(design)
        matrices = chosen.prior(design, prior)
        try:
            result = chosen.run(design, matrices, route)
            if isinstance(result, Estimate):
                return result
            equated = with_ols_residual(result) if options.residual_from == "ols" else result
            return with_standard_errors(equated, matrices, route)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"The equations cannot be solved at this prior ({error}). Give 'residual' a positive definite "
                "matrix that is not tiny beside the other terms', or leave the prior out."
            ) from error
