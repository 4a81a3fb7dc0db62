"""The upward sweep that gives tr(C^-1 D_i C^-1 D_j) for all pairs of k directions.

`values` is the factor of C. An array of fronts holds panels of the directions, each as rows x k x N, and
begins at the first panel of its span.
"""

from mivque._arrays import Floats
from mivque._kernels.panels import Panels

def eliminate(
    panels: Panels, values: Floats, inverse: Floats, fronts: Floats, begin: int, end: int, out: Floats
) -> None:
    """Sweep panels `begin` to `end`, which all earlier panels have updated. Later panels are not touched.

    Parameters
    ----------
    inverse
        The selected inverse of C.
    fronts
        The panels of the directions. Afterwards they are what `update` takes as `swept`.
    out
        k x k. The panels' share of the traces is the symmetric part of what is added to it.
    """

def update(
    panels: Panels,
    values: Floats,
    k: int,
    swept: Floats,
    begin: int,
    end: int,
    fronts: Floats,
    target_begin: int,
    target_end: int,
) -> None:
    """Apply panels `begin` to `end`, held in `swept`, to panels `target_begin` to `target_end`, held in `fronts`."""
