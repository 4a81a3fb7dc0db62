"""Unknown-parent groups as fixed effects: the columns Z Q of X, for each effect of a term."""

from collections.abc import Sequence

import numpy as np

from mivque._arrays import Indices, Sparse, compressed
from mivque._design.fixed import Columns
from mivque._design.implied import ImpliedColumns
from mivque._design.stand_ins import are_many_groups
from mivque._design.term import Term
from mivque._errors import counted, quoted


def group_columns(terms: list[Term], traits: Indices) -> list[Columns]:
    """They are formed only if the groups are few."""
    return [columns for term in terms for columns in _of_term(term, traits, are_implied=are_many_groups(terms))]


def _of_term(term: Term, traits: Indices, are_implied: bool) -> list[Columns]:
    """In reverse, so that where the groups are confounded with the mean it is the first that is set to zero."""
    groups = term.kinship.groups
    if term.kinship.group_shares is None:
        return []
    shares = term.kinship.group_shares.in_reverse()
    of_effects = [ImpliedColumns(z=z, shares=[shares]) for z in term.incidences]
    matrices: Sequence[Sparse | ImpliedColumns] = of_effects if are_implied else _formed(term, of_effects, len(traits))
    return [
        Columns(
            effect=f"groups of {term.name}",
            description=f"{len(groups):,} unknown-parent groups",
            matrix=columns,
            names=[term.group_name(effect, group) for group in reversed(groups)],
            omitted=np.tile(~np.isin(traits, term.traits), (len(groups), 1)),
            groups_of=(term.name, effect),
        )
        for effect, columns in enumerate(matrices)
    ]


def _formed(term: Term, of_effects: list[ImpliedColumns], traits: int) -> list[Sparse]:
    """All the effects' columns are made together, so that their memory is checked together."""
    count = len(term.kinship.groups)
    what = f"{counted(count, 'unknown-parent group')} in the term {quoted(term.name)}"
    matrix = ImpliedColumns.joined(of_effects).matrix(traits, what)
    return [compressed(matrix[:, start : start + count]) for start in range(0, matrix.shape[1], count)]
