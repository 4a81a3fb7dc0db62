"""From the rows that a user withholds to the table of the LR method, with its cautions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Indices
from mivque._building.subset import on_records
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._design.term import Term
from mivque._errors import InputError, collecting_cautions, counted, listed, quoted, warn
from mivque._prediction.effects import Effects
from mivque._prediction.validation import Statistics, Validated, validate
from mivque._results.ids import chosen_levels
from mivque._results.solving import solved
from mivque._runtime.options import Options

FEWEST_ANIMALS = 3
MOST_ERRORS = 3  # standard errors between a statistic and its expectation
EXAMPLE = 'as in records["year"] >= 2020'


class Rows(NamedTuple):
    """The rows of the user's records."""

    labels: pd.Index
    kept: Flags  # those that are records of the design


def validation_table(
    design: Design, at: Matrices, withheld: Flags, options: Options, *, animals: Any, name: str | None
) -> pd.DataFrame:
    """`withheld` is over the records of the design."""
    s = design.term_number(name)
    term = design.terms[s]
    chosen = _validation_animals(term, withheld, animals)
    with collecting_cautions() as cautions, options.running():
        partial = on_records(design, ~withheld)
        _check_groups(design, partial, s, chosen)
        results = validate(
            s, chosen, lambda: solved(partial, at, options), lambda: solved(design, at, options), options.seed
        )
        _check_spread(dict(zip(term.labels, results, strict=True)))
    table = pd.DataFrame([result.statistics for result in results], pd.Index(term.labels, name="trait"))
    findings = list(_findings(table))
    table.attrs.update(term=term.name, animals=len(chosen), rows=int(withheld.sum()), cautions=cautions + findings)
    return table


def check_table(validation: object) -> None:
    if not isinstance(validation, pd.DataFrame) or tuple(validation.columns) != Statistics._fields:
        raise InputError("validation= takes the table that Model.validate returns.")


def withheld_records(withhold: Any, rows: Rows) -> Flags:
    """A user's boolean for each row, as one for each record of the design."""
    if isinstance(withhold, pd.Series) and len(withhold) == len(rows.labels):
        withhold = _aligned(withhold, rows.labels)
    flags = np.asarray(withhold, dtype=object)
    if flags.shape != (len(rows.labels),):
        raise InputError(
            f"withhold needs True or False for each of the {len(rows.labels):,} rows of the records, {EXAMPLE}, "
            f"and has {counted(flags.size, 'value')}."
        )
    is_boolean = pd.Series(flags).isin([True, False]).to_numpy()
    if not is_boolean.all():
        row = int(np.argmin(is_boolean))
        raise InputError(f"withhold has {quoted(flags[row])} for row {row + 1}. Give True or False, {EXAMPLE}.")
    withheld = flags.astype(bool)[rows.kept]
    if withheld.all() or not withheld.any():
        marked = "every row" if withheld.all() else "no row"
        raise InputError(f"withhold marks {marked} that has a record. Mark those of the youngest animals, {EXAMPLE}.")
    return withheld


def _aligned(withhold: "pd.Series[Any]", labels: pd.Index) -> "pd.Series[Any]":
    """A Series with the records' labels in another order follows the labels. Any other is taken in its order."""
    is_reordered = labels.is_unique and withhold.index.is_unique and withhold.index.isin(labels).all()
    if not is_reordered or withhold.index.equals(labels):
        return withhold
    if isinstance(withhold.index, pd.RangeIndex):
        raise InputError(
            "withhold is numbered from 0, and the records' index has those numbers in another order. Give it "
            "their index, or give an array to have it taken in their order."
        )
    return withhold.loc[labels]


def _validation_animals(term: Term, withheld: Flags, animals: Any) -> Indices:
    """By default, the levels of the term's first effect on the withheld rows."""
    if animals is None:
        codes = np.unique(term.codes[term.memberships[0].columns][:, withheld])
        chosen = codes[(codes >= 0) & (codes < term.level_count)]
    else:
        chosen = chosen_levels(term, animals, "animals=")
    if len(chosen) < FEWEST_ANIMALS:
        raise InputError(
            f"The validation has {counted(len(chosen), 'level')} of {quoted(term.name)}, and needs at least "
            f"{FEWEST_ANIMALS}. Withhold the records of more, or name more in animals=."
        )
    return chosen[np.argsort(term.kinship.noise_rank[chosen])]  # so that no order of the input changes the draws


def _check_groups(whole: Design, partial: Design, s: int, animals: Indices) -> None:
    """A group that only the withheld records tell of is set to zero without them."""
    kinship = whole.terms[s].kinship
    if kinship.group_shares is None:
        return
    effects = Effects(whole)
    unknowns = abs(effects.group_rows(s) @ effects.fixed_rows)
    is_lost = (unknowns @ (whole.alive != partial.alive)).reshape(len(kinship.groups), -1).any(axis=1)
    is_chosen = np.isin(np.arange(len(kinship.labels)), animals)
    is_lost &= kinship.group_shares.totals(is_chosen[:, None].astype(float))[:, 0] > 0
    if is_lost.any():
        warn(
            f"Without the withheld records the unknown-parent group {listed(np.array(kinship.groups)[is_lost])} "
            "cannot be estimated, and counts as zero. The validation shows that as bias, and its standard errors do "
            "not hold. Merge the group with an earlier one."
        )


def _check_spread(results: dict[str, Validated]) -> None:
    if alike := [trait for trait, result in results.items() if np.isnan(result.statistics.dispersion)]:
        warn(
            f"Without the withheld records all validation animals have the same prediction of {listed(alike)}, so "
            "only the bias is given. Either it has no genetic variance, or they have no relatives with records."
        )
    for trait, (_, narrowed_to) in results.items():
        if narrowed_to is not None:
            warn(
                f"In the validation, the partial predictions of {quoted(trait)} have {narrowed_to:.0%} of the "
                "variance that the model expects, as happens when the animals or their parents were selected. Bias "
                "and dispersion hold. The reliability is a share of the unselected genetic variance, and so too low."
            )


def _findings(table: pd.DataFrame) -> Iterator[str]:
    """What the table itself shows, in words for the report."""
    for trait, row in table.iterrows():
        if abs(row["bias"]) > MOST_ERRORS * row["bias_se"] > 0:
            yield (
                f"The validation finds the early predictions of {quoted(trait)} too "
                f"{'high' if row['bias'] > 0 else 'low'}, by {abs(row['bias']):.3g} (SE {row['bias_se']:.2g}). Look "
                "for a change over time that the fixed effects or the unknown-parent groups lack."
            )
        if abs(row["dispersion"] - 1) > MOST_ERRORS * row["dispersion_se"] > 0:
            yield (
                f"The validation finds the early predictions of {quoted(trait)} spread too "
                f"{'widely' if row['dispersion'] < 1 else 'narrowly'}: the dispersion is {row['dispersion']:.3g} "
                f"(SE {row['dispersion_se']:.2g}). Check the covariances and the pedigree."
            )
