"""Triangular solves in place. x is equations x vectors, in the factor's order, and must not be empty."""

from mivque._arrays import Floats
from mivque._kernels.panels import Panels

def forward(panels: Panels, values: Floats, x: Floats, begin: int, end: int) -> None:
    """The share of panels `begin` to `end` in x = L^-1 x. Take the spans from first to last."""

def backward(panels: Panels, values: Floats, x: Floats, begin: int, end: int) -> None:
    """The share of panels `begin` to `end` in x = L^-T x. Take the spans from last to first."""
