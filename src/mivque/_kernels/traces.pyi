"""tr(A_i B_j) for every pair from two lists of block-diagonal matrices, each as matrices x blocks x rows x columns."""

from mivque._arrays import Floats

def general(a: Floats, b: Floats) -> Floats:
    """Henderson's eq. 27, for any blocks."""

def symmetric(a: Floats, b: Floats) -> Floats:
    """Henderson's eq. 28, for symmetric blocks. Only their lower triangles are read."""

def diagonal(a: Floats, b: Floats) -> Floats:
    """Henderson's eq. 29, for diagonal B_j, which are given as matrices x blocks x rows."""
