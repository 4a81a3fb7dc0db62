"""Unknown-parent groups as fixed effects: the columns Z Q of X, for each effect of a term."""

import numpy as np

from mivque._arrays import Indices, compressed
from mivque._design.fixed import Columns
from mivque._design.term import Term
from mivque._errors import counted, quoted
from mivque._runtime.memory import check_memory

BYTES_OF_AN_ELEMENT = 12  # of a sparse matrix: its value and its column
WORKING_COPIES = 4  # of X while it is put together and multiplied, beside the one for each trait


def group_columns(term: Term, traits: Indices) -> list[Columns]:
    """In reverse, so that where the groups are confounded with the mean it is the first that is set to zero."""
    shares, groups = term.kinship.group_shares, term.kinship.groups
    if shares is None:
        return []
    groups_of_level = np.count_nonzero(shares, axis=1)
    elements = sum(int(groups_of_level[z.indices].sum()) for z in term.incidences)
    check_memory(
        shares.nbytes
        + BYTES_OF_AN_ELEMENT * float(elements * (WORKING_COPIES + len(traits)) + 3 * groups_of_level.sum()),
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
