"""Rows that repeat others, and repeated records that the model does not allow for."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mivque._arrays import Flags, Floats, Indices
from mivque._building.expressions import Class
from mivque._building.inputs import Inputs
from mivque._checks.check import Check
from mivque._checks.columns import columns_behind, place_of, words_in
from mivque._design.design import Design
from mivque._design.term import Term
from mivque._errors import counted, listed, quoted
from mivque._io.pedigrees import role_of
from mivque._relationships.additive import Additive

CHANCE = 1e-3  # below which equal records are not put down to coincidence
ALLOWANCE = 2  # times the expected number of ties, since that is only roughly known
FEWEST_COPIES = 10
PROGENY_GROUP = 5  # records of a sire, on average, from which they are taken for those of his progeny
PARENT_WORDS = {"sire", "dam", "mgs", "grandsire", "father", "mother", "parent", "family", "vater", "pere", "padre"}


def duplicated_rows(design: Design, inputs: Inputs) -> Iterator[str]:
    """More rows are identical than the coarseness of the records explains."""
    copies, originals = _duplicates(design, inputs)
    if len(copies):
        yield (
            f"The records have {counted(len(copies), 'duplicate row')}, identical to an earlier one in all that the "
            f"model uses: {place_of(inputs, copies[0])} repeats {place_of(inputs, originals[0])}. That is more than "
            "chance explains, and a join of tables is the usual cause. Copies make the residual variance too small "
            "and the heritability too high, so remove them."
        )


def record_copied_to_every_row(design: Design, inputs: Inputs) -> Iterator[str]:
    """A trait that was measured once, such as birth weight, stands on each of an animal's rows."""
    examined = set()
    for term in design.terms:
        if term.columns[0] in examined:
            continue
        examined.add(term.columns[0])
        copied = [design.traits[trait] for trait in term.traits if _is_copied(design, term.codes[0], trait)]
        if copied and not len(_duplicates(design, inputs)[0]):
            yield (
                f"The trait {listed(copied)} is identical on all the rows of each level of {quoted(term.columns[0])}, "
                "as if one record had been repeated. That leaves it no residual variance. Keep it on one row of each, "
                "and make it missing on the others."
            )


def repeated_records_without_permanent_effect(design: Design, inputs: Inputs) -> Iterator[str]:
    """What an animal's records share, beyond its genes, would be taken for genetic."""
    term = next((term for term in design.terms if term.is_related), None)
    if term is None or inputs.residual.known is not None:
        return
    codes = term.codes[0]
    covered = {trait for other in _permanent_terms(design, term) for trait in other.traits}
    counts = {trait: _records_per_level(design, codes, trait) for trait in term.traits if trait not in covered}
    repeated = [trait for trait in counts if counts[trait].max(initial=0) > 1]
    if not repeated or _is_parent_term(term, inputs):
        return
    if _are_copies(design, inputs, codes, repeated):
        return  # they have their own caution
    has_repeats = np.max([counts[trait] for trait in repeated], axis=0) > 1
    animals = term.kinship.labels[np.flatnonzero(has_repeats)]
    column = term.columns[0]
    slopes = inputs.random[design.terms.index(term)].slopes
    yield (
        f"{quoted(column)} has repeated records of {listed(design.traits[trait] for trait in repeated)} for "
        f"{counted(len(animals), 'animal')}, such as {listed(animals, 3)}, but the "
        "model has no permanent environmental effect on them. That goes into the genetic variance, and inflates the "
        f"heritability and the reliabilities. {_permanent_remedy(column, slopes)} If each animal should have one "
        "record, correct the IDs."
    )


def regression_without_permanent_slopes(design: Design, inputs: Inputs) -> Iterator[str]:
    """The genetic effect changes along a covariate, and the permanent one may not."""
    for term, stated in zip(design.terms, inputs.random, strict=True):
        if not term.is_related or term.slopes.is_constant:
            continue
        permanent = _permanent_terms(design, term)
        if permanent and all(other.slopes.is_constant for other in permanent) and not _is_parent_term(term, inputs):
            yield (
                f"The term {quoted(term.name)} is a random regression, but the permanent environmental term "
                f"{quoted(permanent[0].name)} is constant over an animal's repeated records. Any permanent "
                f"differences in slope go into the genetic ones. Give it the same slopes, {quoted(stated.slopes)}."
            )


def _permanent_remedy(column: str, slopes: str | None) -> str:
    if slopes is not None:
        return (
            f'Add the term mivque.Random("{column}", name="pe", slopes="{slopes}"), or in a model file a [[random]] '
            "table with that column, name and slopes."
        )
    return (
        f'Add the term mivque.Random("{column}", name="pe"); on the command line that is --random {column}, and in a '
        "model file a [[random]] table with that column and name."
    )


def _permanent_terms(design: Design, genetic: Term) -> list[Term]:
    """The independent terms that group the records as the genetic term does, whatever their column is called."""
    independent = [term for term in design.terms if not term.is_related]
    return [term for term in independent if any(_same_grouping(codes, genetic.codes[0]) for codes in term.codes)]


def _same_grouping(first: Indices, second: Indices) -> bool:
    both = (first >= 0) & (second >= 0)
    first, second = first[both], second[both]
    return bool(both.any()) and _is_constant_within(first, second) and _is_constant_within(second, first)


def _is_constant_within(codes: Indices, values: Indices | Floats) -> bool:
    example = np.zeros(codes.max() + 1, values.dtype)
    example[codes] = values
    return bool((example[codes] == values).all())


def _is_parent_term(term: Term, inputs: Inputs) -> bool:
    """Whether the records of a level are those of its progeny, as in a sire model."""
    column = term.columns[0]
    if role_of(column) == "animal":
        return False
    if role_of(column) is not None or words_in(column) & PARENT_WORDS:
        return True
    codes = term.codes[0][term.codes[0] >= 0]
    counts = np.bincount(codes, minlength=len(term.kinship.labels))
    if counts[counts > 0].mean() < PROGENY_GROUP:
        return False
    if any(role_of(name) == "animal" and values.is_unique for name, values in inputs.frame.items()):
        return True
    if not isinstance(term.kinship, Additive):
        return False
    # Whatever the column is called, its animals are males if some are sires and none is a dam.
    sires, dams = term.kinship.parents.T
    recorded = np.flatnonzero(counts)
    return bool(np.isin(recorded, sires).any() and not np.isin(recorded, dams).any())


def _records_per_level(design: Design, codes: Indices, trait: int) -> Indices:
    return np.bincount(codes[design.observed[:, trait] & (codes >= 0)], minlength=codes.max() + 1)


def _are_copies(design: Design, inputs: Inputs, codes: Indices, traits: list[int]) -> bool:
    """Whether the repeats within levels are all copies."""
    if any(_within_level_variance(design, codes, trait) > 0 for trait in traits):
        return False
    return len(_duplicates(design, inputs)[0]) > 0 or all(_is_copied(design, codes, trait) for trait in traits)


def _is_copied(design: Design, codes: Indices, trait: int) -> bool:
    """Whether a trait is constant within levels, in more repeats than its commonest value explains."""
    counts = _records_per_level(design, codes, trait)
    repeats = counts.sum() - np.count_nonzero(counts)
    if repeats < FEWEST_COPIES or _within_level_variance(design, codes, trait) > 0:
        return False
    frequencies = np.unique(design.records[design.observed[:, trait], trait], return_counts=True)[1]
    return bool((frequencies.max() / frequencies.sum()) ** repeats < CHANCE**2)


def _within_level_variance(design: Design, codes: Indices, trait: int, rows: Flags | bool = True) -> float:
    used = design.observed[:, trait] & (codes >= 0) & rows
    codes, values = codes[used], design.records[used, trait]
    if not used.any() or _is_constant_within(codes, values):
        return 0
    counts = np.bincount(codes)
    means = np.bincount(codes, values) / np.maximum(counts, 1)
    return float(((values - means[codes]) ** 2).sum() / (len(values) - np.count_nonzero(counts)))


def _duplicates(design: Design, inputs: Inputs) -> tuple[Indices, Indices]:
    """The records that copy an earlier one, and the one that each copies; none if chance explains them."""
    none = np.zeros(0, int)
    if any(np.bincount(codes + 1).max() == 1 for term in design.terms for codes in term.codes):
        return none, none
    pattern = design.patterns.of_record
    outcomes = _cells(pattern, design.records.T)
    cells = _cells(pattern, _model_columns(design, inputs))
    if _cells(cells, [outcomes]).max() == len(cells) - 1:
        return none, none
    if not _too_many_ties(design, cells, outcomes):
        # Coarse records tie often, but then the table's other columns, such as an ID, tell the rows apart.
        cells = _cells(cells, _other_columns(inputs))
        if not _too_many_ties(design, cells, outcomes):
            return none, none
    rows = _cells(cells, [outcomes])
    originals = np.unique(rows, return_index=True)[1][rows]
    copies = np.flatnonzero(originals != np.arange(len(rows)))
    return copies, originals[copies]


def _model_columns(design: Design, inputs: Inputs) -> Iterator[ArrayLike]:
    for term in design.terms:
        yield from term.codes
        yield from term.slopes.basis.T
    for factor in inputs.factors.values():
        yield from [factor.codes] if isinstance(factor, Class) else factor.values.T


def _other_columns(inputs: Inputs) -> Iterator[ArrayLike]:
    """The table's columns of labels and whole numbers. Other measurements may just echo the traits."""
    traits = columns_behind(inputs.trait_parts, inputs.frame)
    for name, column in inputs.frame.items():
        if name not in traits and column.dtype.kind != "f":
            yield (column.astype(str) if column.dtype == object else column).array[inputs.kept]


def _cells(cells: Indices, columns: Iterable[ArrayLike]) -> Indices:
    """The cells split further by each column, and numbered from zero."""
    cells = cells.astype(np.int64)
    for column in columns:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        cells = pd.factorize(cells * len(levels) + codes)[0]
        if cells.max() == len(cells) - 1:
            break
    return cells


def _too_many_ties(design: Design, cells: Indices, outcomes: Indices) -> bool:
    """Whether pairs of records in one cell are equal far more often than pairs in different cells."""
    pattern = design.patterns.of_record

    def pairs_within(groups: Indices) -> Floats:
        """For each pattern of recorded traits."""
        return np.bincount(pattern, np.bincount(groups)[groups] - 1) / 2

    rows = _cells(cells, [outcomes])
    pairs = pairs_within(cells)
    ties = pairs_within(rows)
    if not ties.any():
        return False
    all_pairs = pairs_within(pattern)
    all_ties = pairs_within(outcomes)
    if (ties == pairs).all():
        rate_between_cells = (all_ties - ties + 1) / (all_pairs - pairs + 1)
        copies = np.bincount(pattern, 1 - 1 / np.bincount(rows)[rows])
        return bool(copies @ np.log(rate_between_cells) < np.log(10 * CHANCE))
    tie_rate = (all_ties + 1) / (all_pairs + 1)
    # Records of one cell lie closer together than others do, and tie more often in that proportion.
    is_first = ~pd.Series(rows).duplicated().to_numpy()
    for trait, is_recorded in enumerate(design.patterns.traits.T):
        within = _within_level_variance(design, cells, trait, is_first)
        if within > 0:
            total = design.records[design.observed[:, trait], trait].var()
            tie_rate[is_recorded] *= np.sqrt(max(total / within, 1))
    expected = ALLOWANCE * pairs @ tie_rate
    return bool(special.gammainc(ties.sum(), expected) < CHANCE)  # the upper tail of a Poisson count


CHECKS: list[Check] = [
    duplicated_rows,
    record_copied_to_every_row,
    repeated_records_without_permanent_effect,
    regression_without_permanent_slopes,
]
