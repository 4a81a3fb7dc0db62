"""A fill-reducing order of a weighted graph, by approximate minimum degree on the quotient graph.

After Amestoy, Davis and Duff (1996). An eliminated node becomes an element, which stands for the clique
of its neighbours. A node's list holds its elements first, then the neighbours they do not cover.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t

import numpy as np

ctypedef packed struct Node:
    int64_t start  # of its list in the pool
    int32_t length, elements
    int32_t degree
    int32_t next, previous, bucket
    int32_t chained  # the next node with the same hash

NODE = np.dtype([("start", "i8")] + [
    (name, "i4") for name in "length elements degree next previous bucket chained".split()])


def adjacency(Py_ssize_t count, const int32_t[::1] a, const int32_t[::1] b):
    """Starts and neighbours of the graph with edges (a, b), without loops or repeats."""
    cdef int64_t[::1] start = np.zeros(count + 2, np.int64)
    cdef int32_t[::1] neighbours = np.empty(2 * a.shape[0], np.int32)
    cdef int32_t[::1] seen = np.full(count, -1, np.int32)
    cdef Py_ssize_t i, j, begin = 0, kept = 0
    with nogil:
        for i in range(a.shape[0]):
            if a[i] != b[i]:
                start[a[i] + 2] += 1
                start[b[i] + 2] += 1
        for i in range(count):
            start[i + 2] += start[i + 1]
        for i in range(a.shape[0]):
            if a[i] != b[i]:
                neighbours[start[a[i] + 1]] = b[i]
                neighbours[start[b[i] + 1]] = a[i]
                start[a[i] + 1] += 1
                start[b[i] + 1] += 1
        for i in range(count):
            for j in range(begin, start[i + 1]):
                if seen[neighbours[j]] != i:
                    seen[neighbours[j]] = i
                    neighbours[kept] = neighbours[j]
                    kept += 1
            begin, start[i + 1] = start[i + 1], kept
    return np.asarray(start)[:count + 1], np.asarray(neighbours)[:kept]


@cython.final
cdef class QuotientGraph:
    cdef Node[::1] nodes
    # The inner loops read only these three, which stay in cache better apart from the nodes.
    cdef int32_t[::1] weight  # 0 once merged or eliminated; negated while it lies in the pivot's element
    cdef int32_t[::1] clique  # an element's weight
    cdef int64_t[::1] stamp  # for an element: the base plus its weight outside the pivot; 0 once absorbed
    cdef int32_t[::1] pool, heads, hashed, merged_into
    cdef int64_t used, base, remaining
    cdef Py_ssize_t count, lowest

    def __init__(self, const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] weight):
        cdef Py_ssize_t i, j
        cdef Node* node
        self.count, self.base = weight.shape[0], 2
        self.nodes = np.zeros(self.count, NODE)
        self.weight, self.clique = np.zeros((2, self.count), np.int32)
        self.stamp = np.zeros(self.count, np.int64)
        self.pool = np.empty(3 * neighbours.shape[0] // 2 + 2 * self.count, np.int32)
        self.heads = np.full(np.sum(weight) + 1, -1, np.int32)
        self.hashed = np.full(self.count, -1, np.int32)
        self.merged_into = np.arange(self.count, dtype=np.int32)
        # Nodes that touch nearly everything, such as a mean, are left out and ordered last.
        cdef double crowded = max(40.0, 10 * sqrt(<double>self.count))
        for i in range(self.count):
            if start[i + 1] - start[i] <= crowded:
                self.weight[i] = weight[i]
                self.remaining += weight[i]
        for i in range(self.count):
            node = &self.nodes[i]
            if self.weight[i]:
                node.start, self.stamp[i] = self.used, 1
                for j in range(start[i], start[i + 1]):
                    if self.weight[neighbours[j]]:
                        self.pool[self.used] = neighbours[j]
                        self.used += 1
                        node.degree += weight[neighbours[j]]
                node.length = self.used - node.start
                self.enqueue(i, node.degree)

    cdef inline void enqueue(self, Py_ssize_t i, Py_ssize_t bucket) noexcept nogil:
        cdef Node* node = &self.nodes[i]
        node.bucket, node.previous, node.next = bucket, -1, self.heads[bucket]
        if node.next >= 0:
            self.nodes[node.next].previous = i
        self.heads[bucket] = i
        self.lowest = min(self.lowest, bucket)

    cdef inline void dequeue(self, Py_ssize_t i) noexcept nogil:
        cdef Node* node = &self.nodes[i]
        if node.next >= 0:
            self.nodes[node.next].previous = node.previous
        if node.previous >= 0:
            self.nodes[node.previous].next = node.next
        else:
            self.heads[node.bucket] = node.next

    cdef void compact(self) noexcept nogil:
        """Close the gaps in the pool. The head of each list is swapped for a mark that names its owner."""
        cdef int64_t read = 0, write = 0, i, _entry
        cdef int32_t head
        cdef Node* node
        for i in range(self.count):
            node = &self.nodes[i]
            if self.stamp[i] and node.length:
                head = self.pool[node.start]
                self.pool[node.start] = -1 - i
                node.start = head
        while read < self.used:
            if self.pool[read] >= 0:
                read += 1
                continue
            node = &self.nodes[-1 - self.pool[read]]
            self.pool[read] = node.start
            node.start = write
            for _entry in range(node.length):
                self.pool[write] = self.pool[read]
                read += 1
                write += 1
        self.used = write

    cdef void form_element(self, Py_ssize_t pivot) noexcept nogil:
        """Replace the pivot's list by the union of its neighbours and its elements, which it absorbs."""
        cdef Node* node = &self.nodes[pivot]
        cdef Node* source
        cdef int64_t begin, end, j, e, first
        cdef int32_t i
        if self.used + min(node.degree, self.count) > self.pool.shape[0]:
            self.compact()
        first, node.degree = self.used, 0
        self.remaining -= self.weight[pivot]
        self.weight[pivot] = 0
        for e in range(node.elements + 1):
            if e < node.elements:
                source = &self.nodes[self.pool[node.start + e]]
                begin, end = source.start, source.start + source.length
                self.stamp[self.pool[node.start + e]] = 0
            else:
                begin, end = node.start + node.elements, node.start + node.length
            for j in range(begin, end):
                i = self.pool[j]
                if self.weight[i] > 0:
                    node.degree += self.weight[i]
                    self.weight[i] = -self.weight[i]
                    self.dequeue(i)
                    self.pool[self.used] = i
                    self.used += 1
        node.start, node.length = first, self.used - first

    cdef void measure_elements(self, const int32_t* members, Py_ssize_t size) noexcept nogil:
        """Stamp each element that meets the pivot's with the weight it has outside it."""
        cdef Py_ssize_t m, j, element, weight
        cdef const int32_t* entries
        cdef int64_t* stamp = &self.stamp[0]
        cdef int64_t base = self.base
        for m in range(size):
            entries, weight = &self.pool[self.nodes[members[m]].start], self.weight[members[m]]
            for j in range(self.nodes[members[m]].elements):
                element = entries[j]
                if stamp[element] >= base:
                    stamp[element] += weight
                elif stamp[element]:
                    stamp[element] = base + self.clique[element] + weight

    cdef void prune(self, Py_ssize_t i, Py_ssize_t pivot) noexcept nogil:
        """Shorten a member's list, bound its degree outside the pivot's element, and hash it."""
        cdef Node* node = &self.nodes[i]
        cdef int32_t* entries = &self.pool[node.start]
        cdef const int32_t* weight = &self.weight[0]
        cdef int64_t* stamp = &self.stamp[0]
        cdef Py_ssize_t j, other, kept = 0, elements
        cdef int64_t outside = 0, base = self.base
        cdef uint32_t key = 0
        for j in range(node.elements):
            other = entries[j]
            if stamp[other] > base:
                outside += stamp[other] - base
                key += other
                entries[kept] = other
                kept += 1
            else:
                stamp[other] = 0
        elements = kept
        for j in range(node.elements, node.length):
            other = entries[j]
            if weight[other] > 0:
                outside += weight[other]
                key += other
                entries[kept] = other
                kept += 1
        if outside == 0:
            self.nodes[pivot].degree += weight[i]
            self.remaining += weight[i]
            self.weight[i], stamp[i], self.merged_into[i] = 0, 0, pivot
            return
        entries[kept] = entries[elements]
        entries[elements] = pivot
        node.elements, node.length, node.degree = elements + 1, kept + 1, min(node.degree, outside)
        node.bucket = key % <uint32_t>self.count
        node.chained, self.hashed[node.bucket] = self.hashed[node.bucket], i

    cdef void merge_twins(self, Py_ssize_t bucket) noexcept nogil:
        """Merge the nodes of one hash bucket whose lists are the same."""
        cdef Py_ssize_t i = self.hashed[bucket], other, j
        cdef Node* node
        cdef Node* twin
        self.hashed[bucket] = -1
        while i >= 0 and self.nodes[i].chained >= 0:
            node = &self.nodes[i]
            other = node.chained if self.weight[i] else -1
            if other >= 0:
                self.base += 1
                for j in range(node.start, node.start + node.length):
                    self.stamp[self.pool[j]] = self.base
            while other >= 0:
                twin = &self.nodes[other]
                if self.weight[other] and twin.length == node.length:
                    for j in range(twin.start, twin.start + twin.length):
                        if self.stamp[self.pool[j]] != self.base:
                            break
                    else:
                        self.weight[i] += self.weight[other]
                        self.weight[other], self.stamp[other], self.merged_into[other] = 0, 0, i
                other = twin.chained
            i = node.chained

    cdef Py_ssize_t eliminate_next(self) noexcept nogil:
        cdef Py_ssize_t pivot, m, kept = 0
        cdef int32_t weight
        cdef Node* element
        cdef Node* node
        cdef int32_t* members
        while self.heads[self.lowest] < 0:
            self.lowest += 1
        pivot = self.heads[self.lowest]
        self.dequeue(pivot)
        self.form_element(pivot)
        element = &self.nodes[pivot]
        members = &self.pool[0] + element.start
        self.measure_elements(members, element.length)
        for m in range(element.length):
            self.prune(members[m], pivot)
        self.base += self.heads.shape[0]
        for m in range(element.length):
            if self.weight[members[m]]:
                self.merge_twins(self.nodes[members[m]].bucket)
        self.base += 1
        for m in range(element.length):
            node, weight = &self.nodes[members[m]], -self.weight[members[m]]
            if weight:
                self.weight[members[m]] = weight
                node.degree = min(<int64_t>node.degree + element.degree, self.remaining) - weight
                self.enqueue(members[m], node.degree)
                members[kept] = members[m]
                kept += 1
        self.clique[pivot] = element.degree
        element.length, self.used = kept, element.start + kept
        return pivot


def minimum_degree(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] weight):
    """The nodes in the order in which to eliminate them."""
    cdef QuotientGraph graph = QuotientGraph(start, neighbours, weight)
    cdef int64_t[::1] turn = np.full(graph.count, graph.count, np.int64)
    cdef int32_t[::1] leader = graph.merged_into
    cdef Py_ssize_t step = 0, _
    while graph.remaining:
        with nogil:
            for _ in range(256):
                if graph.remaining:
                    turn[graph.eliminate_next()] = step
                    step += 1
        PyErr_CheckSignals()
    for i in range(graph.count):
        while leader[leader[i]] != leader[i]:
            leader[i] = leader[leader[i]]
    return np.argsort(np.asarray(turn)[leader], kind="stable").astype(np.int32)
