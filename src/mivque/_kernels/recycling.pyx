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
    #ifdef _WIN32
    #define pthread_atfork(before, in_parent, in_child) 0
    #else
    #include <pthread.h>
    #endif
    """
    bint SANITIZED
    int pthread_atfork(void (*before)() noexcept nogil, void (*in_parent)() noexcept nogil,
                       void (*in_child)() noexcept nogil)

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
    CACHE_LINE = 64  # bytes
    HEADER = 128  # room for a Block, and to start the data on a cache line
    SMALLEST_KEPT = 131072  # bytes
    SLOTS = 128  # for idle blocks
    LEAST_SPARE = 8 * 1024 * 1024  # bytes
    MOST_SPARE = 128 * 1024 * 1024

ctypedef struct Block:  # it lies just before its data
    void* start  # of what NumPy's own allocator gave
    size_t capacity

cdef PyDataMemAllocator numpy
cdef PyDataMem_Handler handler

# The lock guards the rest. Only blocks large enough to be kept are counted.
cdef PyThread_type_lock lock = PyThread_allocate_lock()
cdef Block* idle[SLOTS]  # the longest idle first
cdef Py_ssize_t idle_count = 0
cdef size_t idle_bytes = 0
cdef size_t busy_bytes = 0
cdef size_t peak_bytes = 0
cdef Py_ssize_t running_fits = 0


cdef void acquire_lock() noexcept nogil:
    PyThread_acquire_lock(lock, WAIT_LOCK)


cdef void release_lock() noexcept nogil:
    PyThread_release_lock(lock)


cdef void give_back(Block* block) noexcept nogil:
    numpy.free(numpy.ctx, block.start, block.capacity + HEADER)


cdef Block* take_idle(Py_ssize_t slot) noexcept nogil:
    global idle_count, idle_bytes
    cdef Block* block = idle[slot]
    idle_count -= 1
    idle_bytes -= block.capacity
    memmove(idle + slot, idle + slot + 1, (idle_count - slot) * sizeof(Block*))
    return block


cdef void keep_idle(Block* block) noexcept nogil:
    global idle_count, idle_bytes
    if idle_count == SLOTS:
        give_back(take_idle(0))
    idle[idle_count] = block
    idle_count += 1
    idle_bytes += block.capacity


cdef inline size_t spare_bytes() noexcept nogil:
    """By how much idle blocks may raise the peak. It is a share of the peak, so that small budgets hold."""
    return min(<size_t>MOST_SPARE, max(<size_t>LEAST_SPARE, peak_bytes // 4))


cdef Block* reuse(size_t size) noexcept nogil:
    """The closest idle block. If there is none, enough are given back that the peak hardly rises."""
    global busy_bytes, peak_bytes
    cdef Py_ssize_t closest = -1
    cdef Py_ssize_t slot
    cdef Block* block = NULL
    acquire_lock()
    for slot in range(idle_count):
        if size <= idle[slot].capacity <= size + size // 2:
            if closest < 0 or idle[slot].capacity <= idle[closest].capacity:
                closest = slot
    if closest >= 0:
        block = take_idle(closest)
    busy_bytes += size if block == NULL else block.capacity
    peak_bytes = max(peak_bytes, busy_bytes)
    while idle_count and busy_bytes + idle_bytes > peak_bytes + spare_bytes():
        give_back(take_idle(0))
    release_lock()
    return block


cdef void note_failure(size_t size) noexcept nogil:
    """The system refused this size, so it is neither busy nor a peak."""
    global busy_bytes, peak_bytes
    acquire_lock()
    if size >= SMALLEST_KEPT:
        busy_bytes -= size
    peak_bytes = busy_bytes
    release_lock()


cdef void* obtain(size_t size, bint cleared) noexcept nogil:
    cdef Block* block = reuse(size) if size >= SMALLEST_KEPT else NULL
    cdef void* start
    cdef size_t data_address
    if block != NULL:
        if cleared:
            memset(block + 1, 0, size)
        return block + 1
    start = numpy.calloc(numpy.ctx, size + HEADER, 1) if cleared else numpy.malloc(numpy.ctx, size + HEADER)
    if start == NULL:
        note_failure(size)
        return NULL
    data_address = (<size_t>start + HEADER) // CACHE_LINE * CACHE_LINE
    block = <Block*>data_address - 1
    block.start = start
    block.capacity = size
    return block + 1


cdef void* allocate(void* context, size_t size) noexcept nogil:
    return obtain(size, False)


cdef void* allocate_cleared(void* context, size_t count, size_t size) noexcept nogil:
    return obtain(count * size, True)


cdef void release(void* context, void* data, size_t size) noexcept nogil:
    global busy_bytes
    if data == NULL:
        return
    cdef Block* block = <Block*>data - 1
    cdef bint is_kept = False
    if block.capacity >= SMALLEST_KEPT:
        acquire_lock()
        busy_bytes -= block.capacity
        is_kept = running_fits > 0
        if is_kept:
            keep_idle(block)
        release_lock()
    if not is_kept:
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

# A fork waits for the lock, or the child could inherit it from a thread that is not there to release it.
pthread_atfork(acquire_lock, release_lock, release_lock)


def adopt():
    """Use the allocator in this context, and return the one before. The address sanitizer must see every block."""
    return PyDataMem_SetHandler(<object>PyDataMem_DefaultHandler if SANITIZED else capsule)


def begin():
    """Adopt the allocator, and keep freed blocks until the fit ends."""
    global running_fits
    acquire_lock()
    running_fits += 1
    release_lock()
    return adopt()


def end(previous):
    """When the last fit has ended, every idle block is given back."""
    global running_fits, peak_bytes
    PyDataMem_SetHandler(previous)
    acquire_lock()
    running_fits -= 1
    peak_bytes = busy_bytes
    while idle_count and not running_fits:
        give_back(take_idle(0))
    release_lock()
