"""A chain's parameters, packed for the kernels. Read-only, so threads share one copy."""

import numpy as np

from skrel._core.simd cimport padded

from skrel.hsmm._kernels.window cimport LOG_FLUSH

# A stay this many log units below another changes no digit of their sum.
cdef double NEGLIGIBLE = 50


cdef class Tables:
    """State j has the slots slot[j] + age - 1, then neutral padding for the vector loops.

    A Markov state has one slot, in which the pmf and the tail are both 1.
    """

    def __init__(self, startprob, transmat, log_tables):
        cdef Py_ssize_t n_states = len(transmat)
        shapes = np.shape(startprob), np.shape(transmat), len(log_tables)
        if shapes != ((2, n_states), (n_states, n_states), n_states):
            raise ValueError("startprob, transmat and the sojourn laws disagree in size.")
        laws = [(np.zeros(1), np.zeros(1)) if pair is None else pair for pair in log_tables]
        limit = np.array([len(pair[0]) for pair in laws], dtype=np.intp)
        slot = np.cumsum([0] + [padded(size) + 4 for size in limit], dtype=np.intp)
        logs = np.full((2, slot[n_states]), -np.inf)
        for state, pair in enumerate(laws):
            logs[:, slot[state]:slot[state] + limit[state]] = pair

        self.n_states, self.n_slots, self.longest = n_states, slot[n_states], limit.max()
        self.limit, self.slot = limit, slot
        self.semi = np.flatnonzero([pair is not None for pair in log_tables])
        self.n_semi = self.semi.shape[0]
        self.log_pmf, self.log_tail = logs
        self.pmf, self.tail = np.exp(np.where(logs < LOG_FLUSH, -np.inf, logs))
        # No future can favour one stay in progress over another by more than this.
        self.slack = np.array([NEGLIGIBLE - pair[0].min() for pair in laws])
        self.zeros = np.zeros(max(self.longest, n_states) + 8)
        with np.errstate(divide="ignore"):
            self.log_start = np.log(startprob)
        self._owned = []
        self.outgoing = self._compress(transmat)
        self.incoming = self._compress(np.transpose(transmat))

    cdef Edges _compress(self, matrix) except *:
        rows, columns = np.nonzero(matrix)
        # A spare entry keeps the views addressable when there is no edge.
        values = np.append(matrix[rows, columns], 1.0)
        cdef const Py_ssize_t[::1] first = np.searchsorted(rows, np.arange(self.n_states + 1))
        cdef const Py_ssize_t[::1] other = np.append(columns, 0)
        cdef const double[::1] weight = np.where(values < np.exp(LOG_FLUSH), 0.0, values)
        cdef const double[::1] log_weight = np.log(values)
        self._owned += [first, other, weight, log_weight]
        return Edges(&first[0], &other[0], &weight[0], &log_weight[0])

    def slots(self, Py_ssize_t state):
        """The slots of one state, in order of age."""
        return slice(self.slot[state], self.slot[state] + self.limit[state])

    cdef int check(self, const double[:, ::1] log_density, const Py_ssize_t[::1] offsets,
                   const Py_ssize_t[::1] starts) except -1:
        """Refuses arrays that would take a kernel out of bounds."""
        cdef Py_ssize_t unit, n_units = offsets.shape[0] - 1
        cdef bint fits = n_units > 0 and log_density.shape[1] == self.n_states
        fits = fits and offsets[0] == 0 and offsets[n_units] == log_density.shape[0]
        for unit in range(n_units):
            fits = fits and offsets[unit] < offsets[unit + 1]
        if not fits:
            raise ValueError("The log densities must have a row per step and a column per state.")
        fits = starts.shape[0] == n_units
        for unit in range(n_units):
            fits = fits and 0 <= starts[unit] <= 1
        if not fits:
            raise ValueError("Each unit must start from row 0 or 1 of the start probabilities.")
        return 0
