"""Symbolic analysis on the graph of nodes: elimination tree, column counts, supernodes and their rows.

A node is known here by its position in the order of elimination, and stands for a row and a column of the
factor. In every tree a parent comes after its children, and a root's parent is -1.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t

import numpy as np

cdef enum:
    ROWS_BETWEEN_SIGNALS = 1024


cdef int32_t[::1] inverted(const int32_t[::1] order):
    cdef int32_t[::1] position = np.empty(order.shape[0], np.int32)
    cdef Py_ssize_t i
    for i in range(order.shape[0]):
        position[order[i]] = i
    return position


def elimination_tree(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] order):
    """The parent of each position in `order` (Liu 1986)."""
    cdef int32_t[::1] position = inverted(order)
    cdef int32_t[::1] parent = np.full(order.shape[0], -1, np.int32)
    cdef int32_t[::1] shortcut = np.full(order.shape[0], -1, np.int32)  # the highest ancestor seen so far
    cdef Py_ssize_t row, edge, node, above
    with nogil:
        for row in range(order.shape[0]):
            for edge in range(start[order[row]], start[order[row] + 1]):
                # Climb from an earlier neighbour to the root of its tree, which becomes a child of this row.
                node = position[neighbours[edge]]
                while 0 <= node < row:
                    above = shortcut[node]
                    shortcut[node] = row
                    if above < 0:
                        parent[node] = row
                    node = above
    return np.asarray(parent)


def subtree_sums(const int32_t[::1] parent, values):
    """Each node's value plus those of all its descendants."""
    cdef double[::1] total = np.array(values, dtype=float)
    cdef Py_ssize_t node
    for node in range(parent.shape[0]):
        if parent[node] >= 0:
            total[parent[node]] += total[node]
    return np.asarray(total)


def postorder(const int32_t[::1] parent):
    """A new number for each node, such that every subtree is a run that ends at its root."""
    cdef Py_ssize_t count = parent.shape[0]
    cdef double[::1] subtree_size = subtree_sums(parent, np.ones(count))
    cdef int32_t[::1] number = np.empty(count, np.int32)
    cdef int32_t[::1] free_end = np.empty(count, np.int32)  # of the numbers still free for a node's children
    cdef Py_ssize_t roots_end = count  # the same for the roots
    cdef Py_ssize_t node
    for node in range(count - 1, -1, -1):
        if parent[node] < 0:
            number[node] = roots_end - 1
            roots_end -= <Py_ssize_t>subtree_size[node]
        else:
            number[node] = free_end[parent[node]] - 1
            free_end[parent[node]] -= <int32_t>subtree_size[node]
        free_end[node] = number[node]
    return np.asarray(number)


cdef inline Py_ssize_t find_root(int32_t* ancestor, Py_ssize_t node) noexcept nogil:
    """Follow the links up to a node that links to itself, halving the path on the way."""
    while ancestor[node] != node:
        ancestor[node] = ancestor[ancestor[node]]
        node = ancestor[node]
    return node


def column_counts(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] order,
                  const int32_t[::1] parent, const int32_t[::1] weight):
    """The equations below each node's own in the factor, for a postordered tree.

    Each row adds its weight at its entries and takes it off where their paths up the tree meet, so that
    a subtree's sum counts the row once (Gilbert, Ng and Peyton 1994).
    """
    cdef Py_ssize_t count = order.shape[0]
    cdef int32_t[::1] position = inverted(order)
    cdef int32_t[::1] latest_column = np.full(count, -1, np.int32)  # of each row's entries so far
    cdef int32_t[::1] ancestor = np.arange(count, dtype=np.int32)
    cdef int64_t[::1] change = np.zeros(count, np.int64)
    cdef Py_ssize_t column, edge, row, meeting
    with nogil:
        for column in range(count):
            for edge in range(start[order[column]], start[order[column] + 1]):
                row = position[neighbours[edge]]
                if row < column:
                    continue
                meeting = row if latest_column[row] < 0 else find_root(&ancestor[0], latest_column[row])
                latest_column[row] = column
                change[column] += weight[row]
                change[meeting] -= weight[row]
            if parent[column] >= 0:
                ancestor[column] = parent[column]
    return subtree_sums(parent, change).astype(np.int64)


cdef inline double cost(double width, double below) noexcept nogil:
    """A supernode's time, in flops."""
    cdef double arithmetic = width * (below * below + below * width + width * width / 3)
    cdef double scattering = 16 * below * below
    cdef double reading = 24 * width * (below + width)
    cdef double fixed_charge = 1500
    return arithmetic + scattering + reading + fixed_charge


cdef inline bint is_worth_merging(int64_t child_width, int64_t child_below, int64_t width,
                                  int64_t below) noexcept nogil:
    if child_below == width + below:  # the child has all its parent's rows, so no zeros are stored
        return True
    return cost(child_width + width, below) <= cost(child_width, child_below) + cost(width, below)


def amalgamate(const int32_t[::1] parent, const int32_t[::1] weight, const int64_t[::1] below):
    """The last node of each node's supernode. A child joins its parent where that is cheaper."""
    cdef Py_ssize_t count = parent.shape[0]
    by_parent_then_tallest = (np.asarray(parent, np.int64) << 32) - below
    cdef int64_t[::1] children = np.argsort(by_parent_then_tallest, kind="stable")
    cdef int64_t[::1] width = np.array(weight, dtype=np.int64)
    cdef int32_t[::1] leader = np.arange(count, dtype=np.int32)
    cdef Py_ssize_t turn, child, node
    with nogil:
        for turn in range(count):
            child = children[turn]
            node = parent[child]
            if node >= 0 and is_worth_merging(width[child], below[child], width[node], below[node]):
                width[node] += width[child]
                leader[child] = node
        for node in range(count - 1, -1, -1):
            leader[node] = leader[leader[node]]
    return np.asarray(leader)


def panel_rows(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] order,
               const int32_t[::1] equation, const int32_t[::1] panel_of, const int32_t[::1] opening,
               const int32_t[::1] parent, const int64_t[::1] row_start):
    """The ancestor equations of every panel, ascending, found by walking each row up the tree.

    `opening` is the first panel of each node's supernode, and `equation` each node's first equation.
    """
    cdef int32_t[::1] position = inverted(order)
    cdef int32_t[::1] latest_row = np.full(parent.shape[0], -1, np.int32)  # that has reached each panel
    cdef int32_t[::1] rows = np.empty(row_start[parent.shape[0]], np.int32)
    cdef int64_t[::1] cursor = np.array(row_start)
    cdef Py_ssize_t row, edge, edges_end, column, panel, row_equation
    for row in range(order.shape[0]):
        latest_row[panel_of[row]] = row  # every walk ends at the row's own panel
        edges_end = start[order[row] + 1]
        # One more edge, from the row to itself, reaches the earlier panels of its own supernode.
        for edge in range(start[order[row]], edges_end + 1):
            column = position[neighbours[edge]] if edge < edges_end else row
            if column > row:
                continue
            panel = opening[column]
            while latest_row[panel] != row:
                latest_row[panel] = row
                for row_equation in range(equation[row], equation[row + 1]):
                    rows[cursor[panel]] = row_equation
                    cursor[panel] += 1
                panel = parent[panel]
        if row % ROWS_BETWEEN_SIGNALS == 0:
            PyErr_CheckSignals()
    return np.asarray(rows)
