cimport cython

from skrel._core.simd cimport Ops
from skrel.hsmm._kernels.forward cimport Filter
from skrel.hsmm._kernels.tables cimport Tables


# One state's part of the survival function: weight x (begun . from_entry - ended . after_leaving).
cdef struct Term:
    const double* begun
    const double* ended
    const double* from_entry
    const double* after_leaving
    Py_ssize_t n_begun, n_ended
    double weight


@cython.final
cdef class QuantileSearch:
    cdef Tables tables
    cdef const double[:, :, ::1] curves
    cdef const double[::1] ones
    cdef Term* terms
    cdef Py_ssize_t n_terms, last_time
    # How far the survival function may be off.
    cdef double error
    # By semi-Markov state, the weight of the stays that ended at each earlier step, the latest
    # at `head`, on the scale of the filter's window when it had been `rebased` this far.
    cdef double[:, ::1] ended
    cdef double[::1] rebased
    cdef Py_ssize_t head

    cdef void follow(self, Filter state, Py_ssize_t failure) noexcept nogil
    cdef void _add_stays(self, Filter state, Py_ssize_t semi) noexcept nogil
    cdef void _trim(self, const Ops* ops, const double** weights, const double** curve,
                    Py_ssize_t* n, double weight) noexcept nogil
    cdef Py_ssize_t find(self, const Ops* ops, double target, Py_ssize_t guess) noexcept nogil
