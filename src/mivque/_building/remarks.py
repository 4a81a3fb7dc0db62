"""Facts about a design for its summary, none of which is a caution."""

from collections.abc import Iterator

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.fixed import Fixed
from mivque._errors import counted, listed


def on_empty_rows(values: Floats) -> Iterator[str]:
    if empty := int(np.isnan(values).all(axis=1).sum()):
        yield f"{counted(empty, 'row')} without any trait not used"


def on_fixed_effects(design: Design) -> Iterator[str]:
    """For each trait, the effects that were left out and the groups that are set to zero."""
    for block in design.fixed:
        names = np.array(block.names, dtype=object)
        for place, trait in enumerate(block.traits):
            for remark in _on_trait(block, place, names):
                yield f"{design.traits[trait]}: {remark}"


def _on_trait(block: Fixed, place: int, names: np.ndarray) -> Iterator[str]:
    left_out = block.left_out(place)
    if left_out.any():
        has_records = block.has_records(place)
        reasons = {"without a record": left_out & ~has_records, "aliased with others": left_out & has_records}
        for reason, columns in reasons.items():
            if columns.any():
                count = counted(int(columns.sum()), "fixed effect")
                yield f"{count} {reason}, so not estimable: {listed(names[columns])}"
    at_zero = block.is_group & ~block.alive[:, place] & ~block.omitted[:, place]
    if at_zero.any():
        yield f"set to zero, as the base of the breeding values: {listed(names[at_zero][::-1])}"
