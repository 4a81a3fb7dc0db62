"""From a user's Random to a Term: its levels read from the records, and matched to their relationships."""

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, incidence
from mivque._building.coding import cells_of
from mivque._building.expressions import Class, Evaluator, sorted_class
from mivque._building.slopes import SlopesBuilder
from mivque._building.specification import Random, free_elements
from mivque._design.term import Term
from mivque._errors import InputError, counted, listed, quoted, warn
from mivque._io.cells import as_list
from mivque._io.columns import find_column, labels
from mivque._io.pedigrees import UNKNOWN_PARENT, role_of
from mivque._relationships.additive import Additive
from mivque._relationships.kinship import Kinship, Unrelated
from mivque._relationships.pedigree import Pedigree
from mivque._relationships.spelling import absent_ids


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
        self.slopes = SlopesBuilder(spec.slopes, evaluator.frame, self.name)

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

    def requirements(self) -> dict[str, Flags]:
        """What a row must have for this term's traits to be used."""
        known = zip(self.columns, self.levels, self.is_parent, strict=True)
        needed = {column: levels.known for column, levels, is_parent in known if not is_parent}
        return needed | {str(self.spec.slopes): self.slopes.known}

    def build(self, kept: Flags, observed: Flags) -> Term:
        active = np.asarray(observed[:, self.traits].any(axis=1))
        kinship, codes = self._match(np.array([np.where(active, c.codes[kept], -1) for c in self.levels]))
        for column, own in zip(self.columns, codes, strict=True):
            if unknown := int((active & (own < 0)).sum()):
                warn(
                    f"{quoted(column)} is unknown on {counted(unknown, 'row')}. They are kept, with no effect of "
                    f"it in the term {quoted(self.name)}."
                )
        slopes = self.slopes.build(kept, observed[:, self.traits])
        incidences: list[Sparse] = [incidence(own, len(kinship.labels), z) for own in codes for z in slopes.basis.T]
        if kinship.loadings is not None:
            incidences = [compressed(z @ kinship.loadings) for z in incidences]
        effects = [
            [column] * (len(self.columns) > 1) + [slope] * (self.spec.slopes is not None)
            for column in self.columns
            for slope in self.slopes.names
        ]
        names = [":".join([trait, *effect]) for effect in effects for trait in self.trait_names]
        squares = np.tile(np.diag(slopes.mean_basis), len(codes)) * kinship.diagonal[codes[codes >= 0]].mean()
        return Term(
            incidences, self.traits, self.name, kinship, names, free_elements(self.spec.structure, names, self.name),
            self.columns, codes, slopes, np.where(squares > 0, squares, 1), _overlap(kinship, codes),
        )  # fmt: skip

    def _match(self, codes: Indices) -> tuple[Kinship, Indices]:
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
            warn(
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
