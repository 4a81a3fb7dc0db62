"""Products with the Schur complement S = C_hh - C_hr C_rr^-1 C_rh, where r is the rest and h are the hubs.

The rest falls into trees, which are coupled only through the hubs. A tree is small enough to stay in cache while
its right-hand side is formed, solved for and sent back to the hubs. A tree that is not is taken as small subtrees,
and the top that joins them.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from mivque._kernels.loops cimport Link, LinkRun, add_links, add_transposed_links
from mivque._kernels.panels cimport Panel, Panels, bisect, panel_at
from mivque._kernels.solve cimport backward_panel, forward_panel, scratch_size

import numpy as np

LINK = np.dtype([("coefficient", "f8"), ("row", "i4"), ("column", "i4"), ("table", "i4")], align=True)

cdef enum:
    NO_PANEL = -1

ctypedef struct Run:  # some whole subtrees of a part, or its top
    Py_ssize_t begin, end  # of its panels
    Py_ssize_t origin, size  # its first equation, and their number
    double* x  # size x vectors
    LinkRun links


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
    cdef const int64_t[::1] run_panel  # the first panel of each run of whole subtrees, and the end
    cdef const int64_t[::1] run_link  # the first link of each, and the end
    cdef Py_ssize_t largest_run  # in equations
    cdef Py_ssize_t top_first, top_size  # the equations of the last run, if it joins the others

    def __init__(self, Panels panels, links, shapes, equations, run_panel, run_link, bint has_top):
        self.panels = panels
        self.links = links
        self.shapes = shapes
        self.equations = equations
        self.run_panel = run_panel
        self.run_link = run_link
        sizes = np.diff(np.asarray(panels.first)[run_panel])
        self.top_size = sizes[len(sizes) - 1] if has_top else 0
        self.top_first = sizes.sum() - self.top_size
        self.largest_run = sizes[:len(sizes) - has_top].max()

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
                          double[:, ::1] blocks, uint8_t[::1] is_exact, Py_ssize_t share, Py_ssize_t shares):
        """blocks -= C_hr C_rr^-1 C_rh, on each hub's own equations. `blocks` has a row for each of those.

        A hub's column of C_rh reaches only the ancestors of its links' panels. Those whose paths are longer than
        `allowance` numbers are skipped, unless the hub's links pay for the whole factor. Less is then
        subtracted, which keeps the block positive definite, and the hub's first equation is cleared in `is_exact`.
        The hubs are dealt into `shares`, of which one is done.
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
        cdef Py_ssize_t dealt = 0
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
                dealt += 1
                if dealt % shares != share:
                    begin = end
                    continue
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


@cython.final
cdef class Substitution:
    """One thread's share of x_r = C_rr^-1 (right_r - C_rh hub_solution), for one part. Either array may be None.

    `right` and a `solution` are over all the caller's equations, and may be one array. Solving adds C_hr x_r to any
    `hub_totals`, and returns x_r' C_rr x_r for each vector if there is a `right`.

    If the part has a top, its runs first say what they take off the top's right-hand side. They are solved once
    the top is. That repeats their forward substitution, but stores nothing, and each run stays in cache.
    """

    cdef Coupling part
    cdef const double[::1] values
    cdef const double[:, :, ::1] tables
    cdef const uint8_t[::1] is_identity
    cdef const double[:, ::1] right
    cdef const double[:, ::1] hub_solution
    cdef bint has_right, has_hub_solution
    cdef Py_ssize_t vectors
    cdef double[:, ::1] work  # the top's equations, and then those of one run
    cdef double[::1] scratch
    cdef int32_t[::1] moved_rows

    def __init__(self, Coupling part, values, tables, is_identity, Py_ssize_t vectors, right, hub_solution):
        self.part = part
        self.values = values
        self.tables = tables
        self.is_identity = is_identity
        self.right = right
        self.hub_solution = hub_solution
        self.has_right = right is not None
        self.has_hub_solution = hub_solution is not None
        self.vectors = vectors
        self.work = np.empty((part.top_size + part.largest_run, vectors))
        self.scratch = np.empty(max(scratch_size(part.panels, vectors), tables.shape[1] * vectors))
        self.moved_rows = np.empty(part.panels.tallest, np.int32)

    cdef inline Run run_at(self, Py_ssize_t number) noexcept nogil:
        cdef Run run
        run.begin = self.part.run_panel[number]
        run.end = self.part.run_panel[number + 1]
        run.origin = self.part.panels.first[run.begin]
        run.size = self.part.panels.first[run.end] - run.origin
        run.x = &self.work[self.part.top_size if run.origin < self.part.top_first else 0, 0]
        run.links = LinkRun(NULL, self.part.run_link[number + 1] - self.part.run_link[number], self.tables.shape[1],
                            &self.tables[0, 0, 0], &self.part.shapes[0, 0], &self.is_identity[0], run.origin,
                            &self.scratch[0])
        if run.links.count:
            run.links.links = &self.part.links[self.part.run_link[number]]
        return run

    cdef inline Panel panel_of(self, const Run* run, Py_ssize_t number, bint with_top) noexcept nogil:
        """Its rows in the top are left off, or are numbered so that they fall just before the run's."""
        cdef Panel panel = panel_at(self.part.panels, number)
        cdef Py_ssize_t top_first = self.part.top_first
        cdef Py_ssize_t shift = run.origin - top_first - self.part.top_size
        cdef Py_ssize_t row
        if run.origin >= top_first or not panel.below or panel.rows[panel.below - 1] < top_first:
            return panel
        if with_top:
            for row in range(panel.below):
                self.moved_rows[row] = panel.rows[row] + (shift if panel.rows[row] >= top_first else 0)
            panel.rows = &self.moved_rows[0]
        else:
            panel.below = bisect(panel.rows, 0, panel.below, top_first)
        return panel

    cdef void load(self, const Run* run) noexcept nogil:
        """x = right_r - C_rh hub_solution."""
        cdef Py_ssize_t row_bytes = self.vectors * sizeof(double)
        cdef Py_ssize_t row
        if self.has_right:
            for row in range(run.size):
                memcpy(run.x + row * self.vectors, &self.right[self.part.equations[run.origin + row], 0], row_bytes)
        else:
            memset(run.x, 0, run.size * row_bytes)
        if self.has_hub_solution and run.links.count:
            add_links(run.links, -1, &self.hub_solution[0, 0], run.x, self.vectors)

    cdef void forward(self, const Run* run, bint with_top) noexcept nogil:
        """x = L^-1 x."""
        cdef Py_ssize_t number
        cdef Panel panel
        for number in range(run.begin, run.end):
            panel = self.panel_of(run, number, with_top)
            forward_panel(&panel, &self.values[0], run.x, run.origin, self.vectors, &self.scratch[0])

    cdef void finish(self, const Run* run, double* hub_totals, double* solution, double* energy) noexcept nogil:
        """Solve a run that is loaded, and whose top is solved. The first two arrays may be NULL."""
        cdef Py_ssize_t vectors = self.vectors
        cdef Py_ssize_t number, row, vector
        cdef Panel panel
        self.forward(run, False)
        for row in range(run.size if self.has_right else 0):
            for vector in range(vectors):
                energy[vector] += run.x[row * vectors + vector] * run.x[row * vectors + vector]
        for number in range(run.end - 1, run.begin - 1, -1):
            panel = self.panel_of(run, number, True)
            backward_panel(&panel, &self.values[0], run.x, run.origin, vectors, &self.scratch[0])
        if hub_totals != NULL and run.links.count:
            add_transposed_links(run.links, run.x, hub_totals, vectors)
        for row in range(run.size if solution != NULL else 0):
            memcpy(solution + self.part.equations[run.origin + row] * vectors, run.x + row * vectors,
                   vectors * sizeof(double))

    def change_of_top(self, Py_ssize_t begin, Py_ssize_t end):
        """What the runs `begin` to `end` add to the top's right-hand side."""
        cdef Py_ssize_t number
        cdef Run run
        top = np.asarray(self.work)[:self.part.top_size]
        top[:] = 0
        with nogil:
            for number in range(begin, end):
                run = self.run_at(number)
                self.load(&run)
                self.forward(&run, True)
        return top

    def solve_top(self, double[:, ::1] top, double[:, ::1] hub_totals, double[:, ::1] solution):
        """`top` holds the sum of the changes, and is overwritten by the top's solution."""
        cdef double[::1] energy = np.zeros(self.vectors)
        cdef double* of_hubs = start_of(hub_totals)
        cdef double* of_all = start_of(solution)
        cdef Run run = self.run_at(self.part.run_panel.shape[0] - 2)
        cdef Py_ssize_t row, vector
        with nogil:
            self.load(&run)
            for row in range(run.size):
                for vector in range(self.vectors):
                    self.work[row, vector] += top[row, vector]
            self.finish(&run, of_hubs, of_all, &energy[0])
        top[:] = self.work[:run.size]
        return np.asarray(energy)

    def solve(self, Py_ssize_t begin, Py_ssize_t end, const double[:, ::1] top, double[:, ::1] hub_totals,
              double[:, ::1] solution):
        """The runs `begin` to `end`, given the solution of the top."""
        cdef double[::1] energy = np.zeros(self.vectors)
        cdef double* of_hubs = start_of(hub_totals)
        cdef double* of_all = start_of(solution)
        cdef Py_ssize_t number
        cdef Run run
        np.asarray(self.work)[:self.part.top_size] = top
        with nogil:
            for number in range(begin, end):
                run = self.run_at(number)
                self.load(&run)
                self.finish(&run, of_hubs, of_all, &energy[0])
        return np.asarray(energy)


cdef double* start_of(double[:, ::1] array):
    return NULL if array is None or not array.shape[0] else &array[0, 0]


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
