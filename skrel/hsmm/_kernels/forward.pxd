cimport cython
from libc.math cimport INFINITY, exp, log

from skrel._core.simd cimport Ops
from skrel.hsmm._kernels.tables cimport Edges, Tables
from skrel.hsmm._kernels.window cimport Window


@cython.final
cdef class Filter:
    cdef Tables tables
    cdef const Ops* ops
    cdef Window* windows
    cdef double floor
    # Steps since the unit was reset or loaded.
    cdef Py_ssize_t n_steps
    cdef double* _memory
    # By state, in logs: a stay begins at the next step, a stay ends at this step, and the
    # density over the predictive density. `proba` is the filtered probability.
    cdef double* begin
    cdef double* end
    cdef double* ratio
    cdef double* proba
    # Scratch: three rows by state, two entries per state, and one row by age.
    cdef double* occupied
    cdef double* scaled
    cdef double* mixed
    cdef double* sums
    cdef double* terms

    cdef void reset(self, Py_ssize_t start, Py_ssize_t n_steps) noexcept nogil
    cdef void push(self, const double* values) noexcept nogil
    cdef double step(self, const double* log_density) noexcept nogil
    cdef void _sum_over_age(self) noexcept nogil
    cdef double _observe(self, const double* log_density) noexcept nogil
    cdef void mix(self, const Edges* edges, const double* logs, double* out) noexcept nogil
    cdef Py_ssize_t joint(self, Py_ssize_t semi, double* out) noexcept nogil
    cdef void load(self, const double* memory) noexcept nogil
    cdef void save(self, double* memory) noexcept nogil


cdef class Reader:
    cdef void read(self, Filter state, Py_ssize_t step) noexcept nogil


cdef inline double log_add(double a, double b) noexcept nogil:
    if a < b:
        a, b = b, a
    if b == -INFINITY or b - a < -40:
        return a
    return a + log(1 + exp(b - a))
