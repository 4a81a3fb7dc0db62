"""The selected inverse (Takahashi): Z = C^-1 on the pattern of the factor, and look-ups in it."""

from mivque._arrays import Floats, Indices
from mivque._kernels.panels import Panels

def invert(panels: Panels, values: Floats, inverse: Floats, begin: int, end: int, part: int, parts: int) -> None:
    """From the factor's `values`, fill panels `end` - 1 down to `begin` of `inverse`, whose ancestors are done.

    Each panel's columns are cut into `parts` runs, and only run number `part` is filled. So threads may share
    one panel, but a span of several needs `parts` = 1.
    """

def bilinear_forms(
    panels: Panels,
    inverse: Floats,
    start: Indices,
    equation: Indices,
    data: Floats,
    left: Indices,
    right: Indices,
    out: Floats,
) -> None:
    """Write a' Z b for pairs of sparse vectors, or NaN where Z lacks an element that is needed.

    Parameters
    ----------
    start, equation, data : int64, int32, float64
        The vectors as compressed rows, over the equations in the factor's order.
    left, right : int64
        The rows a and b of each form.
    out
        Receives one number for each form.
    """
