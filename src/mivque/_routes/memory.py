"""The memory that each route needs."""

from mivque._design.design import Design


def dense_bytes(design: Design) -> float:
    return 8.0 * 6 * design.observations**2
