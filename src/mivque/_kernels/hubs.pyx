"""Products with the Schur complement S = C_hh - C_hr C_rr^-1 C_rh, where r is the rest and h are the hubs.

The rest falls into trees, which are coupled only through the hubs. A tree is small enough to stay in cache while
its right-hand side is formed, solved for and sent back to the hubs.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from mivque._kernels.loops cimport Link, LinkRun, add_links, add_transposed_links
from mivque._kernels.panels cimport Panel, Panels, panel_at
from mivque._kernels.solve cimport backward_panel, forward_panel, scratch_size

import numpy as np

LINK = np.dtype([("coefficient", "f8"), ("row", "i4"), ("column", "i4"), ("table", "i4")], align=True)

cdef enum:
    NO_PANEL = -1


cdef inline int32_t root_of(int32_t* leader, int32_t node) noexcept nogil:
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node


def components(const int32_t[::1] a, const int32_t[::1] b, const uint8_t[::1] is_hub):
    """For each node, the first node of its component of the graph without the hubs."""
    cdef int32_t[::1] leader = np.arange(is_hub.shape[0], dtype=np.int32)
    cdef Py_ssize_t edge
    cdef int32_t node, first, second
    with nogil:
        for edge in range(a.shape[0]):
            if not is_hub[a[edge]] and not is_hub[b[edge]]:
                first = root_of(&leader[0], a[edge])
                second = root_of(&leader[0], b[edge])
                leader[max(first, second)] = min(first, second)
        for node in range(is_hub.shape[0]):
            leader[node] = leader[leader[node]]
    return np.asarray(leader)


def add_symmetric_product(const Link[::1] links, const double[:, :, ::1] tables, const int32_t[:, ::1] shapes,
                          const uint8_t[::1] is_identity, const double[:, ::1] x, double[:, ::1] out):
    """out += (M + M') x, where M is the sum of the links."""
    if links.shape[0] == 0:
        return
    cdef double[::1] scratch = np.empty(tables.shape[1] * x.shape[1])
    cdef LinkRun run = LinkRun(&links[0], links.shape[0], tables.shape[1], &tables[0, 0, 0], &shapes[0, 0],
                               &is_identity[0], 0, &scratch[0])
    with nogil:
        add_links(run, 1, &x[0, 0], &out[0, 0], x.shape[1])
        add_transposed_links(run, &x[0, 0], &out[0, 0], x.shape[1])


cdef int ascending(const void* left, const void* right) noexcept nogil:
    return (<const int32_t*>left)[0] - (<const int32_t*>right)[0]


@cython.final
cdef class Coupling:
    """C_rh for one part of the rest, as links from its equations to the hubs', one run of trees after another."""

    cdef Panels panels
    cdef const Link[::1] links
    cdef const int32_t[:, ::1] shapes
    cdef const int32_t[::1] equations  # the caller's equation at each place in the factor
    cdef const int64_t[::1] tree_panel  # the first panel of each run of whole trees, and the end
    cdef const int64_t[::1] tree_link  # the first link of each, and the end
    cdef Py_ssize_t largest_run  # in equations

    def __init__(self, Panels panels, links, shapes, equations, tree_panel, tree_link):
        self.panels = panels
        self.links = links
        self.shapes = shapes
        self.equations = equations
        self.tree_panel = tree_panel
        self.tree_link = tree_link
        self.largest_run = np.diff(np.asarray(panels.first)[tree_panel]).max()

    def solve(self, const double[::1] values, const double[:, :, ::1] tables, const uint8_t[::1] is_identity,
              Py_ssize_t vectors, const double[:, ::1] right, const double[:, ::1] hub_solution,
              double[:, ::1] hub_totals, double[:, ::1] solution):
        """x_r = C_rr^-1 (right_r - C_rh hub_solution), and hub_totals += C_hr x_r. Any array may be None.

        `right` and `solution` are over all the caller's equations, and may be one array. The result is
        x_r' C_rr x_r for each vector, if there is a `right`.
        """
        cdef double[:, ::1] work = np.empty((self.largest_run, vectors))
        cdef double[::1] scratch = np.empty(max(scratch_size(self.panels, vectors), tables.shape[1] * vectors))
        cdef double[::1] energy = np.zeros(vectors)
        cdef bint has_right = right is not None
        cdef bint has_hub_solution = hub_solution is not None
        cdef bint has_hub_totals = hub_totals is not None
        cdef bint has_solution = solution is not None
        cdef double* x = &work[0, 0]
        cdef LinkRun run = LinkRun(NULL, 0, tables.shape[1], &tables[0, 0, 0], &self.shapes[0, 0], &is_identity[0],
                                   0, &scratch[0])
        cdef Py_ssize_t row_bytes = vectors * sizeof(double)
        cdef Py_ssize_t tree, origin, rows, row, number, vector
        cdef Panel panel
        with nogil:
            for tree in range(self.tree_panel.shape[0] - 1):
                origin = self.panels.first[self.tree_panel[tree]]
                rows = self.panels.first[self.tree_panel[tree + 1]] - origin
                run.count = self.tree_link[tree + 1] - self.tree_link[tree]
                run.links = &self.links[self.tree_link[tree]] if run.count else NULL
                run.row_origin = origin

                if has_right:
                    for row in range(rows):
                        memcpy(x + row * vectors, &right[self.equations[origin + row], 0], row_bytes)
                else:
                    memset(x, 0, rows * row_bytes)
                if has_hub_solution and run.count:
                    add_links(run, -1, &hub_solution[0, 0], x, vectors)

                for number in range(self.tree_panel[tree], self.tree_panel[tree + 1]):
                    panel = panel_at(self.panels, number)
                    forward_panel(&panel, &values[0], x, origin, vectors, &scratch[0])
                for row in range(rows if has_right else 0):
                    for vector in range(vectors):
                        energy[vector] += work[row, vector] * work[row, vector]
                for number in range(self.tree_panel[tree + 1] - 1, self.tree_panel[tree] - 1, -1):
                    panel = panel_at(self.panels, number)
                    backward_panel(&panel, &values[0], x, origin, vectors, &scratch[0])

                if has_hub_totals and run.count:
                    add_transposed_links(run, x, &hub_totals[0, 0], vectors)
                for row in range(rows if has_solution else 0):
                    memcpy(&solution[self.equations[origin + row], 0], x + row * vectors, row_bytes)
        return np.asarray(energy)

    cdef inline Py_ssize_t parent_of(self, Py_ssize_t number) noexcept nogil:
        cdef Panel panel = panel_at(self.panels, number)
        return self.panels.owner[panel.rows[0]] if panel.below else NO_PANEL

    cdef path_sizes(self):
        """For each panel, the most numbers on a path from a leaf up to it."""
        cdef int64_t[::1] size = np.zeros(self.panels.first.shape[0] - 1, np.int64)
        cdef Py_ssize_t number, parent
        with nogil:
            for number in range(size.shape[0]):
                size[number] += self.panels.offset[number + 1] - self.panels.offset[number]
                parent = self.parent_of(number)
                if parent != NO_PANEL:
                    size[parent] = max(size[parent], size[number])
        return size

    def subtract_diagonal(self, const double[::1] values, const double[:, :, ::1] tables, int64_t allowance,
                          double[:, ::1] blocks, uint8_t[::1] is_exact):
        """blocks -= C_hr C_rr^-1 C_rh, on each hub's own equations. `blocks` has a row for each of those.

        A hub's column of C_rh reaches only the ancestors of its links' panels. Those whose paths are longer than
        `allowance` numbers are skipped, unless the hub's links pay for the whole factor. Less is then
        subtracted, which keeps the block positive definite, and the hub's first equation is cleared in `is_exact`.
        """
        cdef Py_ssize_t count = self.panels.first.shape[0] - 1
        cdef Py_ssize_t order = tables.shape[1]
        cdef const int64_t[::1] by_hub = np.argsort(np.asarray(self.links)["column"], kind="stable").astype(np.int64)
        cdef const int64_t[::1] path_size = self.path_sizes()
        cdef double[:, ::1] x = np.zeros((self.equations.shape[0], order))
        cdef double[::1] scratch = np.empty(scratch_size(self.panels, order))
        cdef int32_t[::1] reached_by = np.full(count, -1, np.int32)
        cdef int32_t[::1] reached = np.empty(count, np.int32)
        cdef Py_ssize_t begin = 0
        cdef Py_ssize_t end, hub, width, found, i, number, row, left, right
        cdef int64_t longest_path
        cdef Link link
        cdef Panel panel
        with nogil:
            while begin < by_hub.shape[0]:
                hub = self.links[by_hub[begin]].column
                width = self.shapes[self.links[by_hub[begin]].table, 1]
                end = begin
                while end < by_hub.shape[0] and self.links[by_hub[end]].column == hub:
                    end += 1
                longest_path = values.shape[0] if (end - begin) * allowance >= values.shape[0] else allowance

                # x = the hub's columns of C_rh, and the panels that they reach
                found = 0
                for i in range(begin, end):
                    link = self.links[by_hub[i]]
                    number = self.panels.owner[link.row]
                    if path_size[number] <= longest_path:
                        for row in range(self.shapes[link.table, 0]):
                            for right in range(width):
                                x[link.row + row, right] += link.coefficient * tables[link.table, row, right]
                    while number != NO_PANEL and reached_by[number] != hub:
                        if path_size[number] > longest_path:
                            is_exact[hub] = False
                            break
                        reached_by[number] = hub
                        reached[found] = number
                        found += 1
                        number = self.parent_of(number)
                qsort(&reached[0], found, sizeof(int32_t), ascending)

                # blocks -= (L^-1 x)' (L^-1 x), and x is left at zero
                for i in range(found):
                    panel = panel_at(self.panels, reached[i])
                    forward_panel(&panel, &values[0], &x[0, 0], 0, order, &scratch[0])
                    for row in range(panel.first, panel.first + panel.width):
                        for left in range(width):
                            for right in range(width):
                                blocks[hub + left, right] -= x[row, left] * x[row, right]
                for i in range(found):
                    panel = panel_at(self.panels, reached[i])
                    memset(&x[panel.first, 0], 0, panel.width * order * sizeof(double))
                    number = self.parent_of(reached[i])
                    if number != NO_PANEL and reached_by[number] != hub:
                        for row in range(panel.below):
                            memset(&x[panel.rows[row], 0], 0, order * sizeof(double))
                begin = end


def add_cross_sums(const int32_t[::1] a, const int32_t[::1] b, const int32_t[::1] table, const double[::1] coefficient,
                   const int32_t[:, ::1] shapes, const int32_t[::1] equation_of, const double[:, ::1] left,
                   const double[:, ::1] right, double[:, :, :, ::1] out):
    """out[table, row, column] += coefficient (left[a] right[b] + right[a] left[b]) / 2, for each item and vector."""
    cdef Py_ssize_t vectors = left.shape[1]
    cdef Py_ssize_t item, row, column, vector
    cdef const double* left_a
    cdef const double* right_a
    cdef const double* left_b
    cdef const double* right_b
    cdef double* total
    cdef double half
    with nogil:
        for item in range(a.shape[0]):
            half = coefficient[item] / 2
            for row in range(shapes[table[item], 0]):
                left_a = &left[equation_of[a[item]] + row, 0]
                right_a = &right[equation_of[a[item]] + row, 0]
                for column in range(shapes[table[item], 1]):
                    left_b = &left[equation_of[b[item]] + column, 0]
                    right_b = &right[equation_of[b[item]] + column, 0]
                    total = &out[table[item], row, column, 0]
                    for vector in range(vectors):
                        total[vector] += half * (left_a[vector] * right_b[vector] + right_a[vector] * left_b[vector])
