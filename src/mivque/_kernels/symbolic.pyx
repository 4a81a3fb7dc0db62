"""Symbolic analysis on the graph of nodes: elimination tree, column counts, supernodes and their rows.

In every tree here a parent comes after its children, and a root's parent is -1.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t

import numpy as np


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
    cdef int32_t[::1] shortcut = np.full(order.shape[0], -1, np.int32)
    cdef Py_ssize_t i, e, j, above
    with nogil:
        for i in range(order.shape[0]):
            for e in range(start[order[i]], start[order[i] + 1]):
                j = position[neighbours[e]]
                while 0 <= j < i:
                    above, shortcut[j] = shortcut[j], i
                    if above < 0:
                        parent[j] = i
                    j = above
    return np.asarray(parent)


def subtree_sums(const int32_t[::1] parent, values):
    cdef double[::1] total = np.array(values, dtype=float)
    cdef Py_ssize_t i
    for i in range(parent.shape[0]):
        if parent[i] >= 0:
            total[parent[i]] += total[i]
    return np.asarray(total)


def postorder(const int32_t[::1] parent):
    """A new number for each node, such that every subtree is a run that ends at its root."""
    cdef Py_ssize_t count = parent.shape[0], i, roots_end = count
    cdef double[::1] size = subtree_sums(parent, np.ones(count))
    cdef int32_t[::1] number = np.empty(count, np.int32), free_end = np.empty(count, np.int32)
    for i in range(count - 1, -1, -1):
        if parent[i] < 0:
            number[i] = roots_end - 1
            roots_end -= <Py_ssize_t>size[i]
        else:
            number[i] = free_end[parent[i]] - 1
            free_end[parent[i]] -= <int32_t>size[i]
        free_end[i] = number[i]
    return np.asarray(number)


def column_counts(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] order,
                  const int32_t[::1] parent, const int32_t[::1] weight):
    """The equations below each node's own in the factor, for a postordered tree.

    Each row adds its weight at its entries and takes it off where their paths up the tree meet, so that
    a subtree's sum counts the row once (Gilbert, Ng and Peyton 1994).
    """
    cdef Py_ssize_t count = order.shape[0], j, e, i, meeting
    cdef int32_t[::1] position = inverted(order), latest = np.full(count, -1, np.int32)
    cdef int32_t[::1] ancestor = np.arange(count, dtype=np.int32)
    cdef int64_t[::1] change = np.zeros(count, np.int64)
    with nogil:
        for j in range(count):
            for e in range(start[order[j]], start[order[j] + 1]):
                i = position[neighbours[e]]
                if i < j:
                    continue
                change[j] += weight[i]
                meeting, latest[i] = latest[i], j
                if meeting < 0:
                    meeting = i
                else:
                    while ancestor[meeting] != meeting:
                        ancestor[meeting] = ancestor[ancestor[meeting]]
                        meeting = ancestor[meeting]
                change[meeting] -= weight[i]
            if parent[j] >= 0:
                ancestor[j] = parent[j]
    return subtree_sums(parent, change).astype(np.int64)


cdef inline double cost(double width, double below) noexcept nogil:
    """A supernode's time in flops: arithmetic, scattering its update, reading it, and a fixed charge."""
    return (width * (below * below + below * width + width * width / 3) + 16 * below * below
            + 24 * width * (below + width) + 1500)


def amalgamate(const int32_t[::1] parent, const int32_t[::1] weight, const int64_t[::1] below):
    """The last node of each node's supernode. A child joins its parent where that is cheaper."""
    cdef Py_ssize_t count = parent.shape[0], i, child, up
    cdef int64_t[::1] visits = np.argsort((np.asarray(parent, np.int64) << 32) - below, kind="stable")
    cdef int64_t[::1] width = np.array(weight, dtype=np.int64)
    cdef int32_t[::1] leader = np.arange(count, dtype=np.int32)
    with nogil:
        for i in range(count):
            child = visits[i]
            up = parent[child]
            if up >= 0 and (below[child] == width[up] + below[up] or
                            cost(width[child] + width[up], below[up]) <=
                            cost(width[child], below[child]) + cost(width[up], below[up])):
                width[up] += width[child]
                leader[child] = up
        for i in range(count - 1, -1, -1):
            leader[i] = leader[leader[i]]
    return np.asarray(leader)


def panel_rows(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] order,
               const int32_t[::1] equation, const int32_t[::1] panel_of, const int32_t[::1] opening,
               const int32_t[::1] parent, const int64_t[::1] row_start):
    """The ancestor equations of every panel, ascending, found by walking each row up the tree.

    `opening` is the first panel of each node's supernode, and `equation` each node's first equation.
    """
    cdef int32_t[::1] position = inverted(order), seen = np.full(parent.shape[0], -1, np.int32)
    cdef int32_t[::1] rows = np.empty(row_start[parent.shape[0]], np.int32)
    cdef int64_t[::1] cursor = np.array(row_start)
    cdef Py_ssize_t i, e, j, s, row, last
    for i in range(order.shape[0]):
        seen[panel_of[i]], last = i, start[order[i] + 1]
        for e in range(start[order[i]], last + 1):
            j = position[neighbours[e]] if e < last else i
            if j > i:
                continue
            s = opening[j]
            while seen[s] != i:
                seen[s] = i
                for row in range(equation[i], equation[i + 1]):
                    rows[cursor[s]] = row
                    cursor[s] += 1
                s = parent[s]
        if i % 1024 == 0:
            PyErr_CheckSignals()
    return np.asarray(rows)
