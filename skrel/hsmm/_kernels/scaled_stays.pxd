cimport cython

from skrel._core.simd cimport Ops
from skrel.hsmm._kernels.tables cimport Tables


# The stays in progress in one state. Entry i weighs weights[i] x scale, and only those from
# `first` to `stop` are not 0. Step by step, age 1 moves to the next lower index.
cdef struct Stays:
    double* weights
    Py_ssize_t state, slot, limit, first, stop
    double scale
    # Upper bounds of any entry, and of any entry that was dropped.
    double peak, dropped
    # Going backward: the stay that lasts until the unit's last step.
    double unfinished


@cython.final
cdef class ScaledStays:
    cdef Tables tables
    cdef const Ops* ops
    cdef Stays* stays
    cdef const double[:, ::1] start
    # By step and state: the density over the predictive density, and that a stay begins.
    cdef double[::1] ratio, begin
    cdef double[::1] weights, scratch, flows, completed, censored

    cdef double run(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t start,
                    double* posterior, double* flows, double* completed,
                    double* censored) noexcept nogil
    cdef void _empty(self) noexcept nogil
    cdef double _forward(self, Py_ssize_t n_steps, Py_ssize_t start, double* ends) noexcept nogil
    cdef bint _backward(self, Py_ssize_t n_steps, double* posterior) noexcept nogil
    cdef double _after_begin(self, Stays* stays, Py_ssize_t t, Py_ssize_t n_left,
                             double after_end, double ratio, double begin) noexcept nogil
