"""The models that the classical methods apply to, and the step from their sums of squares to estimates."""

from collections.abc import Callable

import numpy as np

from mivque._arrays import Indices, incidence
from mivque._design.design import Design
from mivque._errors import InputError, listed, quoted
from mivque._estimators.equated import Equated, exact_expectations, quadratics_of_records
from mivque._runtime.progress import stage
from mivque._traces.pairs import Pair, PairForms, Quadratic, pairs_of, residual_of

LARGEST_SYNTHESIS = 1e9  # records times recorded levels


def refusal(reason: str, instead: str = "mivque") -> InputError:
    return InputError(f'This method does not apply: {reason}. Use method="{instead}".')


def check_classes_only(design: Design) -> None:
    """Every term must be a plain classification, over one residual matrix."""
    if len(design.parameters.structures) > len(design.terms) + 1 or design.whitening is not None:
        raise refusal("it has one residual variance for each trait, with independent records")
    for term in design.terms:
        if term.width > len(term.traits) or not term.slopes.is_constant:
            raise refusal(f"the term {quoted(term.name)} has slopes or several columns")
    levels = sum(len(np.unique(term.codes)) for term in design.terms)
    if levels * len(design.records) > LARGEST_SYNTHESIS:
        raise refusal(
            f"it is limited to {LARGEST_SYNTHESIS:,.0f} records times levels, and there are "
            f"{len(design.records):,} records and {levels:,} levels"
        )
    for pair, _ in pairs_of(design):
        if len(pair.rows) < 2:
            raise refusal(f"it needs {listed(design.traits[t] for t in pair.traits)} on the same records")


def check_unweighted(pair: Pair) -> None:
    if (pair.scale != 1).any():
        raise refusal("the records have weights", "henderson3")


def check_mean_only(pair: Pair) -> None:
    effects = [effect for block in pair.design.fixed for effect in block.effects]
    if effects:
        raise refusal(f"it allows no fixed effect but the mean, and the model has {listed(effects)}", "henderson3")
    check_unweighted(pair)


def within(classes: Indices) -> Quadratic:
    """The sum of squares about the means of the classes."""
    return residual_of([incidence(classes, int(classes.max()) + 1)])


def is_nested(inner: Indices, outer: Indices) -> bool:
    return len(np.unique(inner * (outer.max() + 1) + outer)) == inner.max() + 1


def classical(design: Design, choose: Callable[[Pair], dict[int, Quadratic]]) -> Equated:
    check_classes_only(design)
    stage("Expectations of the quadratics")
    forms = PairForms(design, choose)
    for pair, quadratic in forms.chosen.values():
        if quadratic.trace is not None and quadratic.trace < 1e-9:
            names = listed(dict.fromkeys(design.traits[t] for t in pair.traits))
            raise refusal(f"a sum of squares of {names} has no degrees of freedom, as with one record an animal")
    q = quadratics_of_records(forms)
    b = exact_expectations(forms, forms.expectations(), "synthesis, exact traces")
    return Equated(forms, q, b, b.solve(q))
