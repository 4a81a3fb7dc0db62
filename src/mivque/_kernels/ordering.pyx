"""A fill-reducing order of a weighted graph, by approximate minimum degree on the quotient graph.

After Amestoy, Davis and Duff (1996). An eliminated node becomes an element, which stands for the clique
of its neighbours, its members. A node's list holds its elements first, then the neighbours they do not cover.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t

import numpy as np

cdef enum:
    NO_NODE = -1
    PIVOTS_BETWEEN_SIGNALS = 256

cdef enum:  # stamps that lie below every base
    GONE = 0  # absorbed, merged or left out
    PRESENT = 1

ctypedef packed struct Node:
    int64_t start  # of its list in the pool
    int32_t length  # of its list
    int32_t elements  # at the head of its list
    int32_t degree  # a bound on the weight of its neighbours; for an element, the weight of its members
    int32_t next, previous  # among the nodes of the same degree
    int32_t bucket  # its degree while it is queued, and its hash while it lies in the pivot's element
    int32_t chained  # the next node with the same hash

NODE = np.dtype([
    ("start", "i8"), ("length", "i4"), ("elements", "i4"), ("degree", "i4"),
    ("next", "i4"), ("previous", "i4"), ("bucket", "i4"), ("chained", "i4"),
])


def adjacency(Py_ssize_t count, const int32_t[::1] a, const int32_t[::1] b):
    """Starts and neighbours of the graph with edges (a, b), without loops or repeats."""
    cdef int64_t[::1] start = np.zeros(count + 2, np.int64)
    cdef int32_t[::1] neighbours = np.empty(2 * a.shape[0], np.int32)
    cdef int32_t[::1] seen_from = np.full(count, NO_NODE, np.int32)
    cdef Py_ssize_t begin = 0
    cdef Py_ssize_t kept = 0
    cdef Py_ssize_t edge, node
    with nogil:
        # A counting sort. start[node + 1] is a node's cursor, and so ends as the start of the next.
        for edge in range(a.shape[0]):
            if a[edge] != b[edge]:
                start[a[edge] + 2] += 1
                start[b[edge] + 2] += 1
        for node in range(count):
            start[node + 2] += start[node + 1]
        for edge in range(a.shape[0]):
            if a[edge] != b[edge]:
                neighbours[start[a[edge] + 1]] = b[edge]
                neighbours[start[b[edge] + 1]] = a[edge]
                start[a[edge] + 1] += 1
                start[b[edge] + 1] += 1

        # Drop the repeats, and close the gaps.
        for node in range(count):
            for edge in range(begin, start[node + 1]):
                if seen_from[neighbours[edge]] != node:
                    seen_from[neighbours[edge]] = node
                    neighbours[kept] = neighbours[edge]
                    kept += 1
            begin = start[node + 1]
            start[node + 1] = kept
    return np.asarray(start)[:count + 1], np.asarray(neighbours)[:kept]


@cython.final
cdef class QuotientGraph:
    cdef Py_ssize_t count
    cdef Node[::1] nodes
    cdef int32_t[::1] merged_into  # the node with which each is eliminated
    cdef int64_t remaining  # the weight still to be eliminated

    # The inner loops read only these three, which stay in cache better apart from the nodes.
    cdef int32_t[::1] weight  # 0 once merged or eliminated; negated while it lies in the pivot's element
    cdef int32_t[::1] clique  # an element's weight
    cdef int64_t[::1] stamp  # for an element that meets the pivot's: the base plus its weight outside
    cdef int64_t base  # it rises past every stamp, so that none need be cleared

    cdef int32_t[::1] pool  # all the lists
    cdef int64_t pool_used
    cdef int32_t[::1] first_of_degree
    cdef Py_ssize_t lowest_degree
    cdef int32_t[::1] first_of_hash

    def __init__(self, const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] weight,
                 double crowded):
        """Nodes with more neighbours than `crowded` are left out."""
        self.count = weight.shape[0]
        self.nodes = np.zeros(self.count, NODE)
        self.merged_into = np.arange(self.count, dtype=np.int32)
        self.weight = np.zeros(self.count, np.int32)
        self.clique = np.zeros(self.count, np.int32)
        self.stamp = np.zeros(self.count, np.int64)
        self.base = PRESENT + 1
        self.pool = np.empty(3 * neighbours.shape[0] // 2 + 2 * self.count, np.int32)
        self.first_of_degree = np.full(np.sum(weight) + 1, NO_NODE, np.int32)
        self.first_of_hash = np.full(self.count, NO_NODE, np.int32)

        cdef Py_ssize_t number, edge
        cdef Node* node
        for number in range(self.count):
            if start[number + 1] - start[number] <= crowded:
                self.weight[number] = weight[number]
                self.remaining += weight[number]

        for number in range(self.count):
            if not self.weight[number]:
                continue
            node = &self.nodes[number]
            node.start = self.pool_used
            self.stamp[number] = PRESENT
            for edge in range(start[number], start[number + 1]):
                if self.weight[neighbours[edge]]:
                    self.pool[self.pool_used] = neighbours[edge]
                    self.pool_used += 1
                    node.degree += weight[neighbours[edge]]
            node.length = self.pool_used - node.start
            self.enqueue(number, node.degree)

    cdef inline void enqueue(self, Py_ssize_t number, Py_ssize_t degree) noexcept nogil:
        cdef Node* node = &self.nodes[number]
        node.bucket = degree
        node.previous = NO_NODE
        node.next = self.first_of_degree[degree]
        if node.next != NO_NODE:
            self.nodes[node.next].previous = number
        self.first_of_degree[degree] = number
        self.lowest_degree = min(self.lowest_degree, degree)

    cdef inline void dequeue(self, Py_ssize_t number) noexcept nogil:
        cdef Node* node = &self.nodes[number]
        if node.next != NO_NODE:
            self.nodes[node.next].previous = node.previous
        if node.previous != NO_NODE:
            self.nodes[node.previous].next = node.next
        else:
            self.first_of_degree[node.bucket] = node.next

    cdef inline void merge(self, Py_ssize_t number, Py_ssize_t into) noexcept nogil:
        self.weight[number] = 0
        self.stamp[number] = GONE
        self.merged_into[number] = into

    cdef void compact(self) noexcept nogil:
        """Close the gaps in the pool. The head of each list is swapped for a mark that names its owner."""
        cdef int64_t read = 0
        cdef int64_t write = 0
        cdef int64_t number, _entry
        cdef int32_t head
        cdef Node* node
        for number in range(self.count):
            node = &self.nodes[number]
            if self.stamp[number] != GONE and node.length:
                head = self.pool[node.start]
                self.pool[node.start] = -1 - number
                node.start = head
        while read < self.pool_used:
            if self.pool[read] >= 0:  # in a gap
                read += 1
                continue
            node = &self.nodes[-1 - self.pool[read]]
            self.pool[read] = node.start
            node.start = write
            for _entry in range(node.length):
                self.pool[write] = self.pool[read]
                read += 1
                write += 1
        self.pool_used = write

    cdef inline void add_members(self, Node* element, int64_t begin, int64_t end) noexcept nogil:
        """Append to the element that is being formed the nodes of pool[begin:end] that it lacks."""
        cdef int64_t entry
        cdef int32_t member
        for entry in range(begin, end):
            member = self.pool[entry]
            if self.weight[member] > 0:
                element.degree += self.weight[member]
                self.weight[member] = -self.weight[member]
                self.dequeue(member)
                self.pool[self.pool_used] = member
                self.pool_used += 1

    cdef void form_element(self, Py_ssize_t pivot) noexcept nogil:
        """Replace the pivot's list by the union of its neighbours and its elements, which it absorbs."""
        cdef Node* node = &self.nodes[pivot]
        cdef Node* absorbed
        cdef int64_t new_start, entry
        if self.pool_used + min(node.degree, self.count) > self.pool.shape[0]:
            self.compact()
        new_start = self.pool_used
        node.degree = 0
        self.remaining -= self.weight[pivot]
        self.weight[pivot] = 0
        for entry in range(node.start, node.start + node.elements):
            absorbed = &self.nodes[self.pool[entry]]
            self.stamp[self.pool[entry]] = GONE
            self.add_members(node, absorbed.start, absorbed.start + absorbed.length)
        self.add_members(node, node.start + node.elements, node.start + node.length)
        node.start = new_start
        node.length = self.pool_used - new_start

    cdef void measure_elements(self, const int32_t* members, Py_ssize_t size) noexcept nogil:
        """Stamp each element that meets the pivot's with the weight it has outside it."""
        cdef int64_t* stamp = &self.stamp[0]
        cdef int64_t base = self.base
        cdef Py_ssize_t i, entry, element, member_weight
        cdef const int32_t* entries
        for i in range(size):
            entries = &self.pool[self.nodes[members[i]].start]
            member_weight = -self.weight[members[i]]
            for entry in range(self.nodes[members[i]].elements):
                element = entries[entry]
                if stamp[element] >= base:
                    stamp[element] -= member_weight
                elif stamp[element] != GONE:
                    stamp[element] = base + self.clique[element] - member_weight

    cdef void prune(self, Py_ssize_t member, Py_ssize_t pivot) noexcept nogil:
        """Shorten a member's list, bound its degree outside the pivot's element, and hash it."""
        cdef Node* node = &self.nodes[member]
        cdef int32_t* entries = &self.pool[node.start]
        cdef const int32_t* weight = &self.weight[0]
        cdef int64_t* stamp = &self.stamp[0]
        cdef int64_t base = self.base
        cdef int64_t outside = 0
        cdef uint32_t entry_sum = 0
        cdef Py_ssize_t kept = 0
        cdef Py_ssize_t entry, other, kept_elements, member_weight

        # An element that lies wholly inside the pivot's is absorbed.
        for entry in range(node.elements):
            other = entries[entry]
            if stamp[other] > base:
                outside += stamp[other] - base
                entry_sum += other
                entries[kept] = other
                kept += 1
            else:
                stamp[other] = GONE
        kept_elements = kept

        # A neighbour inside the pivot's element is covered by it.
        for entry in range(node.elements, node.length):
            other = entries[entry]
            if weight[other] > 0:
                outside += weight[other]
                entry_sum += other
                entries[kept] = other
                kept += 1

        # A member with nothing outside is eliminated with the pivot.
        if outside == 0:
            member_weight = -weight[member]
            self.nodes[pivot].degree -= member_weight
            self.remaining -= member_weight
            self.merge(member, pivot)
            return

        # The pivot joins the elements, in the place of a neighbour that moves to the end.
        entries[kept] = entries[kept_elements]
        entries[kept_elements] = pivot
        node.elements = kept_elements + 1
        node.length = kept + 1
        node.degree = min(node.degree, outside)
        node.bucket = entry_sum % <uint32_t>self.count
        node.chained = self.first_of_hash[node.bucket]
        self.first_of_hash[node.bucket] = member

    cdef inline bint is_all_stamped(self, const Node* node) noexcept nogil:
        cdef Py_ssize_t entry
        for entry in range(node.start, node.start + node.length):
            if self.stamp[self.pool[entry]] != self.base:
                return False
        return True

    cdef void merge_twins(self, Py_ssize_t bucket) noexcept nogil:
        """Merge the nodes of one hash bucket whose lists are the same."""
        cdef Py_ssize_t number = self.first_of_hash[bucket]
        cdef Py_ssize_t other, entry
        cdef Node* node
        cdef Node* twin
        self.first_of_hash[bucket] = NO_NODE
        while number != NO_NODE and self.nodes[number].chained != NO_NODE:
            node = &self.nodes[number]
            if self.weight[number]:
                self.base += 1
                for entry in range(node.start, node.start + node.length):
                    self.stamp[self.pool[entry]] = self.base
                other = node.chained
                while other != NO_NODE:
                    twin = &self.nodes[other]
                    if self.weight[other] and twin.length == node.length and self.is_all_stamped(twin):
                        self.weight[number] += self.weight[other]
                        self.merge(other, number)
                    other = twin.chained
            number = node.chained

    cdef inline void requeue_members(self, Py_ssize_t pivot) noexcept nogil:
        """Queue the members that are left at their new degrees, and drop the others from the element."""
        cdef Node* element = &self.nodes[pivot]
        cdef int32_t* members = &self.pool[0] + element.start
        cdef Py_ssize_t kept = 0
        cdef Py_ssize_t i
        cdef int32_t member, member_weight
        cdef Node* node
        for i in range(element.length):
            member = members[i]
            member_weight = -self.weight[member]
            if member_weight:
                node = &self.nodes[member]
                self.weight[member] = member_weight
                node.degree = min(<int64_t>node.degree + element.degree, self.remaining) - member_weight
                self.enqueue(member, node.degree)
                members[kept] = member
                kept += 1
        self.clique[pivot] = element.degree
        element.length = kept
        self.pool_used = element.start + kept

    cdef inline Py_ssize_t least_degree(self) noexcept nogil:
        while self.first_of_degree[self.lowest_degree] == NO_NODE:
            self.lowest_degree += 1
        return self.lowest_degree

    cdef inline Py_ssize_t unseen_weight(self, int64_t begin, int64_t end) noexcept nogil:
        """The weight of the nodes of pool[begin:end] that are not yet stamped with the base, which they then are."""
        cdef Py_ssize_t total = 0
        cdef int64_t entry
        cdef int32_t other
        for entry in range(begin, end):
            other = self.pool[entry]
            if self.weight[other] and self.stamp[other] != self.base:
                self.stamp[other] = self.base
                total += self.weight[other]
        return total

    cdef Py_ssize_t measure_degrees(self) noexcept nogil:
        """Queue every node again at its exact degree, and weigh every element again. Return the largest degree."""
        cdef Py_ssize_t largest = 0
        cdef Py_ssize_t number, entry
        cdef Node* node
        cdef Node* element
        for number in range(self.count):
            if self.stamp[number] == GONE:
                continue
            node = &self.nodes[number]
            self.base += 1
            if not self.weight[number]:
                self.clique[number] = self.unseen_weight(node.start, node.start + node.length)
                continue
            self.stamp[number] = self.base
            node.degree = self.unseen_weight(node.start + node.elements, node.start + node.length)
            for entry in range(node.start, node.start + node.elements):
                element = &self.nodes[self.pool[entry]]
                node.degree += self.unseen_weight(element.start, element.start + element.length)
            self.dequeue(number)
            self.enqueue(number, node.degree)
            largest = max(largest, node.degree)
        self.base += 1
        return largest

    cdef void leave_out(self, Py_ssize_t least_degree) noexcept nogil:
        """Take the nodes of this degree or more out of the graph."""
        cdef Py_ssize_t number
        for number in range(self.count):
            if self.weight[number] and self.nodes[number].degree >= least_degree:
                self.dequeue(number)
                self.remaining -= self.weight[number]
                self.weight[number] = 0
                self.stamp[number] = GONE

    cdef Py_ssize_t eliminate_next(self) noexcept nogil:
        """Eliminate a node of the lowest degree, and return it."""
        cdef Py_ssize_t pivot, size, i
        cdef const int32_t* members
        pivot = self.first_of_degree[self.least_degree()]
        self.dequeue(pivot)

        self.form_element(pivot)
        members = &self.pool[0] + self.nodes[pivot].start
        size = self.nodes[pivot].length

        self.measure_elements(members, size)
        for i in range(size):
            self.prune(members[i], pivot)
        self.base += self.first_of_degree.shape[0]  # more than any element's weight

        for i in range(size):
            if self.weight[members[i]]:
                self.merge_twins(self.nodes[members[i]].bucket)
        self.base += 1

        self.requeue_members(pivot)
        return pivot


cdef turns(QuotientGraph graph, Py_ssize_t tallest_front):
    """When each node is eliminated; the number of nodes for those that are left out.

    Whenever the next front would be too tall, the nodes of the highest degrees are left out. Each time the bar
    for that is at least halved, so it happens only a few times.
    """
    cdef int64_t[::1] turn = np.full(graph.count, graph.count, np.int64)
    cdef int32_t[::1] leader = graph.merged_into
    cdef Py_ssize_t pivots = 0
    cdef Py_ssize_t bar = graph.remaining
    cdef Py_ssize_t node, largest, _
    while graph.remaining:
        with nogil:
            for _ in range(PIVOTS_BETWEEN_SIGNALS):
                if not graph.remaining:
                    break
                if graph.least_degree() <= tallest_front:
                    turn[graph.eliminate_next()] = pivots
                    pivots += 1
                    continue
                largest = graph.measure_degrees()
                if graph.least_degree() > tallest_front:
                    bar = min(bar, largest) // 2
                    graph.leave_out(bar)
                    graph.measure_degrees()
                break
        PyErr_CheckSignals()

    # A merged node takes the turn of the pivot that it ended up in.
    for node in range(graph.count):
        while leader[leader[node]] != leader[node]:
            leader[node] = leader[leader[node]]
    return np.asarray(turn)[leader]


def minimum_degree(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] weight):
    """The nodes in the order in which to eliminate them."""
    # Nodes that touch nearly everything, such as a mean, are left out and ordered last.
    cdef QuotientGraph graph = QuotientGraph(start, neighbours, weight, max(40.0, 10 * sqrt(<double>weight.shape[0])))
    return np.argsort(turns(graph, graph.remaining), kind="stable").astype(np.int32)


def order_without_hubs(const int64_t[::1] start, const int32_t[::1] neighbours, const int32_t[::1] weight,
                       Py_ssize_t crowded, Py_ssize_t tallest_front):
    """The nodes that can be eliminated with small fronts, in their order."""
    turn = turns(QuotientGraph(start, neighbours, weight, crowded), tallest_front)
    return np.argsort(turn, kind="stable")[:np.count_nonzero(turn < len(turn))].astype(np.int32)
