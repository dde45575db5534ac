cimport cython

from skrel._core.simd cimport Ops
from skrel.hsmm._tables cimport Tables


@cython.final
cdef class ScaledSmoother:
    cdef Tables tables
    cdef const Ops* ops
    cdef const double[:, ::1] start
    # Densities over each step's largest, and one over each step's predictive density.
    cdef double[::1] density, inverse
    cdef double[::1] ahead, behind, flows

    cdef double run(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t start,
                    double* posterior, double* flows) noexcept nogil
    cdef double _scale(self, const double* log_density, Py_ssize_t n_steps) noexcept nogil
    cdef double _forward(self, Py_ssize_t n_steps, Py_ssize_t start, double* alpha) noexcept nogil
    cdef bint _backward(self, Py_ssize_t n_steps, double* posterior) noexcept nogil
