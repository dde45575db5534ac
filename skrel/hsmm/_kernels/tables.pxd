cdef struct Edges:
    # Row i has the entries first[i] to first[i + 1].
    const Py_ssize_t* first
    const Py_ssize_t* other
    const double* weight
    const double* log_weight


cdef class Tables:
    cdef readonly Py_ssize_t n_states, n_semi, n_slots, longest
    cdef const Py_ssize_t[::1] semi, limit, slot
    cdef const double[::1] log_pmf, log_tail, pmf, tail, slack, zeros
    # A row for new units, and one for those first seen in mid-life.
    cdef const double[:, ::1] log_start
    cdef Edges incoming, outgoing
    cdef list _owned

    cdef Edges _compress(self, matrix) except *
    cdef int check(self, const double[:, ::1] log_density, const Py_ssize_t[::1] offsets,
                   const Py_ssize_t[::1] starts) except -1
