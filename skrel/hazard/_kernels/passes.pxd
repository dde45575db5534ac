cdef enum Task:
    VALUE  # the log-likelihood alone
    NEWTON  # with its gradient and observed curvature
    SCORING  # with its gradient and expected curvature
    UNSCENTED  # the two sums of the unscented filter


cdef class RowPasses:
    cdef const double[:, ::1] features
    cdef const int[::1] rows
    cdef const unsigned char[::1] events
    cdef const double[::1] weights, exposure
    cdef bint weighted, exposed
    cdef int link
    #: Coefficients that a row sees: the intercept and one per feature.
    cdef readonly int width
    cdef readonly Py_ssize_t n_entries
    cdef double denom_term
    cdef object run
    cdef double[:, ::1] work, shard_sums

    # The pass in hand.
    cdef Task task
    cdef Py_ssize_t first, stop
    cdef const double* coef
    # For UNSCENTED: the sigma points' offsets from coef, by column, and their two sets of weights.
    cdef const double* spread
    cdef const double* point_weights

    cdef int add_up(
        self, Task task, Py_ssize_t first, Py_ssize_t stop, const double* coef, double* sums
    ) except -1 nogil
    cdef void sweep(
        self, Py_ssize_t first, Py_ssize_t stop, const double* prior_mean, const double* factor,
        double learning_rate, double* mean, double* cov,
    ) noexcept nogil
    cdef void _add_shard(self, Py_ssize_t shard, double* work, double* sums) noexcept nogil
    cdef void _gather(self, Py_ssize_t first, int n, double* work) noexcept nogil
    cdef double _likelihood_terms(self, Py_ssize_t first, int n, double* work) noexcept nogil
    cdef void _unscented_terms(self, Py_ssize_t first, int n, double* work) noexcept nogil
