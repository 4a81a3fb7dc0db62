"""Pedigree recursions. Parents are row numbers, and -1 is unknown.

With T the gene-flow matrix and D the Mendelian sampling variances, A = T D T'.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int32_t, uint8_t

import numpy as np

cdef double NEGLIGIBLE = 1e-18


def parents_first(const int32_t[:, ::1] parents):
    """An order with parents before offspring, and each animal's generation; or a loop, and None."""
    cdef Py_ssize_t count = parents.shape[0], root, depth, placed = 0, animal, parent, side
    cdef int32_t[::1] order = np.empty(count, np.int32), path = np.empty(count, np.int32)
    cdef int32_t[::1] generation = np.full(count, -1, np.int32)
    cdef uint8_t[::1] entered = np.zeros(count, np.uint8)
    for root in range(count):
        depth, path[0] = 0 if entered[root] else 1, root
        while depth:
            animal = path[depth - 1]
            entered[animal] = True
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0 and generation[parent] < 0:
                    if entered[parent]:
                        walked = np.asarray(path)[:depth]
                        return walked[np.argmax(walked == parent):], None
                    path[depth] = parent
                    depth += 1
                    break
            else:
                generation[animal] = 0
                for side in range(2):
                    if parents[animal, side] >= 0:
                        generation[animal] = max(generation[animal], generation[parents[animal, side]] + 1)
                order[placed] = animal
                placed += 1
                depth -= 1
    return np.asarray(order), np.asarray(generation)


ctypedef packed struct Animal:
    double share, mendelian
    int32_t sire, dam, generation
    int32_t next  # in its generation's queue; -2 when not queued

ANIMAL = np.dtype([("share", "f8"), ("mendelian", "f8")] + [
    (name, "i4") for name in "sire dam generation next".split()])


@cython.final
cdef class Tracer:
    """Follows shares of genes from the young to the old, a generation at a time."""

    cdef Animal[::1] animals
    cdef int32_t[::1] queue, pending
    cdef Py_ssize_t waiting, visits

    cdef inline void add(self, Py_ssize_t i, double share) noexcept nogil:
        cdef Animal* animal = &self.animals[i]
        cdef Py_ssize_t at = self.waiting
        animal.share += share
        if animal.next != -2:
            return
        animal.next, self.queue[animal.generation] = self.queue[animal.generation], i
        if animal.next < 0:
            while at and self.pending[at - 1] > animal.generation:
                self.pending[at] = self.pending[at - 1]
                at -= 1
            self.pending[at] = animal.generation
            self.waiting += 1

    cdef double difference(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        """Var(u_a - u_b). Shares of a remote ancestor cancel or fade, so deep pedigrees stop early."""
        cdef double variance = 0, share
        cdef Py_ssize_t i, generation
        cdef Animal* animal
        self.add(a, 1)
        self.add(b, -1)
        while self.waiting:
            self.waiting -= 1
            generation = self.pending[self.waiting]
            i, self.queue[generation] = self.queue[generation], -1
            while i >= 0:
                animal = &self.animals[i]
                i, share = animal.next, animal.share
                animal.next, animal.share = -2, 0
                variance += share * share * animal.mendelian
                self.visits += 1
                if fabs(share) > NEGLIGIBLE:
                    if animal.sire >= 0:
                        self.add(animal.sire, share / 2)
                    if animal.dam >= 0:
                        self.add(animal.dam, share / 2)
        return variance


def variances(const int32_t[:, ::1] parents, const int32_t[::1] generation, const int32_t[::1] eldest_sib,
              bint inbreeding):
    """The diagonals of A and D for a sorted pedigree. `eldest_sib` is the first animal of the same mating.

    Without `inbreeding`, D is that of parents that are not inbred, and A is what that D implies.
    """
    cdef Py_ssize_t count = parents.shape[0], i = 0, sire, dam
    cdef double[::1] own = np.zeros(count)
    cdef double total
    cdef Tracer tracer = Tracer()
    cdef Animal* animal
    animals = np.zeros(count, ANIMAL)
    tracer.animals = animals
    tracer.queue, tracer.pending = np.full(count, -1, np.int32), np.empty(count, np.int32)
    while i < count:
        with nogil:
            tracer.visits = 0
            while i < count and tracer.visits < 1000000:
                sire, dam, animal = parents[i, 0], parents[i, 1], &tracer.animals[i]
                animal.sire, animal.dam, animal.generation, animal.next = sire, dam, generation[i], -2
                total = (own[sire] if sire >= 0 else 0) + (own[dam] if dam >= 0 else 0)
                animal.mendelian = 1 - (total if inbreeding else (sire >= 0) + (dam >= 0)) / 4.0
                if eldest_sib[i] < i:
                    own[i] = own[eldest_sib[i]]
                elif sire >= 0 and dam >= 0:
                    own[i] = animal.mendelian + (2 * total - tracer.difference(sire, dam)) / 4
                else:
                    own[i] = animal.mendelian + total / 4
                if own[i] < 1 + 1e-14:
                    own[i] = 1
                i += 1
        PyErr_CheckSignals()
    return np.asarray(own), np.maximum(animals["mendelian"], 0)


def flow_down(const int32_t[:, ::1] parents, double[:, ::1] x):
    """x = T x: each animal gains half of each parent's value."""
    cdef Py_ssize_t i, side, c, parent
    with nogil:
        for i in range(parents.shape[0]):
            for side in range(2):
                parent = parents[i, side]
                if parent >= 0:
                    for c in range(x.shape[1]):
                        x[i, c] += 0.5 * x[parent, c]


def flow_up(const int32_t[:, ::1] parents, double[:, ::1] x):
    """x = T' x: each parent gains half of each offspring's value."""
    cdef Py_ssize_t i, side, c, parent
    with nogil:
        for i in range(parents.shape[0] - 1, -1, -1):
            for side in range(2):
                parent = parents[i, side]
                if parent >= 0:
                    for c in range(x.shape[1]):
                        x[parent, c] += 0.5 * x[i, c]
