"""The effects that a user can name, as functions of the unknowns of the equations."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence
from mivque._caching import DropsCaches
from mivque._design.design import Design


class Effects(DropsCaches):
    def __init__(self, design: Design) -> None:
        self.design = design

    def root(self, s: int) -> Floats:
        """What turns a level's unknowns into its effects."""
        return np.eye(self.design.terms[s].width)

    def _on_block(self, b: int, rows: Sparse) -> Sparse:
        start, rows = int(self.design.starts[b]), compressed(rows)
        shape = (rows.shape[0], int(self.design.starts[-1]))
        return sparse.csr_array((rows.data, rows.indices + start, rows.indptr), shape=shape)

    @cached_property
    def fixed_effects(self) -> list[tuple[int, int, Indices]]:
        """For each trait with fixed effects: its block, its place there, and the columns that are effects."""
        fixed = self.design.fixed
        places = sorted((trait, b, own) for b, block in enumerate(fixed) for own, trait in enumerate(block.traits))
        return [(b, own, np.flatnonzero(~fixed[b].omitted[:, own])) for _, b, own in places]

    @cached_property
    def fixed_labels(self) -> list[tuple[str, str]]:
        fixed, traits = self.design.fixed, self.design.traits
        return [
            (traits[fixed[b].traits[own]], fixed[b].names[j]) for b, own, columns in self.fixed_effects for j in columns
        ]

    @cached_property
    def fixed_rows(self) -> Sparse:
        """The user's fixed effects as functions of the unknowns of the equations."""
        parts = [sparse.csr_array((0, int(self.design.starts[-1])))]
        for b, own, columns in self.fixed_effects:
            block = self.design.fixed[b]
            of_trait = incidence(np.arange(block.size) * block.width + own, block.size * block.width)
            parts.append(self._on_block(b, block.uncentring(own)[columns] @ of_trait))
        return compressed(sparse.vstack(parts))

    def random_rows(self, s: int) -> Sparse:
        """A term's effects, by label and then by trait, as functions of the unknowns."""
        kinship = self.design.terms[s].kinship
        loadings = sparse.identity(kinship.size) if kinship.loadings is None else kinship.loadings
        return self._on_block(len(self.design.fixed) + s, sparse.kron(loadings, self.root(s), format="csr"))

    def group_rows(self, s: int) -> Sparse:
        """The effects of a term's unknown-parent groups, by group and then by trait, among the fixed ones."""
        term, position = self.design.terms[s], {label: i for i, label in enumerate(self.fixed_labels)}
        rows = [
            position[self.design.traits[trait], term.group_name(effect, group)]
            for group in term.kinship.groups
            for effect in range(len(term.incidences))
            for trait in term.traits
        ]
        return incidence(np.array(rows, int), len(position))

    def is_estimable(self, functions: Floats) -> np.ndarray:
        """For columns of coefficients on the unknowns."""
        parts, result = self.design.split(functions), np.ones(functions.shape[1], bool)
        for b, own, _ in self.fixed_effects:
            result &= self.design.fixed[b].normal_equations[own].is_estimable(parts[b][:, own])
        return result
