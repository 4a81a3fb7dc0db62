"""Right-looking supernodal Cholesky factorisation, in place. Arrays over equations are in the factor's order."""

from mivque._arrays import Flags, Floats
from mivque._kernels.panels import Panels

def eliminate(
    panels: Panels, values: Floats, alive: Flags, floor: Floats | None, roots: Floats, begin: int, end: int
) -> bool:
    """Factor panels `begin` to `end`, which all earlier panels have updated. Later panels are not touched.

    Parameters
    ----------
    values
        Those of all the panels. A factored panel holds L_NN^-1 above L_AN.
    alive : uint8
        Zero for an equation that is deleted.
    floor
        If given, an equation whose pivot does not exceed its floor is deleted too, and noted in `alive`.
    roots
        Receives the diagonal of L, with 1 for a deleted equation.

    Returns
    -------
    bool
        False if, with no floor, a pivot was not positive.
    """

def update(panels: Panels, values: Floats, begin: int, end: int, target_begin: int, target_end: int) -> None:
    """F_AA -= L_AN L_AN', from the factored panels `begin` to `end` into panels `target_begin` to `target_end`."""
