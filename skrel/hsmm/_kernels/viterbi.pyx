"""The most probable path of states. Ties go to the lowest state and the shortest stay."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from skrel._core.simd cimport Ops, current_ops
from skrel.hsmm._kernels.tables cimport Edges, Tables


@cython.final
cdef class Decoder:
    cdef Tables tables
    cdef const Ops* ops
    # stays[j, n_steps - 1 - s] scores the best path into a stay in j that began at step s.
    cdef double[:, ::1] stays
    cdef double[::1] begin, end
    cdef int[:, ::1] length, predecessor

    def __init__(self, Tables tables, Py_ssize_t n_steps):
        self.tables, self.ops = tables, current_ops()
        self.stays = np.empty((tables.n_states, n_steps + 4))
        self.begin, self.end = np.empty((2, tables.n_states))
        self.length, self.predecessor = np.empty((2, n_steps + 1, tables.n_states), dtype=np.intc)

    cdef double best_stay(self, Py_ssize_t t, Py_ssize_t j, const double* stays,
                          const double* log_table) noexcept nogil:
        cdef Py_ssize_t age = 0, n = min(t + 1, self.tables.limit[j])
        cdef double top = self.ops.max_sum(stays, log_table, n)
        while age < n - 1 and stays[age] + log_table[age] < top:
            age += 1
        self.length[t, j] = age + 1
        return top

    cdef double advance(self, Py_ssize_t t, Py_ssize_t n_steps, const double* log_density,
                        double* scores) noexcept nogil:
        """Scores the best path into each state at t, relative to the overall best's gain."""
        cdef Py_ssize_t j, age, at, n, best = 0
        cdef double* stays
        cdef double gain
        for j in range(self.tables.n_states):
            stays, at = &self.stays[j, n_steps - 1 - t], self.tables.slot[j]
            stays[0] = self.begin[j]
            n = min(t + 1, self.tables.limit[j])
            if t == n_steps - 1:
                scores[j] = self.end[j] = self.best_stay(t, j, stays, &self.tables.log_tail[at])
            else:
                scores[j] = self.ops.max_sum(stays, &self.tables.log_tail[at], n)
                self.end[j] = self.best_stay(t, j, stays, &self.tables.log_pmf[at])
            if scores[j] + log_density[j] > scores[best] + log_density[best]:
                best = j
        cdef double prior = scores[best]
        if prior + log_density[best] == -INFINITY:
            return -INFINITY
        for j in range(self.tables.n_states):
            gain = (log_density[j] - log_density[best]) - prior
            stays = &self.stays[j, n_steps - 1 - t]
            for age in range(min(t + 1, self.tables.limit[j])):
                stays[age] += gain
            scores[j] += gain
            self.end[j] += gain
        return prior + log_density[best]

    cdef void choose_predecessors(self, Py_ssize_t t) noexcept nogil:
        cdef const Edges* edges = &self.tables.incoming
        cdef Py_ssize_t j, edge
        cdef double value
        for j in range(self.tables.n_states):
            self.begin[j], self.predecessor[t, j] = -INFINITY, 0
            for edge in range(edges.first[j], edges.first[j + 1]):
                value = self.end[edges.other[edge]] + edges.log_weight[edge]
                if value > self.begin[j]:
                    self.begin[j], self.predecessor[t, j] = value, edges.other[edge]

    cdef double decode(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t row,
                       double* scores, Py_ssize_t* path) noexcept nogil:
        cdef Py_ssize_t t, j, step, start, state = 0, n = self.tables.n_states
        cdef double total = 0
        for j in range(n):
            self.begin[j], self.predecessor[0, j] = self.tables.log_start[row, j], 0
            for t in range(n_steps, n_steps + 4):
                self.stays[j, t] = -INFINITY
        for t in range(n_steps):
            total += self.advance(t, n_steps, log_density + t * n, scores + t * n)
            if total == -INFINITY:
                return total
            self.choose_predecessors(t + 1)
        for j in range(n):
            if self.end[j] > self.end[state]:
                state = j
        total += self.end[state]
        t = n_steps - 1
        while t >= 0:
            start = t - self.length[t, state] + 1
            for step in range(start, t + 1):
                path[step] = state
            state, t = self.predecessor[start, state], start - 1
        return total


def run_viterbi(Tables tables not None, const double[:, ::1] log_density,
                const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts):
    """Returns each unit's best joint log probability, the paths, and causal scores.

    scores[t, j] is, up to a constant, the log probability of the best path to j given steps
    up to t only.
    """
    tables.check(log_density, offsets, starts)
    cdef Py_ssize_t unit, first
    cdef Decoder decoder = Decoder(tables, np.diff(offsets).max())
    cdef double[::1] log_prob = np.empty(offsets.shape[0] - 1)
    cdef Py_ssize_t[::1] path = np.zeros(log_density.shape[0], dtype=np.intp)
    cdef double[:, ::1] scores = np.zeros((log_density.shape[0], tables.n_states))
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            first = offsets[unit]
            log_prob[unit] = decoder.decode(&log_density[first, 0], offsets[unit + 1] - first,
                                            starts[unit], &scores[first, 0], &path[first])
    return np.asarray(log_prob), np.asarray(path), np.asarray(scores)
