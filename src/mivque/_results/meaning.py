"""What the heritabilities and phenotypic correlations of a model are, in words, where that is not plain."""

from collections.abc import Iterator

import numpy as np

from mivque._arrays import Indices
from mivque._design.design import Design
from mivque._design.term import Term
from mivque._errors import quoted
from mivque._io.pedigrees import role_of
from mivque._results import ratios

PARENTS = ("sire", "dam")
RECORDS_OF_A_SIRE = 1.5  # for each level, on average; with fewer they are the levels' own records
RECORDS_OF_A_FAMILY = 5  # from here a level may be a parent, whatever its column is called
NOTABLE_INBREEDING = 0.1


def is_sire_model(design: Design) -> bool:
    """Whether the genetic term is plainly the effect of the recorded animals' sires."""
    term = design.terms[design.term_number(None)]
    return (
        role_of(term.columns[0]) == "sire"
        and _records_per_level(term.codes[0]) >= RECORDS_OF_A_SIRE
        and not _has_permanent_effect(design, term)
        and _direct_effect(design) is None
    )


def heritability_notes(design: Design) -> list[str]:
    """For the heritability of the genetic term, as the summary shows it."""
    term = design.terms[design.term_number(None)]
    notes = [*_on_parents(design, term), *_on_columns(term), *_on_diagonals(design), *_on_weights(design)]
    if _has_slopes(design):
        notes.append("The variances of the random regression are averaged over each trait's own records.")
    if _has_classes(design):
        notes.append("The residual classes count by their share of each trait's records.")
    return notes


def correlation_notes(design: Design) -> list[str]:
    if len(design.traits) == 1:
        return []
    notes = []
    if _has_slopes(design) or _has_classes(design):
        notes.append("A phenotypic correlation is from the mean covariance matrix of the rows that have both traits.")
    if _has_weights(design):
        notes.append("A phenotypic correlation is for a record of weight one.")
    return notes


def _on_parents(design: Design, term: Term) -> Iterator[str]:
    column = quoted(term.columns[0])
    is_parent = role_of(term.columns[0]) in PARENTS
    direct = _direct_effect(design)
    has_families = _records_per_level(term.codes[0]) >= RECORDS_OF_A_FAMILY and term.slopes.is_constant
    if is_sire_model(design):
        yield "A sire passes on half of its breeding value, so its share is a quarter of the heritability."
    elif is_parent and direct is not None:
        yield f"This is the share of the parent {column}. The direct heritability is that of {quoted(direct)}."
    elif is_parent or (has_families and not _has_permanent_effect(design, term)):
        yield (
            f"This holds if the records are those of the levels of {column} themselves. If they are of their "
            "progeny, it is a quarter of the heritability, plus any maternal effect."
        )


def _on_columns(term: Term) -> Iterator[str]:
    if len(term.columns) > 1:
        yield f"Of the term's effects, only that of {quoted(term.columns[0])} is in the numerator."


def _on_diagonals(design: Design) -> Iterator[str]:
    for term in design.terms:
        diagonal = ratios.mean_diagonal(term)
        fact = f"The matrix of {quoted(term.name)} has a mean diagonal of {diagonal:.3g} on the records"
        if ratios.matrix_scale(term) != 1:
            yield f"{fact}, so its variances are multiplied by that here."
        elif abs(diagonal - 1) > NOTABLE_INBREEDING:
            yield (
                f"{fact}. The heritability is that of the base population, where it is 1; in the recorded animals "
                f"the term's variance is {diagonal:.3g} times its estimate."
            )


def _on_weights(design: Design) -> Iterator[str]:
    if _has_weights(design):
        weights = design.patterns.weights
        yield (
            f"It is for a record of weight one, and so depends on the scale of the weights. They run from "
            f"{weights.min():.3g} to {weights.max():.3g}, with a median of {np.median(weights):.3g}."
        )
    if design.whitening is not None:
        yield "It is for a record whose diagonal element of the known residual matrix is one."


def _records_per_level(codes: Indices) -> float:
    known = codes[codes >= 0]
    return len(known) / max(int(np.count_nonzero(np.bincount(known))), 1)


def _has_permanent_effect(design: Design, term: Term) -> bool:
    """A second term on the same column shows that its levels have repeated records of their own."""
    return any(other is not term and other.columns[0] == term.columns[0] for other in design.terms)


def _direct_effect(design: Design) -> str | None:
    """A column with relationships that is by its name the animal, or that has about a level for each record."""
    for term in design.terms:
        if term.is_related:
            for column, codes in zip(term.columns, term.codes, strict=True):
                role = role_of(column)
                if role == "animal" or (role is None and _records_per_level(codes) < RECORDS_OF_A_SIRE):
                    return column
    return None


def _has_slopes(design: Design) -> bool:
    return not all(term.slopes.is_constant for term in design.terms)


def _has_classes(design: Design) -> bool:
    return len(design.parameters.structures) > len(design.terms) + 1


def _has_weights(design: Design) -> bool:
    return bool((design.patterns.weights != 1).any())
