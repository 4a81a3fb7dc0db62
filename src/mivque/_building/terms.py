"""From a user's Random to a Term: its levels read from the records, and matched to their relationships."""

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, incidence
from mivque._building.coding import cells_of, covariate_products
from mivque._building.expressions import Class, Covariate, Evaluator, sorted_class
from mivque._building.formula import parse_effects
from mivque._building.specification import Random, free_elements
from mivque._design.notes import Notes
from mivque._design.term import Regression, Term
from mivque._errors import InputError, counted, listed, quoted, warn
from mivque._io.cells import as_list
from mivque._io.columns import find_column, labels
from mivque._io.pedigrees import UNKNOWN_PARENT, role_of
from mivque._relationships.additive import Additive
from mivque._relationships.kinship import Kinship, Unrelated
from mivque._relationships.pedigree import Pedigree
from mivque._relationships.spelling import absent_ids

LEGENDRE_CONSTANT = np.sqrt(0.5)


class TermBuilder:
    """Reads a term's columns from all rows, and builds it once the rows to keep are known."""

    def __init__(self, spec: Random, evaluator: Evaluator, traits: list[str], parents: set[str]) -> None:
        self.spec, self.name = spec, str(spec.name)
        self.columns = [str(column) for column in as_list(spec.column)]
        where = f" among the traits, for the term {quoted(self.name)}"
        wanted = traits if spec.traits is None else as_list(spec.traits)
        self.traits = np.unique([traits.index(find_column(traits, trait, where)) for trait in wanted])
        if not len(self.traits):
            raise InputError(f"The term {quoted(self.name)} has no traits. Leave traits= out to use all.")
        self.trait_names = [traits[trait] for trait in self.traits]
        self.is_parent = [c in parents or role_of(c) in ("sire", "dam") for c in self.columns]
        self.levels = [self._levels(evaluator, *pair) for pair in zip(self.columns, self.is_parent, strict=True)]
        self._read_slopes(evaluator)

    def _levels(self, evaluator: Evaluator, column: str, is_parent: bool) -> Class:
        frame, relationship = evaluator.frame, self.spec.relationship
        if ":" in column and column not in frame:
            if relationship is not None:
                raise InputError(f"The interaction {quoted(column)} has no IDs to match to a relationship.")
            parts = [sorted_class(frame, evaluator.column(part.strip())) for part in column.split(":")]
            codes, example = cells_of(parts, np.all([part.known for part in parts], axis=0))
            names = zip(*(part.levels[part.codes[example]].tolist() for part in parts), strict=True)
            return Class(codes, pd.Index(list(map(":".join, names)), dtype=object))
        name = evaluator.column(column)
        found = sorted_class(frame, name) if relationship is None else Class(*labels(frame, name, ids=True))
        if frame[name].dtype.kind == "f" and (frame[name] % 1 > 0).any():
            warn(
                f"The levels in {quoted(name)} are decimal numbers, so 1.1 and 1.10 are one level. If they are "
                f"labels, read them with text=[{quoted(name)}]."
            )
        unknown = UNKNOWN_PARENT if is_parent else frozenset[str]()
        if relationship is None and is_parent and _counts_from_zero(found):
            warn(f"The levels of {quoted(name)} count from 0, so 0 is one of them. If it means unknown, use missing=.")
            unknown = unknown - {"0"}
        elif isinstance(relationship, Pedigree):
            unknown = relationship._unknown | set(relationship._groups)
        elif relationship is not None:
            unknown = unknown - set(relationship._kinship.labels)
        return Class(np.where(np.append(found.levels.isin(unknown), True)[found.codes], -1, found.codes), found.levels)

    def _read_slopes(self, evaluator: Evaluator) -> None:
        own, rows = Evaluator(evaluator.frame), len(evaluator.frame)
        effects = ((),) if self.spec.slopes is None else parse_effects(self.spec.slopes)
        is_legendre = any(part.text.startswith("legendre(") for effect in effects for part in effect)
        bases, self.slope_names = [], []
        for effect in effects:
            parts = []
            for part in effect:
                factor = own.factor(*part)
                if not isinstance(factor, Covariate):
                    raise InputError(
                        f"The slopes of {quoted(self.name)} must be covariates, and {part.text} is a class. "
                        "Make each class a trait, or use an interaction."
                    )
                parts.append((part.text, factor.values))
            values, names = covariate_products(parts, rows)
            bases.append(values * LEGENDRE_CONSTANT if is_legendre and not effect else values)
            self.slope_names += [":".join(name) or "intercept" for name in names]
        if not bases:
            raise InputError(f"The slopes of {quoted(self.name)} are empty. Name a covariate.")
        if is_legendre and len(effects) == 2 and () in effects:
            self.slope_names = [f"legendre{order}" for order in range(len(self.slope_names))]
        self.basis = np.hstack(bases)
        self.covariate = (str(*own.used), own.trait(str(*own.used), True)) if len(own.used) == 1 else None

    def requirements(self) -> dict[str, Flags]:
        """What a row must have for this term's traits to be used."""
        known = zip(self.columns, self.levels, self.is_parent, strict=True)
        needed = {column: levels.known for column, levels, is_parent in known if not is_parent}
        return needed | {str(self.spec.slopes): ~np.isnan(self.basis.sum(axis=1))}

    def build(self, kept: Flags, observed: Flags, notes: Notes) -> Term:
        active = np.asarray(observed[:, self.traits].any(axis=1))
        kinship, codes = self._match(np.array([np.where(active, c.codes[kept], -1) for c in self.levels]), notes)
        for column, own in zip(self.columns, codes, strict=True):
            if unknown := int((active & (own < 0)).sum()):
                notes.caution(
                    f"{quoted(column)} is unknown on {counted(unknown, 'row')}. They are kept, with no effect of "
                    f"it in the term {quoted(self.name)}."
                )
        basis = np.where(active[:, None], self.basis[kept], 0)
        incidences: list[Sparse] = [incidence(own, len(kinship.labels), z) for own in codes for z in basis.T]
        if kinship.loadings is not None:
            incidences = [compressed(z @ kinship.loadings) for z in incidences]
        effects = [
            [column] * (len(self.columns) > 1) + [slope] * (self.spec.slopes is not None)
            for column in self.columns
            for slope in self.slope_names
        ]
        names = [":".join([trait, *effect]) for effect in effects for trait in self.trait_names]
        mean_basis = basis.T @ basis / active.sum()
        squares = np.tile(np.diag(mean_basis), len(codes)) * kinship.diagonal[codes[codes >= 0]].mean()
        regression = None
        if self.covariate is not None and np.ptp(self.covariate[1][kept][active]) > 0:
            values, first = np.unique(self.covariate[1][kept][active], return_index=True)
            regression = Regression(self.covariate[0], values, basis[active][first])
        return Term(
            incidences, self.traits, self.name, kinship, names, free_elements(self.spec.structure, names, self.name),
            self.columns, codes, mean_basis, np.where(squares > 0, squares, 1), _overlap(kinship, codes), regression,
        )  # fmt: skip

    def _match(self, codes: Indices, notes: Notes) -> tuple[Kinship, Indices]:
        """The term's relationships, and the codes turned into rows of them."""
        used = [np.flatnonzero(np.bincount(own[own >= 0], minlength=1)) for own in codes]
        named = [found.levels[own] for found, own in zip(self.levels, used, strict=True)]
        ids = named[0] if len(named) == 1 else named[0].append(named[1:]).unique()
        if not len(ids):
            raise InputError(f"The term {quoted(self.name)} has no known level on any record. Remove it.")
        relationship = self.spec.relationship
        kinship: Kinship = Unrelated(ids) if relationship is None else relationship._kinship
        among = "the pedigree" if isinstance(kinship, Additive) else "the relationship matrix"
        where = f"The records' column {listed(self.columns)}"
        absent = absent_ids(ids, kinship.labels, where, among, may_add=isinstance(kinship, Additive))
        if len(absent) and isinstance(kinship, Additive):
            kinship = kinship.with_founders(absent)
            notes.caution(
                f"{where} has {counted(len(absent), 'animal')} that the pedigree lacks, added as unrelated "
                f"founders: {listed(absent)}."
            )
        rows = [
            np.append(kinship.labels.get_indexer(found.levels), -1)[own]
            for found, own in zip(self.levels, codes, strict=True)
        ]
        return kinship, np.array(rows)


def _counts_from_zero(found: Class) -> bool:
    """Whether the levels are 0, 1, 2, ..., with 0 about as common as the others."""
    counts = np.bincount(found.codes[found.known])
    is_run = len(counts) > 1 and found.levels[0] == "0" and found.levels[-1] == str(len(counts) - 1)
    return bool(is_run and counts[0] <= 2 * counts[1:].max())


def _overlap(kinship: Kinship, codes: Indices) -> Floats:
    """One half between two columns where the second is mostly a parent of the first, as a dam is."""
    result = np.eye(len(codes))
    for a, b in zip(*np.nonzero(1 - result), strict=True):
        both = (codes[a] >= 0) & (codes[b] >= 0)
        if isinstance(kinship, Additive):
            is_parent = (kinship.parents[codes[a, both]] == codes[b, both, None]).any(axis=1)
            if 2 * is_parent.sum() > both.sum():
                result[a, b] = result[b, a] = 0.5
        elif not isinstance(kinship, Unrelated) and both.any():
            sample = np.flatnonzero(both)[np.argsort(kinship.noise_rank[codes[a, both]])[:256]]
            left, right = (incidence(codes[c, sample], len(kinship.labels)) for c in (a, b))
            if kinship.loadings is not None:
                left, right = left @ kinship.loadings, right @ kinship.loadings
            mean = (left @ kinship.times(right.T.toarray())).diagonal().mean()
            result[a, b] = result[b, a] = 0.5 * (mean > 0.25 * kinship.diagonal.mean())
    return result
