"""Symbolic analysis on the graph of nodes.

`start` and `neighbours` are the graph from `ordering.adjacency`, and `order` lists its nodes as they are
eliminated. Every other array over nodes is in that order. In a tree a parent comes after its children, and a
root's parent is -1. `start`, `row_start` and `below` are int64, and other indices int32.
"""

from mivque._arrays import Floats, Indices

def elimination_tree(start: Indices, neighbours: Indices, order: Indices) -> Indices:
    """Each node's parent: the first later node in its column of the factor."""

def subtree_sums(parent: Indices, values: Floats) -> Floats:
    """Each node's value plus those of all its descendants."""

def postorder(parent: Indices) -> Indices:
    """A new number for each node, such that every subtree is a run that ends at its root."""

def column_counts(start: Indices, neighbours: Indices, order: Indices, parent: Indices, weight: Indices) -> Indices:
    """The equations below each node's own in the factor, for a postordered tree. A node has `weight` equations."""

def amalgamate(parent: Indices, weight: Indices, below: Indices) -> Indices:
    """The last node of each node's supernode, given the column counts `below`."""

def panel_rows(
    start: Indices,
    neighbours: Indices,
    order: Indices,
    equation: Indices,
    panel_of: Indices,
    opening: Indices,
    parent: Indices,
    row_start: Indices,
) -> Indices:
    """The ancestor equations of every panel, ascending and end to end.

    Parameters
    ----------
    equation
        Each node's first equation, and the end of the last.
    panel_of, opening
        Each node's panel, and the first panel of its supernode.
    parent
        The tree of the panels.
    row_start
        Where each panel's rows are to begin, and the end.
    """
