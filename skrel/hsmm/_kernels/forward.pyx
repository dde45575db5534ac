"""The forward recursion, one step at a time. It knows nothing of the emission family."""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from libc.string cimport memcpy

from skrel._core.simd cimport EXP_FLOOR, current_ops, padded
from skrel.hsmm._kernels.window cimport (
    LOG_FLUSH, TRUSTED, window_add, window_clear, window_log_sum, window_push, window_rebase,
    window_size,
)


@cython.final
cdef class Filter:
    """The posterior of state and age for one unit, given its steps so far."""

    def __cinit__(self, Tables tables not None, double floor=-INFINITY):
        cdef Py_ssize_t i, state, row = padded(tables.n_states), used = 0
        self.tables, self.ops, self.floor = tables, current_ops(), floor
        self.windows = <Window*>PyMem_Malloc((tables.n_semi + 1) * sizeof(Window))
        if self.windows == NULL:
            raise MemoryError()
        for i in range(tables.n_semi):
            used += window_size(tables.limit[tables.semi[i]])
        self._memory = <double*>PyMem_Calloc(2 * used + 9 * row + tables.longest + 8,
                                             sizeof(double))
        if self._memory == NULL:
            raise MemoryError()
        cdef double* logs = self._memory
        cdef double* linear = logs + used + 7 * row
        for i in range(used + 7 * row):
            logs[i] = -INFINITY

        self.begin = &logs[used]
        self.end, self.ratio = self.begin + row, self.begin + 2 * row
        self.proba, self.occupied = self.begin + 3 * row, self.begin + 4 * row
        self.scaled, self.mixed = self.begin + 5 * row, self.begin + 6 * row
        self.sums, self.terms = &linear[used], &linear[used + 2 * row]
        used = 0
        for i in range(tables.n_semi):
            state = tables.semi[i]
            self.windows[i] = Window(
                logs=&logs[used], linear=&linear[used], limit=tables.limit[state], head=0, first=0,
                stop=0, shift=0, slack=tables.slack[state], peak=-INFINITY, rebased=0,
                lasting=False,
            )
            used += window_size(tables.limit[state])

    def __dealloc__(self):
        PyMem_Free(self.windows)
        PyMem_Free(self._memory)

    cdef void reset(self, Py_ssize_t start, Py_ssize_t n_steps) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.tables.n_semi):
            window_clear(&self.windows[i])
            self.windows[i].lasting = n_steps <= self.windows[i].limit
        self.n_steps = 0
        memcpy(self.begin, &self.tables.log_start[start, 0], self.tables.n_states * sizeof(double))

    cdef double step(self, const double* log_density) noexcept nogil:
        """Takes in one step and returns its log predictive density, -inf if it is impossible."""
        cdef Py_ssize_t i, j
        self.n_steps += 1
        for j in range(self.tables.n_states):
            self.occupied[j] = self.end[j] = self.begin[j]
        if self.tables.n_semi:
            self.push(self.begin)
            self._sum_over_age()
        cdef double log_predictive = self._observe(log_density)
        if log_predictive == -INFINITY:
            return log_predictive
        for j in range(self.tables.n_states):
            self.end[j] += self.ratio[j]
        for i in range(self.tables.n_semi):
            window_add(&self.windows[i], self.ratio[self.tables.semi[i]])
        self.mix(&self.tables.incoming, self.end, self.begin)
        return log_predictive

    cdef void push(self, const double* values) noexcept nogil:
        """Adds an entry to every window, with one vector exp for all."""
        cdef Py_ssize_t i, n = self.tables.n_semi
        cdef double entry
        for i in range(n):
            entry = window_push(
                &self.windows[i], values[self.tables.semi[i]], self.ops, &self.tables.zeros[0]
            )
            self.sums[i] = entry if entry >= LOG_FLUSH else -INFINITY
        for i in range(n, padded(n)):
            self.sums[i] = 0
        self.ops.exp(self.sums, self.sums, n)
        for i in range(n):
            self.windows[i].linear[self.windows[i].head] = self.sums[i]

    cdef void _sum_over_age(self) noexcept nogil:
        cdef Py_ssize_t i, j, at, n = self.tables.n_semi
        cdef const double* zeros = &self.tables.zeros[0]
        cdef Window* w
        cdef double total, log_trusted = log(TRUSTED)
        for i in range(n):
            w = &self.windows[i]
            at = self.tables.slot[self.tables.semi[i]] + w.first
            self.ops.dot2(self.sums + 2 * i, w.linear + w.head + w.first, &self.tables.tail[at],
                          &self.tables.pmf[at], w.stop - w.first)
        self.ops.log(self.sums, self.sums, 2 * n)
        for i in range(n):
            w, j = &self.windows[i], self.tables.semi[i]
            at = self.tables.slot[j]
            self.occupied[j] = self.sums[2 * i] + w.shift
            self.end[j] = self.sums[2 * i + 1] + w.shift
            if self.sums[2 * i + 1] < log_trusted and w.stop:
                self.end[j] = window_log_sum(
                    w, &self.tables.log_pmf[at], self.terms, &total, self.ops, zeros
                )
                if self.sums[2 * i] < log_trusted:
                    self.occupied[j] = window_log_sum(
                        w, &self.tables.log_tail[at], self.terms, &total, self.ops, zeros
                    )

    cdef double _observe(self, const double* log_density) noexcept nogil:
        cdef Py_ssize_t j, best = 0, n = self.tables.n_states
        cdef double value, top = -INFINITY, total = 0
        for j in range(n):
            value = self.occupied[j] + log_density[j]
            best = j if value > top else best
            top = value if value > top else top
        if top == -INFINITY:
            return top
        # Densities are taken relative to the best state's before the prior is added, or a
        # spike would wipe out the prior's digits.
        top = -INFINITY
        for j in range(n):
            value = log_density[j] - log_density[best]
            if self.occupied[j] == -INFINITY:
                value = -INFINITY
            elif -INFINITY < value < self.floor:
                value = self.floor
            self.ratio[j] = value
            self.scaled[j] = self.occupied[j] + value
            top = max(top, self.scaled[j])
        for j in range(n, padded(n)):
            self.scaled[j] = -INFINITY
        total = self.ops.exp_sum(self.proba, self.scaled, &self.tables.zeros[0], -top,
                                 EXP_FLOOR, n)
        top += log(total)
        total = 1 / total
        for j in range(n):
            self.proba[j] *= total
            self.ratio[j] -= top
        return top + log_density[best]

    cdef void mix(self, const Edges* edges, const double* logs, double* out) noexcept nogil:
        """out = log(matrix @ exp(logs)). Leaves the scaled input and the linear sums behind."""
        cdef Py_ssize_t j, edge, n = self.tables.n_states
        cdef double total, top = -INFINITY
        for j in range(n):
            top = max(top, logs[j])
        if top == -INFINITY:
            top = 0
        self.ops.exp_sum(self.scaled, logs, &self.tables.zeros[0], -top, LOG_FLUSH, n)
        for j in range(n):
            total = 0
            for edge in range(edges.first[j], edges.first[j + 1]):
                total += edges.weight[edge] * self.scaled[edges.other[edge]]
            self.sums[j] = total
        for j in range(n, padded(n)):
            self.sums[j] = 1
        self.ops.log(self.mixed, self.sums, n)
        for j in range(n):
            if self.sums[j] >= TRUSTED:
                out[j] = self.mixed[j] + top
            else:
                total = -INFINITY
                for edge in range(edges.first[j], edges.first[j + 1]):
                    total = log_add(total, edges.log_weight[edge] + logs[edges.other[edge]])
                out[j] = total

    cdef Py_ssize_t joint(self, Py_ssize_t semi, double* out) noexcept nogil:
        """Writes P(state, age) from age windows[semi].first + 1 on, and returns how many."""
        cdef Window* w = &self.windows[semi]
        cdef Py_ssize_t at = self.tables.slot[self.tables.semi[semi]] + w.first
        cdef Py_ssize_t age, n = w.stop - w.first
        cdef const double* logs = w.logs + w.head + w.first
        cdef double top = self.ops.max_sum(logs, &self.tables.log_tail[at], n)
        if top == -INFINITY:
            return 0
        # Scaled to the state's probability, not by the shift, whose digits spikes can erase.
        cdef double scale = self.proba[self.tables.semi[semi]] / self.ops.exp_sum(
            out, logs, &self.tables.log_tail[at], -top, -50, n
        )
        for age in range(n):
            out[age] *= scale
        return n

    cdef void load(self, const double* memory) noexcept nogil:
        cdef Py_ssize_t i, age, first, stop
        cdef const double* zeros = &self.tables.zeros[0]
        cdef Window* w
        self.n_steps = 0
        memcpy(self.begin, memory, self.tables.n_states * sizeof(double))
        memory += self.tables.n_states
        for i in range(self.tables.n_semi):
            w = &self.windows[i]
            window_clear(w)
            first, stop = 0, w.limit
            while stop and memory[stop - 1] == -INFINITY:
                stop -= 1
            while first < stop and memory[first] == -INFINITY:
                first += 1
            w.first, w.stop = first, stop
            for age in range(first, stop):
                w.logs[w.head + age] = memory[age]
            if stop:
                window_rebase(w, self.ops.max_sum(w.logs + w.head + first, zeros, stop - first),
                              self.ops, zeros)
            memory += w.limit

    cdef void save(self, double* memory) noexcept nogil:
        cdef Py_ssize_t i, age
        cdef Window* w
        memcpy(memory, self.begin, self.tables.n_states * sizeof(double))
        memory += self.tables.n_states
        for i in range(self.tables.n_semi):
            w = &self.windows[i]
            for age in range(w.limit):
                memory[age] = w.logs[w.head + age] + w.shift
            memory += w.limit


cdef class Reader:
    """Looks at the filter after each step."""

    cdef void read(self, Filter state, Py_ssize_t step) noexcept nogil:
        pass


cdef class Projection(Reader):
    """Writes the expectation of each row of `values`, which is given by slot, to `out`."""

    cdef const double[:, ::1] values
    cdef double[:, ::1] out

    def __init__(self, const double[:, ::1] values, double[:, ::1] out):
        self.values, self.out = values, out

    cdef void read(self, Filter state, Py_ssize_t step) noexcept nogil:
        cdef Py_ssize_t j, k, n, at, semi = 0
        for k in range(self.values.shape[0]):
            self.out[step, k] = 0
        for j in range(state.tables.n_states):
            at = state.tables.slot[j]
            if semi < state.tables.n_semi and state.tables.semi[semi] == j:
                if state.proba[j] > 0:
                    n = state.joint(semi, state.terms)
                    at += state.windows[semi].first
                    for k in range(self.values.shape[0]):
                        self.out[step, k] += state.ops.dot(state.terms, &self.values[k, at], n)
                semi += 1
            else:
                for k in range(self.values.shape[0]):
                    self.out[step, k] += state.proba[j] * self.values[k, at]


def initial_memory(Tables tables not None, bint start=0):
    """What `run_filter` remembers of a unit before its first step."""
    n_ages = np.asarray(tables.limit)[np.asarray(tables.semi)].sum()
    return np.concatenate([tables.log_start[<Py_ssize_t>start], np.full(n_ages, -np.inf)])


def run_filter(Tables tables not None, const double[:, ::1] log_density,
               const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts,
               Reader reader=None, double[:, :] memory=None):
    """Returns each step's log predictive density and filtered state probabilities.

    The density is -inf from a unit's first impossible step on. With `memory`, a row per unit,
    units carry on from it and it is brought up to date.
    """
    tables.check(log_density, offsets, starts)
    cdef Py_ssize_t unit, t, n_units = offsets.shape[0] - 1, size = tables.n_states
    for t in range(tables.n_semi):
        size += tables.limit[tables.semi[t]]
    cdef bint resumes = memory is not None, reads = reader is not None
    if resumes and (memory.shape[0] != n_units or memory.shape[1] != size):
        raise ValueError("The filter's memory does not belong to this model.")
    if resumes and memory.shape[1] > 1 and memory.strides[1] != sizeof(double):
        raise ValueError("Each row of the filter's memory must be contiguous.")
    cdef Filter state = Filter(tables)
    results = np.empty(log_density.shape[0]), np.zeros((log_density.shape[0], tables.n_states))
    cdef double[::1] log_predictive = results[0]
    cdef double[:, ::1] proba = results[1]
    log_predictive[:] = -INFINITY
    with nogil:
        for unit in range(n_units):
            if resumes:
                state.load(&memory[unit, 0])
            else:
                state.reset(starts[unit], offsets[unit + 1] - offsets[unit])
            for t in range(offsets[unit], offsets[unit + 1]):
                log_predictive[t] = state.step(&log_density[t, 0])
                if log_predictive[t] == -INFINITY:
                    break
                memcpy(&proba[t, 0], state.proba, tables.n_states * sizeof(double))
                if reads:
                    reader.read(state, t)
            if resumes:
                state.save(&memory[unit, 0])
    return results
