"""A random term as matrices: its incidence, its relationships and its covariance structure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, Indices, Sparse
from mivque._design.block import Block
from mivque._design.covariance_map import CovarianceMap
from mivque._design.membership import Membership
from mivque._design.slopes import Slopes
from mivque._errors import InputError, listed, quoted, unknown_name
from mivque._io.cells import as_list
from mivque._relationships.kinship import Kinship
from mivque._relationships.metafounders import Metafounders


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(Block):
    incidences: list[Sparse]
    traits: Indices
    name: str
    kinship: Kinship
    level_count: int  # of the kinship's labels; any after these are phantoms
    labels: list[str]  # of the rows of its covariance matrix
    covariance_map: CovarianceMap  # the structure of that matrix
    memberships: list[Membership]  # its effects, such as direct and maternal, before any slopes multiply them
    columns: list[str]  # that hold its levels: one for each membership, or several for a sum
    codes: Indices  # columns x records, into the labels of the kinship
    slopes: Slopes
    mean_squares: Floats  # for each effect, what a unit of its variance adds to a record's
    overlap: Floats  # for two memberships, what a unit of their covariance adds to a phenotypic variance
    metafounders: Metafounders | None = None  # on whose scale its variances are
    is_dominance: bool = False  # if so, its effects are no breeding values

    @property
    def free(self) -> Flags:
        """The elements of its covariance matrix that are not held at zero."""
        return self.covariance_map.free

    @property
    def levels(self) -> pd.Index:
        """The labels that results are given for. They come first among those of the kinship."""
        return self.kinship.labels[: self.level_count]

    @property
    def is_related(self) -> bool:
        return self.kinship.is_related

    @property
    def has_sum(self) -> bool:
        """Whether an effect is reached through several columns, or with weights."""
        return any(membership.is_sum for membership in self.memberships)

    @property
    def plain_columns(self) -> dict[str, Indices]:
        """The codes of each column that is an effect by itself, and so classifies the records."""
        return {each.name: self.codes[each.columns.start] for each in self.memberships if not each.is_sum}

    def relate(self, x: Floats) -> Floats:
        """K x, for each unknown and vector."""
        return np.ascontiguousarray(self.kinship.times(x.reshape(len(x), -1))).reshape(x.shape)

    def index_weights(self, weights: Any) -> Floats:
        """A user's economic weights, given by name or in order, as a vector over the term's effects."""
        if isinstance(weights, Mapping | pd.Series):
            by_label = dict(weights)
            for label in by_label:
                if label not in self.labels:
                    raise unknown_name("trait", label, self.labels, " among the weights")
            weights = [by_label.get(label, 0) for label in self.labels]
        cells = pd.Series(as_list(weights), dtype=object).astype(str)
        vector: Floats = pd.to_numeric(cells, errors="coerce").to_numpy(float)
        if len(vector) != self.width or not np.isfinite(vector).all():
            raise InputError(f"The index of {quoted(self.name)} needs a number for each of {listed(self.labels, 20)}.")
        return vector

    def group_name(self, effect: int, group: str) -> str:
        """The name of a group among the fixed effects, as in "genetic:dam[group imported]"."""
        if len(self.incidences) == 1:
            return f"{self.name}[group {group}]"
        effect_name = self.labels[effect * len(self.traits)].split(":", 1)[1]
        return f"{self.name}:{effect_name}[group {group}]"
