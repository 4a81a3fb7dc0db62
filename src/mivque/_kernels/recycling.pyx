"""A NumPy allocator that hands large blocks out again, for the length of a fit.

A fit makes and drops thousands of arrays of a few sizes. Fresh pages for each, which the system must fault
in and clear, cost as much as the arithmetic on them. NumPy keeps the choice of allocator per thread and
context, so no other code is affected.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from cpython.pythread cimport (WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
                               PyThread_type_lock)
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memmove, memset, strcpy

cdef extern from *:
    """
    #define NPY_NO_DEPRECATED_API NPY_1_22_API_VERSION
    #define NPY_TARGET_VERSION NPY_1_22_API_VERSION
    #include <numpy/arrayobject.h>
    #ifdef __SANITIZE_ADDRESS__
    #define SANITIZED 1
    #else
    #define SANITIZED 0
    #endif
    """
    bint SANITIZED

    ctypedef struct PyDataMemAllocator:
        void* ctx
        void* (*malloc)(void*, size_t) noexcept nogil
        void* (*calloc)(void*, size_t, size_t) noexcept nogil
        void* (*realloc)(void*, void*, size_t) noexcept nogil
        void (*free)(void*, void*, size_t) noexcept nogil

    ctypedef struct PyDataMem_Handler:
        char name[127]
        uint8_t version
        PyDataMemAllocator allocator

    int _import_array() except -1
    object PyDataMem_SetHandler(object)
    void* PyDataMem_DefaultHandler

cdef enum:
    HEADER = 128  # room for a Block, and to start the data on a cache line
    SMALLEST_KEPT = 131072  # bytes
    SLOTS = 128
    SPARE = 128 * 1024 * 1024  # bytes by which idle blocks may raise the peak

ctypedef struct Block:
    void* start
    size_t capacity

cdef Block* idle[SLOTS]  # the longest idle first
cdef Py_ssize_t idle_count = 0, users = 0
cdef size_t idle_bytes = 0, busy_bytes = 0, peak_bytes = 0
cdef PyThread_type_lock lock = PyThread_allocate_lock()
cdef PyDataMemAllocator numpy
cdef PyDataMem_Handler handler


cdef Block* take(Py_ssize_t slot) noexcept nogil:
    global idle_count, idle_bytes
    cdef Block* block = idle[slot]
    idle_count, idle_bytes = idle_count - 1, idle_bytes - block.capacity
    memmove(idle + slot, idle + slot + 1, (idle_count - slot) * sizeof(Block*))
    return block


cdef void give_back(Block* block) noexcept nogil:
    numpy.free(numpy.ctx, block.start, block.capacity + HEADER)


cdef Block* reuse(size_t size) noexcept nogil:
    """The closest idle block. If there is none, enough are given back that the peak hardly rises."""
    global busy_bytes, peak_bytes
    cdef Py_ssize_t slot, best = -1
    cdef Block* block = NULL
    PyThread_acquire_lock(lock, WAIT_LOCK)
    for slot in range(idle_count):
        if size <= idle[slot].capacity <= size + size // 2:
            if best < 0 or idle[slot].capacity <= idle[best].capacity:
                best = slot
    if best >= 0:
        block = take(best)
    busy_bytes += size if block == NULL else block.capacity
    peak_bytes = max(peak_bytes, busy_bytes)
    while idle_count and busy_bytes + idle_bytes > peak_bytes + SPARE:
        give_back(take(0))
    PyThread_release_lock(lock)
    return block


cdef void* obtain(size_t size, bint cleared) noexcept nogil:
    global busy_bytes, peak_bytes
    cdef Block* block = reuse(size) if size >= SMALLEST_KEPT else NULL
    cdef void* start
    if block != NULL:
        return memset(block + 1, 0, size * cleared)
    start = numpy.calloc(numpy.ctx, size + HEADER, 1) if cleared else numpy.malloc(numpy.ctx, size + HEADER)
    if start == NULL:
        PyThread_acquire_lock(lock, WAIT_LOCK)
        busy_bytes -= size * (size >= SMALLEST_KEPT)
        peak_bytes = busy_bytes
        PyThread_release_lock(lock)
        return NULL
    block = <Block*>((<size_t>start + HEADER) // 64 * 64) - 1
    block.start, block.capacity = start, size
    return block + 1


cdef void* allocate(void* context, size_t size) noexcept nogil:
    return obtain(size, False)


cdef void* allocate_cleared(void* context, size_t count, size_t size) noexcept nogil:
    return obtain(count * size, True)


cdef void release(void* context, void* data, size_t size) noexcept nogil:
    global idle_count, idle_bytes, busy_bytes
    if data == NULL:
        return
    cdef Block* block = <Block*>data - 1
    if block.capacity >= SMALLEST_KEPT:
        PyThread_acquire_lock(lock, WAIT_LOCK)
        busy_bytes -= block.capacity
        if users:
            if idle_count == SLOTS:
                give_back(take(0))
            idle[idle_count] = block
            idle_count, idle_bytes, block = idle_count + 1, idle_bytes + block.capacity, NULL
        PyThread_release_lock(lock)
    if block != NULL:
        give_back(block)


cdef void* resize(void* context, void* data, size_t size) noexcept nogil:
    cdef void* moved = obtain(size, False)
    if moved != NULL and data != NULL:
        memcpy(moved, data, min(size, (<Block*>data - 1).capacity))
        release(context, data, 0)
    return moved


_import_array()
numpy = (<PyDataMem_Handler*>PyCapsule_GetPointer(<object>PyDataMem_DefaultHandler, "mem_handler")).allocator
strcpy(handler.name, "mivque")
handler.version = 1
handler.allocator = PyDataMemAllocator(NULL, allocate, allocate_cleared, resize, release)
cdef object capsule = PyCapsule_New(&handler, "mem_handler", NULL)


def adopt():
    """Use the allocator in this context, and return the one before. The address sanitizer must see every block."""
    return PyDataMem_SetHandler(<object>PyDataMem_DefaultHandler if SANITIZED else capsule)


def begin():
    global users
    users += 1
    return adopt()


def end(previous):
    """When the last user has ended, every idle block is given back."""
    global users, peak_bytes
    PyDataMem_SetHandler(previous)
    PyThread_acquire_lock(lock, WAIT_LOCK)
    users, peak_bytes = users - 1, busy_bytes
    while idle_count and not users:
        give_back(take(0))
    PyThread_release_lock(lock)
