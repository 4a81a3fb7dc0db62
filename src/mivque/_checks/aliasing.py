"""Fixed effects that were left out, where that is unlikely to be meant."""

from collections.abc import Iterator

import numpy as np

from mivque._building.inputs import Inputs
from mivque._design.design import Design
from mivque._errors import listed


def aliased_slopes(design: Design, inputs: Inputs) -> Iterator[str]:
    """Classes are often nested on purpose, but a covariate is seldom meant to be explained by the rest."""
    for block in design.fixed:
        for place in range(len(block.traits)):
            slopes = block.left_out(place) & block.is_covariate
            if slopes.any() and len(columns := np.flatnonzero(slopes & block.has_records(place))):
                yield (
                    f"The slope {listed(block.names[column] for column in columns)} is aliased with other fixed "
                    "effects, and was left out. For high powers of one covariate use poly(x, degree)."
                )
