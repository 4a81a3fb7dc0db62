"""From what the user gave to a Design: which records are used, and the matrices over them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, Indices, compressed
from mivque._building.coding import code_effects
from mivque._building.correlated import decorrelated
from mivque._building.expressions import Class, Covariate, Evaluator, sorted_class
from mivque._building.formula import Effect, Part, parse_model
from mivque._building.inputs import Inputs
from mivque._building.specification import RESIDUAL, Random, Residual, free_elements
from mivque._building.terms import TermBuilder
from mivque._design.design import Design
from mivque._design.fixed import Columns, Fixed
from mivque._design.parameters import Parameters, Structure
from mivque._design.patterns import Patterns
from mivque._design.term import Term, group_name
from mivque._errors import InputError, counted, listed, quoted, warn
from mivque._io.cells import as_list
from mivque._io.columns import numbers
from mivque._io.origin import notes_of, place
from mivque._relationships.pedigree import Pedigree

MOST_TRAITS = 100
MOST_PARAMETERS = 3000
MOST_EQUATIONS = 2**31 - 1


def build_design(
    formulas: Sequence[str],
    frame: pd.DataFrame,
    random: list[Random],
    weights: str | None,
    residual: Residual,
) -> tuple[Design, Inputs]:
    if not len(frame):
        raise InputError("The records have no rows.")
    evaluator = Evaluator(frame)
    remarks = notes_of(frame)
    trait_parts, values, groups = _read_traits(formulas, evaluator)
    traits = [part.text for part in trait_parts]
    factors = {part: evaluator.factor(*part) for effects in groups for effect in effects for part in effect}
    builders = _term_builders(random, evaluator, traits)
    weight = np.ones(len(frame)) if weights is None else _read_weights(evaluator, weights)
    classes = Class(np.zeros(len(frame), int), pd.Index([""]))
    if residual.by is not None:
        classes = sorted_class(frame, evaluator.column(residual.by))

    everything = np.arange(len(traits))
    needs: list[tuple[str, Flags, Indices]] = [(str(weights), ~np.isnan(weight), everything)]
    needs.append((str(residual.by), classes.known, everything))
    for effects, own in groups.items():
        needs += [(part.text, factors[part].known, np.array(own)) for effect in effects for part in effect]
    needs += [(name, known, b.traits) for b in builders for name, known in b.requirements().items()]
    observed = _usable_records(frame, traits, values, needs, remarks)
    kept = np.asarray(observed.any(axis=1))
    observed = observed[kept]
    _check_values(traits, values[kept], observed, factors)

    terms = [builder.build(kept, observed) for builder in builders]
    pedigrees = [spec.relationship for spec in random if isinstance(spec.relationship, Pedigree)]
    remarks += dict.fromkeys(f"pedigree: {text}" for p in pedigrees for text in p._remarks())
    factors = {part: _on_rows(factor, kept) for part, factor in factors.items()}
    fixed = []
    for effects, own in groups.items():
        parts = code_effects(effects, factors, observed[:, own])
        parts += [columns for term in terms for columns in _group_columns(term, np.array(own))]
        if parts:
            fixed.append(Fixed.of_columns(parts, np.array(own), observed[:, own]))

    used, residual_class = np.unique(classes.codes[kept], return_inverse=True)
    patterns = Patterns.find(observed, residual_class, weight[kept])
    names = [RESIDUAL] if residual.by is None else [f"{RESIDUAL}:{level}" for level in classes.levels[used]]
    parameters = _parameters(traits, observed, terms, patterns, names, residual)
    records = np.where(observed, values[kept], 0)
    design = Design(
        traits,
        list(formulas),
        frame.index[kept],
        records,
        observed,
        patterns,
        fixed,
        terms,
        parameters,
    )
    if design.starts[-1] > MOST_EQUATIONS:
        raise InputError(f"The model has {design.starts[-1]:,} equations, past the limit of {MOST_EQUATIONS:,}.")
    _note_rank(design, remarks)
    if residual.known is not None:
        design = decorrelated(design, residual.known, frame.index, kept)
    inputs = Inputs(
        frame=frame,
        kept=kept,
        trait_parts=trait_parts,
        effects=groups,
        factors=factors,
        random=random,
        weights=weights,
        residual=residual,
        remarks=remarks,
    )
    return design, inputs


def _read_traits(
    formulas: Sequence[str], evaluator: Evaluator
) -> tuple[list[Part], Floats, dict[tuple[Effect, ...], list[int]]]:
    """The traits' names and values, and the traits that have each set of fixed effects."""
    parts: list[Part] = []
    groups: dict[tuple[Effect, ...], list[int]] = {}
    for formula in formulas:
        own, effects = parse_model(formula)
        groups.setdefault(effects, []).extend(range(len(parts), len(parts) + len(own)))
        parts += own
    traits = [part.text for part in parts]
    if not 0 < len(traits) <= MOST_TRAITS:
        raise InputError(f"The model has {counted(len(traits), 'trait')}; the limit is 1 to {MOST_TRAITS}.")
    if repeated := [trait for i, trait in enumerate(traits) if trait in traits[:i]]:
        raise InputError(f"The trait {listed(repeated)} is in more than one formula. Give each trait one.")
    return parts, np.column_stack([evaluator.trait(*part) for part in parts]), groups


def _term_builders(random: list[Random], evaluator: Evaluator, traits: list[str]) -> list[TermBuilder]:
    names = [spec.name for spec in random]
    if repeated := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f'Two random terms are named {listed(repeated)}. Name one with name=, as in name="pe".')
    parents = {str(column) for spec in random for column in as_list(spec.column)[1:]}
    return [TermBuilder(spec, evaluator, traits, parents) for spec in random]


def _read_weights(evaluator: Evaluator, name: str) -> Floats:
    if not isinstance(name, str):
        raise InputError("weights= is the name of a column of the records.")
    weight = numbers(evaluator.frame, evaluator.column(name))
    if (weight <= 0).any():
        row = np.argmax(weight <= 0)
        raise InputError(
            f"Column {quoted(name)}, {place(evaluator.frame, row)}: the weight {weight[row]:g} is not positive. "
            "Correct it, or remove the row."
        )
    return weight


def _usable_records(
    frame: pd.DataFrame,
    traits: list[str],
    values: Floats,
    needs: list[tuple[str, Flags, Indices]],
    remarks: list[str],
) -> Flags:
    """A record is used if its row has everything that the trait's own model needs."""
    observed = ~np.isnan(values)
    if empty := int((~observed.any(axis=1)).sum()):
        remarks.append(f"{counted(empty, 'row')} without any trait not used")
    for name, known, own in needs:
        lost = observed[:, own] & ~known[:, None]
        if lost.any():
            rows = lost.any(axis=1)
            warn(
                f"{quoted(name)} is missing on {counted(int(rows.sum()), 'row')}, first {place(frame, rows.argmax())}. "
                f"Their records of {listed((traits[t] for t in own[lost.any(axis=0)]), 10)} are not used."
            )
            observed[:, own] &= known[:, None]
    return observed


def _check_values(traits: list[str], values: Floats, observed: Flags, factors: dict[Part, Class | Covariate]) -> None:
    for trait, column, rows in zip(traits, values.T, observed.T, strict=True):
        if not rows.any():
            raise InputError(f"The trait {quoted(trait)} has no usable records. Check the column and missing=.")
        if np.ptp(column[rows]) == 0:
            raise InputError(f"The trait {quoted(trait)} is constant at {column[rows][0]:g}. Remove it.")
        if not 1e-30 < np.ptp(column[rows]) < 1e30:
            raise InputError(f"The trait {quoted(trait)} spans {np.ptp(column[rows]):g}. Check or rescale it.")
    for part, factor in factors.items():
        if isinstance(factor, Covariate) and np.abs(np.nan_to_num(factor.values)).max() > 1e60:
            raise InputError(f"The covariate {quoted(part.text)} exceeds 1e60. Check or rescale it.")


def _on_rows(factor: Class | Covariate, kept: Flags) -> Class | Covariate:
    if isinstance(factor, Class):
        return dataclasses.replace(factor, codes=factor.codes[kept])
    return dataclasses.replace(factor, values=factor.values[kept])


def _group_columns(term: Term, traits: Indices) -> list[Columns]:
    """Z Q, for unknown-parent groups. In reverse, so that it is the first group that is set to zero."""
    shares, groups = term.kinship.group_shares, term.kinship.groups
    if shares is None:
        return []
    omitted = np.tile(~np.isin(traits, term.traits), (len(groups), 1))
    return [
        Columns(
            f"groups of {term.name}", f"{len(groups):,} unknown-parent groups",
            compressed(z @ compressed(shares[:, ::-1])), [group_name(term, effect, group) for group in groups[::-1]],
            omitted,
        )
        for effect, z in enumerate(term.incidences)
    ]  # fmt: skip


def _unlinked(term: Term, observed: Flags) -> Flags:
    """The elements of a term's matrix for which no two records are related."""
    rng = np.random.default_rng(0)
    totals = term.totals(np.ascontiguousarray((observed * rng.uniform(1, 2, observed.shape))[:, :, None]))
    return totals[:, :, 0].T @ term.relate(totals)[:, :, 0] == 0


def _parameters(
    traits: list[str],
    observed: Flags,
    terms: list[Term],
    patterns: Patterns,
    names: list[str],
    residual: Residual,
) -> Parameters:
    free = free_elements(residual.structure, traits, RESIDUAL)
    count = sum(np.triu(term.free).sum() for term in terms) + len(names) * np.triu(free).sum()
    if count > MOST_PARAMETERS:
        raise InputError(
            f"The model has {count:,} variances and covariances, past the limit of {MOST_PARAMETERS:,}. "
            'Use fewer traits or residual classes, or structure="diagonal".'
        )
    structures = [
        Structure(
            term.name, term.labels, term.free, term.free & _unlinked(term, observed),
            np.tile(term.traits, len(term.incidences)), np.repeat(term.mean_squares, len(term.traits)),
        )
        for term in terms
    ]  # fmt: skip
    for c, name in enumerate(names):
        own = patterns.residual_class == c
        rows = own[patterns.of_record]
        mean_square = np.full(len(traits), (1 / patterns.weights[rows]).mean())
        unknown = free & ~patterns.pairs[own].any(axis=0)
        structures.append(Structure(name, traits, free, unknown, np.arange(len(traits)), mean_square, rows.mean()))
    return Parameters(structures, len(terms))


def _note_rank(design: Design, remarks: list[str]) -> None:
    for block in design.fixed:
        names = np.array(block.names, dtype=object)
        for own, trait in enumerate(block.traits):
            lost = ~block.alive[:, own] & ~block.omitted[:, own]
            if not lost.any():
                continue
            empty = (
                abs(block.incidences[0]).T @ block.observed[:, own] + abs(block.centres).T @ block.observed[:, own] == 0
            )
            for which, reason in ((lost & empty, "without a record"), (lost & ~empty, "aliased with others")):
                if which.any():
                    remarks.append(
                        f"{design.traits[trait]}: {counted(int(which.sum()), 'fixed effect')} {reason}, so not "
                        f"estimable: {listed(names[which])}"
                    )
            if (slopes := lost & ~empty & block.is_covariate).any():
                warn(
                    f"The slope {listed(names[slopes])} is aliased with other fixed effects, and was left out. "
                    "For high powers of one covariate use poly(x, degree)."
                )
