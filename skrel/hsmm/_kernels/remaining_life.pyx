"""The distribution of remaining life, read off the filter at each step.

Life is the wait until the present stay ends plus the life that is left after it. Survival
after leaving each state depends on the model alone and is tabulated once, backwards in time
and followed by ones, so that convolving it with the wait is a plain dot product.
Quantiles first try `quantiles`, which seldom needs the wait.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log
from libc.string cimport memset

from skrel._core.simd cimport Ops, current_ops, padded
from skrel.hsmm._kernels.forward cimport Filter, Reader
from skrel.hsmm._kernels.quantiles cimport QuantileSearch
from skrel.hsmm._kernels.tables cimport Edges, Tables
from skrel.hsmm._kernels.window cimport TRUSTED, Window

# Probabilities below this cannot change a sum that is near 1.
cdef double NEGLIGIBLE = 1e-18
# Lets a quantile that falls exactly on a step of the distribution survive rounding.
cdef double TIE = 1e-13


def survival_after_leaving(Tables tables not None, Py_ssize_t failure, Py_ssize_t horizon):
    """table[j, horizon - r] = P(failure comes more than r steps after the stay after j begins).

    Also returns the curves that QuantileSearch reads.
    """
    cdef double[:, :, ::1] curves = np.zeros((2, tables.n_states, horizon + 1))
    cdef double[:, ::1] table = np.ones((tables.n_states, horizon + tables.longest + 8))
    cdef double[::1] from_entry = np.zeros(tables.n_states)
    cdef const Edges* edges = &tables.outgoing
    cdef const Ops* ops = current_ops()
    cdef Py_ssize_t at, j, edge, n
    cdef double total
    with nogil:
        for at in range(horizon, -1, -1):
            for j in range(tables.n_states):
                if j != failure:
                    # Stays that outlast the time add up to the tail.
                    n = min(padded(horizon - at), tables.limit[j])
                    from_entry[j] = tables.tail[tables.slot[j] + n] + ops.dot(
                        &tables.pmf[tables.slot[j]], &table[j, at + 1], n
                    )
                    curves[0, j, horizon - at] = from_entry[j]
            for j in range(tables.n_states):
                total = 0
                for edge in range(edges.first[j], edges.first[j + 1]):
                    total += edges.weight[edge] * from_entry[edges.other[edge]]
                table[j, at] = min(total, table[j, at + 1]) if total > 1e-150 else 0
                curves[1, j, horizon - at] = table[j, at]
    return np.asarray(table), np.asarray(curves)


@cython.final
cdef class MeanLifeReader(Reader):
    """Writes mean life to the first column of `out`. `by_slot` has the mean life at each state
    and age, and that times the tail."""

    cdef Py_ssize_t failure
    cdef const double[:, ::1] by_slot
    cdef double[:, ::1] out

    def __init__(self, Py_ssize_t failure, const double[:, ::1] by_slot, double[:, ::1] out):
        self.failure, self.by_slot, self.out = failure, by_slot, out

    cdef void read(self, Filter state, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t j, at, semi = 0
        cdef double total = 0
        cdef bint is_semi
        for j in range(state.tables.n_states):
            is_semi = semi < state.tables.n_semi and state.tables.semi[semi] == j
            if j != self.failure and state.proba[j] > NEGLIGIBLE:
                at = state.tables.slot[j]
                if is_semi and self.by_slot[0, at] < INFINITY:
                    total += self.over_ages(state, semi)
                else:
                    total += state.proba[j] * self.by_slot[0, at]
            semi += is_semi
        self.out[step, 0] = total

    cdef double over_ages(self, Filter state, Py_ssize_t semi) noexcept nogil:
        cdef Window* w = &state.windows[semi]
        cdef Py_ssize_t n, j = state.tables.semi[semi], at = state.tables.slot[j] + w.first
        cdef double[2] sums
        state.ops.dot2(sums, w.linear + w.head + w.first, &state.tables.tail[at],
                       &self.by_slot[1, at], w.stop - w.first)
        if sums[0] >= TRUSTED:
            return state.proba[j] * (sums[1] / sums[0])
        n = state.joint(semi, state.terms)
        return state.ops.dot(state.terms, &self.by_slot[0, at], n)


@cython.final
cdef class LifeReader(Reader):
    """Writes the mean, then a quantile per level, then survival at each time, to `out`."""

    cdef Tables tables
    cdef MeanLifeReader mean
    cdef QuantileSearch search
    cdef Py_ssize_t failure, horizon, n_active
    cdef bint searches
    cdef const double[:, ::1] table
    cdef const double[::1] levels
    cdef const Py_ssize_t[::1] reach, times
    cdef double[:, ::1] out
    # For an active state j, wait[head[j] + w - 1] x weight[j] = P(in j now, and out of it w steps
    # from now). The entries add up to total[j], and at most error[j] was cut from them.
    cdef double[::1] wait, shifted, weight, total, error
    cdef Py_ssize_t[::1] active, head, extent, read_at, guess

    def __init__(self, Tables tables not None, Py_ssize_t failure, const double[:, ::1] mean,
                 const Py_ssize_t[::1] reach, const double[:, ::1] table, curves,
                 const double[::1] levels, const Py_ssize_t[::1] times, double[:, ::1] out):
        """Without `curves`, quantiles always come from the wait."""
        self.tables, self.failure, self.reach = tables, failure, reach
        self.mean = MeanLifeReader(failure, mean, out)
        self.searches = curves is not None and levels.shape[0] and not times.shape[0]
        if self.searches:
            self.search = QuantileSearch(tables, curves)
        self.table, self.levels, self.times, self.out = table, levels, times, out
        self.horizon = table.shape[1] - tables.longest - 8
        self.wait, self.shifted = np.zeros(2 * tables.n_slots), np.zeros(tables.longest + 8)
        self.weight, self.total, self.error = np.zeros((3, tables.n_states))
        self.active, self.extent, self.read_at = np.zeros((3, tables.n_states), dtype=np.intp)
        self.head = 2 * np.array(tables.slot)
        self.guess = np.zeros(levels.shape[0], dtype=np.intp)

    cdef void read(self, Filter state, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t k, found, n_levels = self.levels.shape[0]
        cdef double* out = &self.out[step, 0]
        cdef bint has_waits = not self.searches
        self.mean.read(state, step)
        if self.searches:
            self.search.follow(state, self.failure)
        else:
            self.update_waits(state, step)
        for k in range(n_levels):
            if not has_waits:
                found = self.search.find(state.ops, 1 - self.levels[k] + TIE, self.guess[k] - 1)
                if found >= 0:
                    out[1 + k] = self.guess[k] = found
                    continue
                self.update_waits(state, step)
                has_waits = True
            out[1 + k] = self.quantile(state.ops, k)
        for k in range(self.times.shape[0]):
            out[1 + n_levels + k] = min(self.survival(state.ops, self.times[k]), 1.0)

    cdef void update_waits(self, Filter state, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t j, n, first, semi = 0
        cdef bint is_semi, follows
        self.n_active = 0
        for j in range(self.tables.n_states):
            is_semi = semi < self.tables.n_semi and self.tables.semi[semi] == j
            if j != self.failure and state.proba[j] > NEGLIGIBLE:
                first, n, state.terms[0] = 0, 1, state.proba[j]
                if is_semi:
                    first, n = state.windows[semi].first, state.joint(semi, state.terms)
                follows = is_semi and state.n_steps > 1 and self.read_at[j] == step
                if not (follows and self.advance_wait(state, j, first, n)):
                    self.spread_wait(state, j, first, n)
                self.weight[j], self.read_at[j] = state.proba[j] / self.total[j], step + 1
                self.active[self.n_active] = j
                self.n_active += 1
            semi += is_semi

    cdef bint advance_wait(self, Filter state, Py_ssize_t j, Py_ssize_t first,
                           Py_ssize_t n) noexcept nogil:
        """Moves the last step's wait on by one, and says whether it is still accurate.

        A reading weighs all stays in a state alike, so only the stay just begun is new.
        """
        cdef Py_ssize_t k, at = self.tables.slot[j]
        cdef double older = 0, kept, added
        if self.extent[j] < 2 or self.head[j] >= 2 * at + self.tables.limit[j]:
            return False
        self.wait[self.head[j]] = 0
        self.head[j] += 1
        self.extent[j] -= 1
        kept = state.ops.dot(
            &self.wait[self.head[j]], &self.table[j, self.horizon + 1], self.extent[j]
        )
        for k in range(first == 0, n):
            older += state.terms[k]
        if not (1e-50 < kept < 1e50 and older > 1e-50):
            return False
        added = kept * state.terms[0] / older if first == 0 else 0
        if added > 0:
            state.ops.add_scaled(&self.wait[self.head[j]], added, &self.tables.pmf[at],
                                 self.reach[at])
            self.extent[j] = max(self.extent[j], self.reach[at])
        self.total[j] = kept + added
        self.error[j] += NEGLIGIBLE * self.total[j]
        return self.error[j] < TIE * self.total[j]

    cdef void spread_wait(self, Filter state, Py_ssize_t j, Py_ssize_t first,
                          Py_ssize_t n) noexcept nogil:
        cdef double* wait = &self.wait[2 * self.tables.slot[j]]
        cdef Py_ssize_t k, at, reach
        memset(&self.wait[self.head[j]], 0, (self.extent[j] + 4) * sizeof(double))
        self.head[j], self.extent[j] = 2 * self.tables.slot[j], 0
        self.total[j], self.error[j] = state.proba[j], n * NEGLIGIBLE * state.proba[j]
        for k in range(n):
            if state.terms[k] < NEGLIGIBLE * state.proba[j]:
                continue
            at = self.tables.slot[j] + first + k
            reach = self.reach[at]
            self.extent[j] = max(self.extent[j], reach)
            if self.tables.log_tail[at] > -250:
                state.ops.add_scaled(
                    wait, state.terms[k] / self.tables.tail[at], &self.tables.pmf[at], reach
                )
            else:  # so far into the tail that only the logs hold the ratio
                state.ops.exp_sum(&self.shifted[0], &self.tables.log_pmf[at],
                                  &self.tables.zeros[0],
                                  log(state.terms[k]) - self.tables.log_tail[at], -200, reach)
                state.ops.add_scaled(wait, 1, &self.shifted[0], reach)

    cdef double survival(self, const Ops* ops, Py_ssize_t time) noexcept nogil:
        if time < 0:
            return 1
        cdef Py_ssize_t k, j, at = self.horizon + 1 - min(time, self.horizon)
        cdef double total = 0
        for k in range(self.n_active):
            j = self.active[k]
            if self.extent[j] == 1:
                total += self.weight[j] * self.wait[self.head[j]] * self.table[j, at]
            else:
                total += self.weight[j] * ops.dot(
                    &self.wait[self.head[j]], &self.table[j, at], self.extent[j]
                )
        return total

    cdef double quantile(self, const Ops* ops, Py_ssize_t level) noexcept nogil:
        """Gallops from the answer at the step before, then bisects."""
        cdef double target = 1 - self.levels[level] + TIE
        cdef Py_ssize_t low = self.guess[level], high = low, stride = 1, middle
        if self.survival(ops, high) <= target:
            low = high - 1
            while low >= 0 and self.survival(ops, low) <= target:
                high, low, stride = low, max(low - stride, -1), 2 * stride
        else:
            while True:
                if high >= self.horizon:
                    return INFINITY
                low, high, stride = high, min(high + stride, self.horizon), 2 * stride
                if self.survival(ops, high) <= target:
                    break
        while high - low > 1:
            middle = (low + high) // 2
            if self.survival(ops, middle) <= target:
                high = middle
            else:
                low = middle
        self.guess[level] = high
        return high
