"""A fill-reducing order of a weighted graph. `start` is int64, and other indices int32."""

from mivque._arrays import Indices

def adjacency(count: int, a: Indices, b: Indices) -> tuple[Indices, Indices]:
    """The graph on `count` nodes with edges (a, b), without loops or repeats, as `start` and `neighbours`.

    Node i has neighbours[start[i] : start[i + 1]].
    """

def minimum_degree(start: Indices, neighbours: Indices, weight: Indices) -> Indices:
    """The nodes in the order in which to eliminate them, where each stands for `weight` equations."""

def order_without_hubs(
    start: Indices, neighbours: Indices, weight: Indices, crowded: int, tallest_front: int
) -> Indices:
    """The nodes that can be eliminated with fronts of at most `tallest_front` equations, in their order.

    The others are the hubs: those with more than `crowded` neighbours, and those that would fill the fronts.
    """
