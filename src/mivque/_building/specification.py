"""How a user states the random terms and the residual."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mivque._arrays import Flags
from mivque._errors import InputError, check_choice, listed, quoted
from mivque._io.cells import as_list
from mivque._relationships.pedigree import Pedigree
from mivque._relationships.relationship import Relationship

RESIDUAL = "residual"
PHENOTYPIC = "phenotypic"


@dataclass(frozen=True, eq=False)
class Random:
    """A random term.

    `column` holds its levels: "a:b" is an interaction, and a list gives correlated effects such as direct
    and maternal. `relationship` is a Pedigree or a Relationship; without one the levels are independent.
    `traits` limits the term to some traits. `structure` is "unstructured", "diagonal" or a boolean mask of
    the free elements. `slopes` makes it a random regression, as in "legendre(dim, 2)".
    """

    column: str | Sequence[str]
    relationship: Pedigree | Relationship | None = None
    _: KW_ONLY
    name: str | None = None
    traits: str | Sequence[str] | None = None
    structure: Any = "unstructured"
    slopes: str | None = None

    def __post_init__(self) -> None:
        columns = [str(column) for column in as_list(self.column)]
        if not columns or len(set(columns)) < len(columns):
            raise InputError(f"A random term needs one column, or several different ones, not {self.column!r}.")
        if not isinstance(self.relationship, Pedigree | Relationship | None):
            raise InputError(
                f"The relationship of {quoted(columns[0])} is a {type(self.relationship).__name__}. Wrap it in "
                "mivque.Pedigree or mivque.Relationship, or read it with mivque.read_pedigree."
            )
        name = "+".join(columns) if self.name is None else str(self.name)
        if name == PHENOTYPIC or name.partition(":")[0] == RESIDUAL:
            raise InputError(f"The name {quoted(name)} is reserved. Give the term another with name=.")
        object.__setattr__(self, "name", name)


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual's `structure`, as for Random, and a class column `by` whose levels each get a matrix.

    `known` is a matrix between the rows of the records, to which their residual covariances are proportional.
    """

    structure: Any = "unstructured"
    by: str | None = None
    known: Any = None


def free_elements(structure: Any, labels: list[str], name: str) -> Flags:
    order = len(labels)
    if isinstance(structure, str):
        check_choice(f"structure of {quoted(name)}:", structure, ["unstructured", "diagonal"])
        return np.eye(order, dtype=bool) | (structure == "unstructured")
    mask = aligned(structure, labels, f"The structure of {quoted(name)}")
    if not np.isin(mask, (0, 1)).all() or (mask != mask.T).any() or not np.diag(mask).all():
        raise InputError(
            f"The structure of {quoted(name)} must be a symmetric mask of True and False, with True on its "
            "diagonal. To leave a trait out of a term, use traits=."
        )
    return mask.astype(bool)


def aligned(matrix: Any, labels: list[str], what: str) -> Any:
    """A user's matrix as an array in the order of `labels`."""
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        matrix = matrix.rename(index=str, columns=str)
        if sorted(matrix.index) != sorted(labels) or sorted(matrix.columns) != sorted(labels):
            raise InputError(f"{what} must have its rows and columns labelled {listed(labels, 30)}.")
        matrix = matrix.loc[labels, labels]
    try:
        values = np.atleast_2d(np.array(matrix, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a square matrix of numbers.") from None
    if values.shape != (len(labels), len(labels)):
        raise InputError(
            f"{what} has shape {np.shape(matrix)}, but must be {len(labels)} x {len(labels)}, in the order "
            f"{listed(labels, 30)}."
        )
    return values
