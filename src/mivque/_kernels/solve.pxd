from mivque._kernels.panels cimport Panel, Panels, chunk_size


cdef inline Py_ssize_t scratch_size(Panels panels, Py_ssize_t vectors) noexcept nogil:
    return max(chunk_size(vectors), panels.widest * vectors)


# Equation e is row e - origin of x.
cdef void forward_panel(const Panel* panel, const double* values, double* x, Py_ssize_t origin, Py_ssize_t vectors,
                        double* scratch) noexcept nogil
cdef void backward_panel(const Panel* panel, const double* values, double* x, Py_ssize_t origin, Py_ssize_t vectors,
                         double* scratch) noexcept nogil
