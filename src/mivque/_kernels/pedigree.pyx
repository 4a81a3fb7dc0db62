"""Pedigree recursions. Parents are row numbers, and -1 is unknown.

With T the gene-flow matrix and D the Mendelian sampling variances, A = T D T'.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int32_t, uint8_t, uint64_t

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
    cdef const double[:, ::1] gamma  # among the metafounders, which are the first animals
    cdef int32_t[::1] reached  # the metafounders that the difference being traced has a share of
    cdef double[::1] reached_shares
    cdef double dam_share

    def __init__(self, animals, gamma, dam_share):
        self.animals = animals
        self.dam_share = dam_share
        self.gamma = gamma
        self.reached = np.empty(len(gamma), np.int32)
        self.reached_shares = np.empty(len(gamma))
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
        cdef Py_ssize_t number, generation, first, second
        cdef Py_ssize_t reached_count = 0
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
                if number < self.gamma.shape[0]:
                    self.reached[reached_count] = number
                    self.reached_shares[reached_count] = animal.share
                    reached_count += 1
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
                        self.add_share(animal.dam, share * self.dam_share)
        for first in range(reached_count):
            for second in range(first):
                share = self.reached_shares[first] * self.reached_shares[second]
                variance += 2 * share * self.gamma[self.reached[first], self.reached[second]]
        return variance


def variances(const int32_t[:, ::1] parents, const int32_t[::1] generation, const int32_t[::1] eldest_sib,
              bint inbreeding, double dam_share=0.5, gamma=None):
    """The diagonals of A and D for a sorted pedigree. `eldest_sib` is the first animal of the same mating.

    Without `inbreeding`, D is that of parents that are not inbred, and A is what that D implies.
    """
    cdef Py_ssize_t count = parents.shape[0]
    animals = np.zeros(count, ANIMAL)
    cdef Tracer tracer = Tracer(animals, np.zeros((0, 0)) if gamma is None else gamma, dam_share)
    cdef double[::1] diagonal = np.zeros(count)
    cdef Py_ssize_t number = 0
    cdef double of_sire, of_dam, inherited, between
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
                of_sire = diagonal[animal.sire] if animal.sire >= 0 else 0
                of_dam = diagonal[animal.dam] if animal.dam >= 0 else 0
                inherited = of_sire / 4 + of_dam * dam_share * dam_share
                if inbreeding:
                    animal.mendelian = 1 - inherited
                else:
                    animal.mendelian = 1 - 0.25 * (animal.sire >= 0) - dam_share * dam_share * (animal.dam >= 0)

                # a_ii = d + Var(u_s + u_d) / 4
                if number < tracer.gamma.shape[0]:
                    animal.mendelian = tracer.gamma[number, number]
                    diagonal[number] = animal.mendelian
                elif eldest_sib[number] < number:
                    diagonal[number] = diagonal[eldest_sib[number]]
                else:
                    between = 0
                    if animal.sire >= 0 and animal.dam >= 0:
                        between = (of_sire + of_dam - tracer.difference_variance(animal.sire, animal.dam)) / 2
                    diagonal[number] = animal.mendelian + inherited + dam_share * between
                if fabs(diagonal[number] - 1) < ROUNDING:
                    diagonal[number] = 1
                number += 1
        PyErr_CheckSignals()
    return np.asarray(diagonal), np.maximum(animals["mendelian"], 0)


ctypedef packed struct Parent:
    int32_t sire, dam, generation
    int32_t place  # among the ancestors that have been collected, or -1

PARENT = np.dtype([("sire", "i4"), ("dam", "i4"), ("generation", "i4"), ("place", "i4")])


@cython.final
cdef class Ancestry:
    """Relates a sire to all his mates at once, as A x over their ancestors alone (Colleau 2002).

    The ancestors are first copied to short arrays, where place 0 is an unknown parent.
    """

    cdef Parent[::1] animals
    cdef const double[::1] mendelian
    cdef const double[:, ::1] gamma
    cdef double dam_share
    cdef int32_t[::1] collected  # the animal at each place
    cdef int32_t[:, ::1] parent_places
    cdef int32_t[::1] by_age  # the places, the eldest first
    cdef int32_t[::1] generation_start
    cdef double[::1] shares  # of the sire's genes
    cdef double[::1] relationships  # with the sire
    cdef Py_ssize_t count

    def __init__(self, parents, generation, mendelian, gamma, dam_share):
        animals = np.empty(len(parents), PARENT)
        animals["sire"], animals["dam"] = parents.T
        animals["generation"] = generation
        animals["place"] = -1
        self.animals = animals
        self.mendelian = mendelian
        self.gamma = gamma
        self.dam_share = dam_share
        # Only the part of these that is used takes up memory.
        self.collected = np.empty(len(parents) + 1, np.int32)
        self.parent_places = np.empty((len(parents) + 1, 2), np.int32)
        self.by_age = np.empty(len(parents), np.int32)
        self.generation_start = np.empty(np.max(generation, initial=0) + 2, np.int32)
        self.shares = np.empty(len(parents) + 1)
        self.relationships = np.empty(len(parents) + 1)

    cdef inline int32_t place_of(self, int32_t animal) noexcept nogil:
        if animal < 0:
            return 0
        if self.animals[animal].place < 0:
            self.animals[animal].place = self.count
            self.collected[self.count] = animal
            self.count += 1
        return self.animals[animal].place

    cdef void collect_ancestors(self, Py_ssize_t place) noexcept nogil:
        """Of the animals from this place on."""
        cdef Parent* animal
        while place < self.count:
            animal = &self.animals[self.collected[place]]
            self.parent_places[place, 0] = self.place_of(animal.sire)
            self.parent_places[place, 1] = self.place_of(animal.dam)
            place += 1

    cdef void sort_by_age(self) noexcept nogil:
        cdef Py_ssize_t place, generation
        self.generation_start[:] = 0
        for place in range(1, self.count):
            self.generation_start[self.animals[self.collected[place]].generation + 1] += 1
        for generation in range(1, self.generation_start.shape[0]):
            self.generation_start[generation] += self.generation_start[generation - 1]
        for place in range(1, self.count):
            generation = self.animals[self.collected[place]].generation
            self.by_age[self.generation_start[generation]] = place
            self.generation_start[generation] += 1

    cdef void trace_sire(self, int32_t sire) noexcept nogil:
        """Collect his ancestors, and put D T' x among the relationships, where x picks him."""
        cdef Py_ssize_t at, place, metafounder
        cdef int32_t animal
        self.count = 1
        for metafounder in range(self.gamma.shape[0]):
            self.place_of(metafounder)
        cdef int32_t own_place = self.place_of(sire)
        self.collect_ancestors(1)
        self.sort_by_age()
        self.shares[:self.count] = 0
        self.relationships[:self.count] = 0
        self.shares[own_place] = 1
        for at in range(self.count - 2, -1, -1):
            place = self.by_age[at]
            animal = self.collected[place]
            self.shares[self.parent_places[place, 0]] += self.shares[place] / 2
            self.shares[self.parent_places[place, 1]] += self.shares[place] * self.dam_share
            if animal >= self.gamma.shape[0]:
                self.relationships[place] = self.shares[place] * self.mendelian[animal]
        for animal in range(self.gamma.shape[0]):
            if self.shares[animal + 1]:
                for metafounder in range(self.gamma.shape[0]):
                    self.relationships[metafounder + 1] += self.shares[animal + 1] * self.gamma[animal, metafounder]

    def relate(self, const int32_t[::1] sires, const int32_t[::1] dams, double[::1] out):
        """The relationship of each sire with his mate. A sire's matings are next to each other."""
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t last, mating, at, place, of_sire
        with nogil:
            while first < sires.shape[0]:
                self.trace_sire(sires[first])
                of_sire = self.count
                last = first
                while last < sires.shape[0] and sires[last] == sires[first]:
                    self.place_of(dams[last])
                    last += 1
                self.collect_ancestors(of_sire)
                self.sort_by_age()
                self.relationships[of_sire:self.count] = 0
                for at in range(self.count - 1):
                    place = self.by_age[at]
                    self.relationships[place] += (
                        self.relationships[self.parent_places[place, 0]] / 2
                        + self.relationships[self.parent_places[place, 1]] * self.dam_share
                    )
                for mating in range(first, last):
                    out[mating] = self.relationships[self.animals[dams[mating]].place]
                for place in range(1, self.count):
                    self.animals[self.collected[place]].place = -1
                first = last


def hendersons_rules(const int32_t[:, ::1] parents, const double[::1] precisions, double dam_share):
    """T^-T D^-1 T^-1 as the values, columns and row starts of compressed rows, in which a column may repeat."""
    cdef Py_ssize_t count = parents.shape[0]
    cdef Py_ssize_t animal, first, second, row, known
    cdef int32_t[3] members
    cdef double[3] weights
    cdef int32_t[::1] starts = np.zeros(count + 1, np.int32)
    with nogil:
        for animal in range(count):
            known = (parents[animal, 0] >= 0) + (parents[animal, 1] >= 0)
            starts[animal + 1] += 1 + known
            for first in range(2):
                if parents[animal, first] >= 0:
                    starts[parents[animal, first] + 1] += known
        for row in range(count):
            starts[row + 1] += starts[row]
    cdef double[::1] values = np.zeros(starts[count])
    cdef int32_t[::1] columns = np.empty(starts[count], np.int32)
    cdef int32_t[::1] filled = np.asarray(starts)[:count] + np.int32(1)  # each row begins with its diagonal
    weights[0] = 1
    weights[1] = -0.5
    weights[2] = -dam_share
    with nogil:
        for animal in range(count):
            columns[starts[animal]] = animal
            members[0] = animal
            members[1] = parents[animal, 0]
            members[2] = parents[animal, 1]
            for first in range(3):
                row = members[first]
                if row < 0:
                    continue
                values[starts[row]] += weights[first] * weights[first] * precisions[animal]
                for second in range(3):
                    if second != first and members[second] >= 0:
                        columns[filled[row]] = members[second]
                        values[filled[row]] = weights[first] * weights[second] * precisions[animal]
                        filled[row] += 1
    return np.asarray(values), np.asarray(columns), np.asarray(starts)


def with_ancestors(const int32_t[:, ::1] parents, uint8_t[::1] marked):
    """Mark every ancestor of a marked animal."""
    cdef Py_ssize_t animal, side
    with nogil:
        for animal in range(parents.shape[0] - 1, -1, -1):
            for side in range(2):
                if marked[animal] and parents[animal, side] >= 0:
                    marked[parents[animal, side]] = True


def flow_down(const int32_t[:, ::1] parents, double[:, ::1] x, double dam_share=0.5):
    """x = T x: each animal gains half of each parent's value."""
    cdef double share
    cdef Py_ssize_t animal, side, parent, column
    with nogil:
        for animal in range(parents.shape[0]):
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0:
                    share = dam_share if side else 0.5
                    for column in range(x.shape[1]):
                        x[animal, column] += share * x[parent, column]


def flow_up(const int32_t[:, ::1] parents, double[:, ::1] x, double dam_share=0.5):
    """x = T' x: each parent gains half of each offspring's value."""
    cdef double share
    cdef Py_ssize_t animal, side, parent, column
    with nogil:
        for animal in range(parents.shape[0] - 1, -1, -1):
            for side in range(2):
                parent = parents[animal, side]
                if parent >= 0:
                    share = dam_share if side else 0.5
                    for column in range(x.shape[1]):
                        x[parent, column] += share * x[animal, column]


cdef inline int32_t bits_set(uint64_t word) noexcept nogil:
    """By sums over pairs of bits, then fours, then bytes."""
    word -= (word >> 1) & <uint64_t>0x5555555555555555
    word = (word & <uint64_t>0x3333333333333333) + ((word >> 2) & <uint64_t>0x3333333333333333)
    word = (word + (word >> 4)) & <uint64_t>0x0F0F0F0F0F0F0F0F
    return (word * <uint64_t>0x0101010101010101) >> 56


def origin_counts(const int32_t[:, ::1] parents, const int32_t[::1] start, const int32_t[::1] origin,
                  Py_ssize_t origins):
    """How many origins each animal has, by itself or through an ancestor. They flow down as bits, 64 at a time."""
    cdef uint64_t[::1] marks = np.empty(parents.shape[0], np.uint64)
    cdef int32_t[::1] counts = np.zeros(parents.shape[0], np.int32)
    cdef uint64_t word
    cdef Py_ssize_t first, animal, entry, side
    for first in range(0, origins, 64):
        with nogil:
            for animal in range(parents.shape[0]):
                word = 0
                for entry in range(start[animal], start[animal + 1]):
                    if first <= origin[entry] < first + 64:
                        word |= <uint64_t>1 << (origin[entry] - first)
                for side in range(2):
                    if parents[animal, side] >= 0:
                        word |= marks[parents[animal, side]]
                marks[animal] = word
                counts[animal] += bits_set(word)
        PyErr_CheckSignals()
    return np.asarray(counts)
