"""The backward recursion: smoothed states and the expected counts that EM needs."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, isnan, log
from libc.string cimport memcpy, memset

from skrel._core.simd cimport EXP_FLOOR, padded
from skrel.hsmm._kernels.forward cimport Filter, log_add
from skrel.hsmm._kernels.scaled_markov cimport ScaledMarkov, run_in_lanes
from skrel.hsmm._kernels.scaled_stays cimport ScaledStays
from skrel.hsmm._kernels.tables cimport Edges, Tables
from skrel.hsmm._kernels.window cimport TRUSTED, Window, window_add, window_clear, window_log_sum

# Forward and backward logs of opposite sign must keep enough digits to cancel, so no reading
# counts against a possible state by more than this.
cdef double RATIO_FLOOR = -1e8
# Stays less likely than this are left out of the counts.
cdef double LOG_UNCOUNTED = -100
# Ordinary arithmetic is about three times as fast as logs, so it is given up once its failures
# outnumber twice its successes by this many.
cdef Py_ssize_t SPARE_TRIES = 4


@cython.final
cdef class Smoother:
    """Works on one unit at a time, in logs scaled by the predictive densities."""

    cdef Tables tables
    cdef Filter state
    # The filter's begin, end and ratio at each step of the unit.
    cdef double[:, ::1] begin, end, ratio
    # By state: what follows, given that a stay ends at this step or begins at this step; the
    # ratios from here to the last step; and the posterior that a stay ends or begins here.
    cdef double[::1] after_end, after_begin, rest, ends, begins, totals, log_totals
    cdef double[::1] flows, completed, censored

    def __init__(self, Tables tables, Py_ssize_t n_steps):
        cdef Py_ssize_t row = padded(tables.n_states)
        self.tables, self.state = tables, Filter(tables, RATIO_FLOOR)
        self.begin, self.end, self.ratio = np.empty((3, n_steps, row))
        self.after_end, self.after_begin, self.rest = np.full((3, row), -np.inf)
        self.ends, self.begins, self.totals, self.log_totals = np.zeros((4, row))
        self.flows = np.zeros(tables.outgoing.first[tables.n_states] + 1)
        self.completed, self.censored = np.zeros((2, tables.n_slots))

    cdef double forward(self, const double* log_density, Py_ssize_t n_steps,
                        Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t t, i, n, at, size = self.begin.shape[1] * sizeof(double)
        cdef double total = 0
        self.state.reset(start, n_steps)
        for t in range(n_steps):
            memcpy(&self.begin[t, 0], self.state.begin, size)
            total += self.state.step(log_density + t * self.tables.n_states)
            if total == -INFINITY:
                return total
            memcpy(&self.end[t, 0], self.state.end, size)
            memcpy(&self.ratio[t, 0], self.state.ratio, size)
        for i in range(self.tables.n_semi):
            n = self.state.joint(i, self.state.terms)
            at = self.tables.slot[self.tables.semi[i]] + self.state.windows[i].first
            self.state.ops.add_scaled(&self.censored[at], 1, self.state.terms, n)
        return total

    cdef void backward(self, double* posterior, Py_ssize_t n_steps) noexcept nogil:
        cdef Py_ssize_t t, i, j, n = self.tables.n_states
        memcpy(posterior + (n_steps - 1) * n, self.state.proba, n * sizeof(double))
        for i in range(self.tables.n_semi):
            window_clear(&self.state.windows[i])
        for j in range(n):
            self.after_end[j] = -INFINITY
            self.after_begin[j] = self.ratio[n_steps - 1, j]
            self.rest[j] = 0
        for t in range(n_steps - 1, -1, -1):
            if t < n_steps - 1:
                self.state.mix(&self.tables.outgoing, &self.after_begin[0], &self.after_end[0])
                self.state.ops.exp_sum(&self.ends[0], &self.end[t, 0], &self.after_end[0], 0,
                                       EXP_FLOOR, n)
                self.count_transitions(t)
                self.occupy(t, posterior + t * n)
                for j in range(n):
                    self.after_begin[j] = self.ratio[t, j] + self.after_end[j]
            if self.tables.n_semi:
                self.sum_over_stays(t, n_steps - t)

    cdef void count_transitions(self, Py_ssize_t t) noexcept nogil:
        """Shares each ending among its successors, from the terms that `mix` left behind."""
        cdef const Edges* edges = &self.tables.outgoing
        cdef Py_ssize_t j, edge
        cdef double share
        for j in range(self.tables.n_states):
            if self.ends[j] < 1e-50:
                continue
            if self.state.sums[j] >= TRUSTED:
                share = self.ends[j] / self.state.sums[j]
                for edge in range(edges.first[j], edges.first[j + 1]):
                    self.flows[edge] += (
                        share * edges.weight[edge] * self.state.scaled[edges.other[edge]]
                    )
            else:
                for edge in range(edges.first[j], edges.first[j + 1]):
                    share = (
                        self.end[t, j] + edges.log_weight[edge]
                        + self.after_begin[edges.other[edge]]
                    )
                    if share > EXP_FLOOR:
                        self.flows[edge] += exp(share)

    cdef void occupy(self, Py_ssize_t t, double* posterior) noexcept nogil:
        """A stay covers step t if it ends there, or covers the next step without beginning it."""
        cdef Py_ssize_t i, j, n = self.tables.n_states
        cdef double carried, total = 0
        for j in range(n):
            posterior[j] = self.ends[j]
        for i in range(self.tables.n_semi):
            j = self.tables.semi[i]
            carried = posterior[n + j] - self.begins[j]
            # The subtraction leaves rounding noise, which a spike would turn into variance.
            if carried > (1e-12 if self.ratio[t, j] > -1e3 else 1e-6):
                posterior[j] += carried
        for j in range(n):
            total += posterior[j]
        total = 1 / total
        for j in range(n):
            posterior[j] *= total

    cdef void sum_over_stays(self, Py_ssize_t t, Py_ssize_t n_left) noexcept nogil:
        cdef Py_ssize_t i, j, at
        cdef double finished
        cdef Window* w
        self.state.push(&self.after_end[0])
        for i in range(self.tables.n_semi):
            w, j = &self.state.windows[i], self.tables.semi[i]
            window_add(w, self.ratio[t, j])
            self.rest[j] += self.ratio[t, j]
            self.totals[i] = 0
            if self.begin[t, j] > -INFINITY:
                self.totals[i] = self.state.ops.dot(
                    w.linear + w.head + w.first, &self.tables.pmf[self.tables.slot[j] + w.first],
                    w.stop - w.first,
                )
        self.state.ops.log(&self.log_totals[0], &self.totals[0], self.tables.n_semi)
        for i in range(self.tables.n_semi):
            j = self.tables.semi[i]
            at = self.tables.slot[j]
            # Nothing reads what follows a stay that cannot begin.
            finished = -INFINITY
            if self.begin[t, j] > -INFINITY:
                finished = self.count_stays(i, self.begin[t, j])
                if n_left <= self.tables.limit[j]:
                    finished = log_add(
                        finished, self.rest[j] + self.tables.log_tail[at + n_left - 1]
                    )
            self.after_begin[j] = finished
        self.state.ops.exp_sum(&self.begins[0], &self.begin[t, 0], &self.after_begin[0], 0,
                               EXP_FLOOR, self.tables.n_states)

    cdef double count_stays(self, Py_ssize_t semi, double begin) noexcept nogil:
        """Counts the stays that begin now and finish, and returns the log of their sum."""
        cdef Window* w = &self.state.windows[semi]
        cdef Py_ssize_t at = self.tables.slot[self.tables.semi[semi]], n = w.stop - w.first
        cdef double* counts = &self.completed[at + w.first]
        cdef double total = self.totals[semi], result = self.log_totals[semi] + w.shift
        if total >= TRUSTED:
            if begin + result > LOG_UNCOUNTED:
                self.state.ops.add_products(counts, exp(begin + w.shift),
                                            w.linear + w.head + w.first,
                                            &self.tables.pmf[at + w.first], n)
            return result
        result = window_log_sum(w, &self.tables.log_pmf[at], self.state.terms, &total,
                                self.state.ops, &self.tables.zeros[0])
        if begin + result > LOG_UNCOUNTED:
            self.state.ops.add_scaled(counts, exp(begin + result - log(total)),
                                      self.state.terms, n)
        return result

    def transitions(self):
        cdef const Edges* edges = &self.tables.outgoing
        cdef Py_ssize_t j, edge
        cdef double[:, ::1] counts = np.zeros((self.tables.n_states, self.tables.n_states))
        for j in range(self.tables.n_states):
            for edge in range(edges.first[j], edges.first[j + 1]):
                counts[j, edges.other[edge]] = self.flows[edge]
        return np.asarray(counts)


def run_smoother(Tables tables not None, const double[:, ::1] log_density,
                 const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts, bint in_logs=False):
    """Returns each unit's log-likelihood, the smoothed state probabilities, and the expected
    counts of transitions, of completed stays by slot and of censored stays by slot.

    An impossible unit has log-likelihood -inf and adds nothing to the counts. Each unit is first
    tried in ordinary arithmetic, unless `in_logs`.
    """
    tables.check(log_density, offsets, starts)
    cdef Py_ssize_t unit, first, n_steps
    cdef Py_ssize_t longest = np.diff(offsets).max()
    cdef bint all_markov = tables.n_semi == 0
    cdef Smoother smoother = Smoother(tables, longest)
    cdef ScaledMarkov markov = ScaledMarkov(tables, longest) if all_markov else None
    cdef ScaledStays semi = None if all_markov else ScaledStays(tables, longest)
    cdef Py_ssize_t tries_left = 0 if in_logs else SPARE_TRIES
    cdef double[::1] log_likelihood = np.full(offsets.shape[0] - 1, np.nan)
    cdef double[:, ::1] posterior = np.empty((log_density.shape[0], tables.n_states))
    if all_markov and not in_logs:
        run_in_lanes(tables, log_density, offsets, starts, log_likelihood, posterior,
                     &smoother.flows[0])
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            if log_likelihood[unit] > -INFINITY:
                continue
            first, n_steps = offsets[unit], offsets[unit + 1] - offsets[unit]
            if tries_left and isnan(log_likelihood[unit]):
                if all_markov:
                    log_likelihood[unit] = markov.run(
                        &log_density[first, 0], n_steps, starts[unit], &posterior[first, 0],
                        &smoother.flows[0],
                    )
                else:
                    log_likelihood[unit] = semi.run(
                        &log_density[first, 0], n_steps, starts[unit], &posterior[first, 0],
                        &smoother.flows[0], &smoother.completed[0], &smoother.censored[0],
                    )
                if log_likelihood[unit] > -INFINITY:
                    tries_left += 2
                    continue
                tries_left -= 1
            log_likelihood[unit] = smoother.forward(&log_density[first, 0], n_steps, starts[unit])
            if log_likelihood[unit] > -INFINITY:
                smoother.backward(&posterior[first, 0], n_steps)
            else:
                memset(&posterior[first, 0], 0, n_steps * tables.n_states * sizeof(double))
    return (
        np.asarray(log_likelihood), np.asarray(posterior), smoother.transitions(),
        np.asarray(smoother.completed), np.asarray(smoother.censored),
    )
