"""The shape of a supernodal factor, which every numeric kernel walks."""

from mivque._arrays import Indices

class Panels:
    """Runs of N consecutive columns, each with its N own rows and the A ancestor rows in which it is not zero.

    A panel's values are (N + A) x N, in rows. Every panel comes before its ancestors.

    Parameters
    ----------
    first : int32
        Each panel's first equation, and the end of the last.
    row_start : int64
        Where each panel's ancestor equations begin in `rows`, and the end.
    rows : int32
        The ancestor equations of each panel, ascending.
    offset : int64
        Where each panel's values begin, and the end.
    """

    def __init__(self, first: Indices, row_start: Indices, rows: Indices, offset: Indices) -> None: ...
