"""Pedigree recursions. Parents are row numbers, and -1 is unknown.

With T the gene-flow matrix and D the Mendelian sampling variances, A = T D T'.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int32_t, uint8_t

import numpy as np

cdef double NEGLIGIBLE = 1e-18  # a share of genes that is not followed further
cdef double ROUNDING = 1e-14  # an inbreeding coefficient that is taken for zero

cdef enum:
    END_OF_QUEUE = -1
    NOT_QUEUED = -2
    VISITS_BETWEEN_SIGNALS = 1000000


def parents_first(const int32_t[:, ::1] parents):
    """An order with parents before offspring, and each animal's generation; or a loop, and None.

    From each animal in turn, `path` climbs through ancestors that have no place yet.
    """
    cdef Py_ssize_t count = parents.shape[0]
    cdef int32_t[::1] order = np.empty(count, np.int32)
    cdef int32_t[::1] generation = np.full(count, -1, np.int32)  # -1 until an animal is placed
    cdef int32_t[::1] path = np.empty(count, np.int32)
    cdef uint8_t[::1] entered = np.zeros(count, np.uint8)
    cdef Py_ssize_t placed = 0
    cdef Py_ssize_t youngest, depth, animal, parent, side
    for youngest in range(count):
        if entered[youngest]:
            continue
        path[0] = youngest
        depth = 1
        while depth:
            animal = path[depth - 1]
            entered[animal] = True
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0 and generation[parent] < 0:
                    if entered[parent]:  # it is on the path, and so is its own ancestor
                        walked = np.asarray(path)[:depth]
                        return walked[np.argmax(walked == parent):], None
                    path[depth] = parent
                    depth += 1
                    break
            else:  # both parents are placed or unknown
                generation[animal] = 0
                for side in range(2):
                    parent = parents[animal, side]
                    if parent >= 0:
                        generation[animal] = max(generation[animal], generation[parent] + 1)
                order[placed] = animal
                placed += 1
                depth -= 1
    return np.asarray(order), np.asarray(generation)


ctypedef packed struct Animal:
    double share  # of its Mendelian sampling term in the difference being traced
    double mendelian  # that term's variance
    int32_t sire, dam, generation
    int32_t next  # in its generation's queue

ANIMAL = np.dtype([
    ("share", "f8"), ("mendelian", "f8"), ("sire", "i4"), ("dam", "i4"), ("generation", "i4"), ("next", "i4"),
])


@cython.final
cdef class Tracer:
    """Follows shares of genes from the young to the old, a generation at a time."""

    cdef Animal[::1] animals
    cdef int32_t[::1] queue  # the first queued animal of each generation
    cdef int32_t[::1] pending  # the generations that have a queue, ascending
    cdef Py_ssize_t pending_count
    cdef Py_ssize_t visits

    def __init__(self, animals):
        self.animals = animals
        self.queue = np.full(len(animals), END_OF_QUEUE, np.int32)
        self.pending = np.empty(len(animals), np.int32)

    cdef inline void add_pending(self, int32_t generation) noexcept nogil:
        cdef Py_ssize_t at = self.pending_count
        while at and self.pending[at - 1] > generation:
            self.pending[at] = self.pending[at - 1]
            at -= 1
        self.pending[at] = generation
        self.pending_count += 1

    cdef inline void add_share(self, Py_ssize_t number, double share) noexcept nogil:
        cdef Animal* animal = &self.animals[number]
        animal.share += share
        if animal.next != NOT_QUEUED:
            return
        animal.next = self.queue[animal.generation]
        self.queue[animal.generation] = number
        if animal.next == END_OF_QUEUE:
            self.add_pending(animal.generation)

    cdef double difference_variance(self, Py_ssize_t sire, Py_ssize_t dam) noexcept nogil:
        """Var(u_sire - u_dam). Shares of a remote ancestor cancel or fade, so deep pedigrees stop early."""
        cdef double variance = 0
        cdef double share
        cdef Py_ssize_t number, generation
        cdef Animal* animal
        self.add_share(sire, 1)
        self.add_share(dam, -1)
        while self.pending_count:
            self.pending_count -= 1
            generation = self.pending[self.pending_count]
            number = self.queue[generation]
            self.queue[generation] = END_OF_QUEUE
            while number >= 0:
                animal = &self.animals[number]
                number = animal.next
                share = animal.share
                animal.next = NOT_QUEUED
                animal.share = 0
                variance += share * share * animal.mendelian
                self.visits += 1
                if fabs(share) > NEGLIGIBLE:
                    if animal.sire >= 0:
                        self.add_share(animal.sire, share / 2)
                    if animal.dam >= 0:
                        self.add_share(animal.dam, share / 2)
        return variance


def variances(const int32_t[:, ::1] parents, const int32_t[::1] generation, const int32_t[::1] eldest_sib,
              bint inbreeding):
    """The diagonals of A and D for a sorted pedigree. `eldest_sib` is the first animal of the same mating.

    Without `inbreeding`, D is that of parents that are not inbred, and A is what that D implies.
    """
    cdef Py_ssize_t count = parents.shape[0]
    animals = np.zeros(count, ANIMAL)
    cdef Tracer tracer = Tracer(animals)
    cdef double[::1] diagonal = np.zeros(count)
    cdef Py_ssize_t number = 0
    cdef Py_ssize_t side, known_parents
    cdef double parents_diagonal, sum_variance
    cdef Animal* animal
    while number < count:
        with nogil:
            tracer.visits = 0
            while number < count and tracer.visits < VISITS_BETWEEN_SIGNALS:
                animal = &tracer.animals[number]
                animal.sire = parents[number, 0]
                animal.dam = parents[number, 1]
                animal.generation = generation[number]
                animal.next = NOT_QUEUED

                # d = 1 - (a_ss + a_dd) / 4, over the parents that are known
                known_parents = 0
                parents_diagonal = 0
                for side in range(2):
                    if parents[number, side] >= 0:
                        known_parents += 1
                        parents_diagonal += diagonal[parents[number, side]]
                animal.mendelian = 1 - (parents_diagonal if inbreeding else <double>known_parents) / 4

                # a_ii = d + Var(u_s + u_d) / 4
                if eldest_sib[number] < number:
                    diagonal[number] = diagonal[eldest_sib[number]]
                else:
                    sum_variance = parents_diagonal
                    if known_parents == 2:
                        sum_variance = 2 * parents_diagonal - tracer.difference_variance(animal.sire, animal.dam)
                    diagonal[number] = animal.mendelian + sum_variance / 4
                if diagonal[number] < 1 + ROUNDING:
                    diagonal[number] = 1
                number += 1
        PyErr_CheckSignals()
    return np.asarray(diagonal), np.maximum(animals["mendelian"], 0)


def flow_down(const int32_t[:, ::1] parents, double[:, ::1] x):
    """x = T x: each animal gains half of each parent's value."""
    cdef Py_ssize_t animal, side, parent, column
    with nogil:
        for animal in range(parents.shape[0]):
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0:
                    for column in range(x.shape[1]):
                        x[animal, column] += 0.5 * x[parent, column]


def flow_up(const int32_t[:, ::1] parents, double[:, ::1] x):
    """x = T' x: each parent gains half of each offspring's value."""
    cdef Py_ssize_t animal, side, parent, column
    with nogil:
        for animal in range(parents.shape[0] - 1, -1, -1):
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0:
                    for column in range(x.shape[1]):
                        x[parent, column] += 0.5 * x[animal, column]
