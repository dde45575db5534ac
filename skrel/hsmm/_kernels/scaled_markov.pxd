cimport cython
from libc.math cimport INFINITY, log

from skrel._core.simd cimport Ops
from skrel.hsmm._kernels.tables cimport Tables


@cython.final
cdef class ScaledMarkov:
    cdef Tables tables
    cdef const Ops* ops
    cdef const double[:, ::1] start
    # Densities over each step's largest, and one over each step's predictive density.
    cdef double[::1] density, inverse
    cdef double[::1] ahead, behind, flows

    cdef double run(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t start,
                    double* posterior, double* flows) noexcept nogil
    cdef double _forward(self, Py_ssize_t n_steps, Py_ssize_t start, double* alpha) noexcept nogil
    cdef bint _backward(self, Py_ssize_t n_steps, double* posterior) noexcept nogil


cdef int run_in_lanes(Tables tables, const double[:, ::1] log_density,
                      const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts,
                      double[::1] log_likelihood, double[:, ::1] posterior,
                      double* flows) except -1


cdef inline double relative_densities(const Ops* ops, double* out, const double* log_density,
                                      Py_ssize_t n_steps, Py_ssize_t n_states,
                                      double least) noexcept nogil:
    """Writes densities over each step's largest, 0 under `least`. Returns the log of the product
    of the largest."""
    cdef Py_ssize_t t, j
    cdef double top, value, total = 0, log_least = log(least)
    for t in range(n_steps):
        top = log_density[t * n_states]
        for j in range(1, n_states):
            top = max(top, log_density[t * n_states + j])
        if top == -INFINITY:
            return top
        total += top
        for j in range(t * n_states, (t + 1) * n_states):
            out[j] = log_density[j] - top
    for j in range(n_steps * n_states):
        value = out[j]
        out[j] = value if value > log_least else -INFINITY
    ops.exp(out, out, n_steps * n_states)
    return total
