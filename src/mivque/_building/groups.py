"""Unknown-parent groups as fixed effects: the columns Z Q of X, for each effect of a term."""

import numpy as np

from mivque._arrays import Indices, Sparse, compressed
from mivque._design.fixed import Columns
from mivque._design.term import Term
from mivque._errors import counted, quoted
from mivque._runtime.memory import check_memory

BYTES_OF_AN_ELEMENT = 12  # of a sparse matrix: its value and its column
WORKING_COPIES = 4  # of X while it is put together and multiplied, beside the one for each trait


def group_columns(term: Term, traits: Indices) -> list[Columns]:
    """In reverse, so that where the groups are confounded with the mean it is the first that is set to zero."""
    groups = term.kinship.groups
    shares = term.kinship.group_shares
    if shares is None:
        return []
    check_memory(
        _bytes_needed(term, shares, len(traits)),
        f"Fitting {counted(len(groups), 'unknown-parent group')} in the term {quoted(term.name)}",
        "Merge groups.",
    )
    reversed_shares = compressed(shares[:, ::-1])
    return [
        Columns(
            effect=f"groups of {term.name}",
            description=f"{len(groups):,} unknown-parent groups",
            matrix=compressed(z @ reversed_shares),
            names=[term.group_name(effect, group) for group in reversed(groups)],
            omitted=np.tile(~np.isin(traits, term.traits), (len(groups), 1)),
            groups_of=(term.name, effect),
        )
        for effect, z in enumerate(term.incidences)
    ]


def _bytes_needed(term: Term, shares: Sparse, traits: int) -> float:
    groups_of_level = np.diff(shares.indptr)
    in_shares = int(groups_of_level.sum())
    in_columns = sum(int(groups_of_level[z.indices].sum()) for z in term.incidences)
    elements = (WORKING_COPIES - 1) * in_shares + (WORKING_COPIES + traits) * in_columns
    return float(BYTES_OF_AN_ELEMENT * elements)
