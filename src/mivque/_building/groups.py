"""Unknown-parent groups as fixed effects: the columns Z Q of X, for each effect of a term."""

import numpy as np

from mivque._arrays import Indices
from mivque._design.fixed import Columns
from mivque._design.implied import ImpliedColumns
from mivque._design.stand_ins import are_many_groups
from mivque._design.term import Term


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
    return [
        Columns(
            effect=f"groups of {term.name}",
            description=f"{len(groups):,} unknown-parent groups",
            matrix=columns if are_implied else columns.matrix(len(traits)),
            names=[term.group_name(effect, group) for group in reversed(groups)],
            omitted=np.tile(~np.isin(traits, term.traits), (len(groups), 1)),
            groups_of=(term.name, effect),
        )
        for effect, columns in enumerate(of_effects)
    ]
