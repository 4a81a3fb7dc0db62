from libc.stdint cimport int32_t, uint8_t


cdef extern from "loops.h" nogil:
    void scatter_subtract(double* out, Py_ssize_t width, const int32_t* row_to, const int32_t* column_to,
                          const double* update, Py_ssize_t rows, Py_ssize_t matrices, Py_ssize_t columns)
    void sparse_gather(const int32_t* start, const int32_t* index, const double* data, Py_ssize_t rows,
                       const double* x, Py_ssize_t x_step, double* out, Py_ssize_t out_step, Py_ssize_t columns)
    void sparse_spread(const int32_t* start, const int32_t* index, const double* data, Py_ssize_t rows,
                       const double* x, Py_ssize_t x_step, double* out, Py_ssize_t out_step, Py_ssize_t columns,
                       Py_ssize_t low, Py_ssize_t high)
    void subtract_rows(double* x, const int32_t* index, Py_ssize_t origin, const double* update, Py_ssize_t rows,
                       Py_ssize_t columns)


cdef extern from "narrow.h" nogil:
    ctypedef struct NarrowPanel:
        Py_ssize_t first, width, below, origin
        const int32_t* rows
        const double* values

    enum: SMALL_ORDER

    void small_block_products(const double* blocks, const int32_t* which, const double* scale, Py_ssize_t rows,
                              Py_ssize_t order, const double* x, double* out, Py_ssize_t vectors)
    void forward_narrow(NarrowPanel panel, double* x, Py_ssize_t vectors)
    void backward_narrow(NarrowPanel panel, double* x, Py_ssize_t vectors)


cdef extern from "links.h" nogil:
    ctypedef struct Link:
        double coefficient
        int32_t row, column, table

    ctypedef struct LinkRun:
        const Link* links
        Py_ssize_t count, order
        const double* tables
        const int32_t* shapes
        const uint8_t* is_identity
        Py_ssize_t row_origin
        double* scratch

    void add_links(LinkRun run, double scale, const double* x, double* out, Py_ssize_t vectors)
    void add_transposed_links(LinkRun run, const double* x, double* out, Py_ssize_t vectors)


cdef extern from "tiles.h" nogil:
    ctypedef struct Operand:
        const double* values
        Py_ssize_t row_step, column_step

    enum:
        TILE_VECTORS
        MOST_LANES

    int widest_lanes()
    void PREFETCH(const void* address)
    void tiled_product(int lanes, Py_ssize_t m, Py_ssize_t n, Py_ssize_t depth, double alpha, Operand a,
                       const double* b, Py_ssize_t ldb, double beta, double* c, Py_ssize_t ldc)
    void tiled_update(int lanes, double* out, Py_ssize_t width, const int32_t* places, Py_ssize_t rows,
                      Py_ssize_t columns, Py_ssize_t matrices, Py_ssize_t depth, const double* a, const double* b,
                      bint two_sided, double* packed)
    void tiled_gather(int lanes, const double* values, Py_ssize_t width, const int32_t* row_at, Py_ssize_t rows,
                      Py_ssize_t rows_known, const int32_t* column_at, Py_ssize_t columns, double* out,
                      Py_ssize_t out_step)
