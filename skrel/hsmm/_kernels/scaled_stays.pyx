"""Forward-backward in ordinary arithmetic, for chains with semi-Markov states.

Like `scaled_markov`, it takes one exp per state and step and no logs, and proves its own result.
Going forward it drops terms below CUT. A dropped term's share of the likelihood is its weight
times a backward variable, and the backward pass keeps upper bounds of those: if all are under
TRUSTED, each share is under 1e-30. Otherwise the unit is left to the smoother in logs.
"""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, log
from libc.string cimport memset

from skrel._core.simd cimport current_ops
from skrel.hsmm._kernels.scaled_markov cimport relative_densities
from skrel.hsmm._kernels.tables cimport Edges, Tables

cdef double CUT = 1e-100
cdef double TRUSTED = 1e70
# The tables hold 0 below this. So do the ratios, so that no product of two is subnormal.
cdef double FLUSH = 2e-150
# Bounds the scales, the forward weights and one over the predictive density, which makes what
# FLUSH loses smaller than CUT.
cdef double RANGE = 1e50
# What the upper bounds can add to a count; a stay or move that cannot happen must count exactly 0.
cdef double NOISE = 1e-22


cdef inline void expire(Stays* stays, Py_ssize_t head) noexcept nogil:
    """Drops the oldest entries while they are past the longest stay or too light."""
    while stays.stop > stays.first and (
        stays.stop - head > stays.limit or stays.weights[stays.stop - 1] * stays.scale < CUT
    ):
        stays.stop -= 1
        stays.weights[stays.stop] = 0


cdef inline void push(Stays* stays, Py_ssize_t head, double weight) noexcept nogil:
    if stays.stop == stays.first:
        stays.stop, stays.scale = head + 1, 1
    stays.first = head
    stays.weights[head] = weight / stays.scale


cdef inline void weigh(Stays* stays, double ratio) noexcept nogil:
    """Multiplies every entry by `ratio`, which seldom needs to touch them."""
    cdef Py_ssize_t i
    cdef double least, scale = stays.scale * ratio
    stays.peak *= ratio
    if 1 / RANGE < scale < RANGE:
        stays.scale = scale
        return
    least = CUT / scale if scale else INFINITY
    for i in range(stays.first, stays.stop):
        stays.weights[i] = (stays.weights[i] if stays.weights[i] >= least else 0) * scale
    while stays.first < stays.stop and stays.weights[stays.first] == 0:
        stays.first += 1
    stays.scale = 1


cdef inline void add_counts(double* total, const double* counts, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        total[i] += counts[i] if counts[i] > NOISE else 0


@cython.final
cdef class ScaledStays:
    def __cinit__(self, Tables tables not None, Py_ssize_t n_steps):
        cdef Py_ssize_t i, j, n = tables.n_states
        self.tables, self.ops = tables, current_ops()
        self.stays = <Stays*>PyMem_Malloc((tables.n_semi + 1) * sizeof(Stays))
        if self.stays == NULL:
            raise MemoryError()
        self.start = np.exp(tables.log_start)
        self.ratio, self.begin = np.zeros((2, n_steps * n + 4))
        self.weights, self.scratch = np.zeros(tables.n_semi * (n_steps + 8)), np.zeros(4 * n)
        self.flows = np.zeros(tables.outgoing.first[n] + 1)
        self.completed, self.censored = np.zeros((2, tables.n_slots))
        for i in range(tables.n_semi):
            j = tables.semi[i]
            self.stays[i] = Stays(
                weights=&self.weights[i * (n_steps + 8)], state=j, slot=tables.slot[j],
                limit=tables.limit[j], first=0, stop=0, scale=1, peak=0, dropped=0, unfinished=0,
            )

    def __dealloc__(self):
        PyMem_Free(self.stays)

    cdef double run(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t start,
                    double* posterior, double* flows, double* completed,
                    double* censored) noexcept nogil:
        """The log-likelihood, or -inf if the result cannot be trusted."""
        cdef Py_ssize_t i, at, size
        cdef double total = relative_densities(
            self.ops, &self.ratio[0], log_density, n_steps, self.tables.n_states, FLUSH / RANGE
        )
        for i in range(self.tables.n_semi):
            at, size = self.stays[i].slot, min(self.stays[i].limit, n_steps) * sizeof(double)
            memset(&self.completed[at], 0, size)
            memset(&self.censored[at], 0, size)
        if total > -INFINITY:
            total += self._forward(n_steps, start, posterior)
        if total == -INFINITY or not self._backward(n_steps, posterior):
            return -INFINITY
        for i in range(self.flows.shape[0] - 1):
            self.flows[i] *= self.tables.outgoing.weight[i]
        add_counts(flows, &self.flows[0], self.flows.shape[0] - 1)
        for i in range(self.tables.n_semi):
            at, size = self.stays[i].slot, min(self.stays[i].limit, n_steps)
            add_counts(completed + at, &self.completed[at], size)
            add_counts(censored + at, &self.censored[at], size)
        return total

    cdef void _empty(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef Stays* stays
        for i in range(self.tables.n_semi):
            stays = &self.stays[i]
            memset(stays.weights + stays.first, 0, (stays.stop - stays.first) * sizeof(double))
            stays.first = stays.stop = 0
            stays.scale, stays.peak, stays.dropped, stays.unfinished = 1, 0, CUT, 1

    cdef double _forward(self, Py_ssize_t n_steps, Py_ssize_t start, double* ends) noexcept nogil:
        """Writes the filtered chance that a stay ends at each step; at the last, the filter."""
        cdef Edges edges = self.tables.incoming
        cdef Py_ssize_t t, i, j, edge, head, at, n = self.tables.n_states
        cdef const double* pmf = &self.tables.pmf[0]
        cdef const double* tail = &self.tables.tail[0]
        cdef double* occupied = &self.scratch[0]
        cdef double* ratio = &self.ratio[0]
        cdef double* begin = &self.begin[0]
        cdef double value, total, product = 1, log_product = 0
        cdef double[2] older
        cdef Stays* stays
        self._empty()
        for t in range(n_steps):
            head = n_steps - 1 - t
            for j in range(n):
                value = 0 if t else self.start[start, j]
                for edge in range(edges.first[j], edges.first[j + 1] if t else 0):
                    value += edges.weight[edge] * ends[edges.other[edge] - n]
                begin[j] = occupied[j] = ends[j] = value if value > CUT else 0
            for i in range(self.tables.n_semi):
                stays = &self.stays[i]
                j = stays.state
                expire(stays, head)
                ends[j] *= pmf[stays.slot]
                if stays.stop > stays.first:
                    at = stays.slot + stays.first - head
                    self.ops.dot2(older, stays.weights + stays.first, tail + at, pmf + at,
                                  stays.stop - stays.first)
                    value = occupied[j] + stays.scale * older[0]
                    occupied[j] = value if value > CUT else 0
                    ends[j] += stays.scale * older[1]
                if begin[j]:
                    push(stays, head, begin[j])
                    stays.peak = max(stays.peak, begin[j])
            total = 0
            for j in range(n):
                total += occupied[j] * ratio[j]
            if total * RANGE < 1:
                return -INFINITY
            product *= total
            if product < FLUSH:
                log_product, product = log_product + log(product), 1
            total = 1 / total
            for j in range(n):
                value = ratio[j] * total
                ratio[j] = value if value > FLUSH else 0
                value = (ends[j] if ends[j] > FLUSH else 0) * ratio[j]
                ends[j] = value if value > CUT else 0
            for i in range(self.tables.n_semi):
                stays = &self.stays[i]
                if stays.stop == stays.first:
                    stays.peak = 0
                    continue
                weigh(stays, ratio[stays.state])
                if stays.peak > RANGE:
                    return -INFINITY
            if head:
                ends, ratio, begin = ends + n, ratio + n, begin + n
        for j in range(n):
            ends[j] = occupied[j] * ratio[j]
        for i in range(self.tables.n_semi):
            stays = &self.stays[i]
            for at in range(stays.first, stays.stop):
                self.censored[stays.slot + at] = (
                    stays.scale * stays.weights[at] * tail[stays.slot + at]
                )
        return log_product + log(product)

    cdef bint _backward(self, Py_ssize_t n_steps, double* posterior) noexcept nogil:
        cdef Edges edges = self.tables.outgoing
        cdef Py_ssize_t t, i, j, edge, n = self.tables.n_states
        # What follows, given that a stay ends or begins here; the posterior that one begins.
        cdef double* after_end = &self.scratch[n]
        cdef double* after_begin = &self.scratch[2 * n]
        cdef double* begins = &self.scratch[3 * n]
        cdef double* flows = &self.flows[0]
        cdef const double* ratio
        cdef double* here
        cdef double value, total, top = 0
        self._empty()
        memset(flows, 0, self.flows.shape[0] * sizeof(double))
        for i in range(self.tables.n_semi):
            self.stays[i].peak = 1
        for t in range(n_steps - 1, -1, -1):
            here, ratio = posterior + t * n, &self.ratio[t * n]
            if t == n_steps - 1:
                for j in range(n):
                    after_end[j], after_begin[j] = 0, max(ratio[j], CUT)
            else:
                for j in range(n):
                    total = 0
                    for edge in range(edges.first[j], edges.first[j + 1]):
                        value = after_begin[edges.other[edge]]
                        total += max(edges.weight[edge], FLUSH) * value
                        flows[edge] += here[j] * value
                    after_end[j] = max(total, CUT)
                    here[j] *= after_end[j]
                # A stay covers this step if it ends here, or covers the next without beginning it.
                for i in range(self.tables.n_semi):
                    j = self.stays[i].state
                    value = here[n + j] - begins[j]
                    here[j] += value if value > 1e-12 and ratio[j] else 0
                total = 0
                for j in range(n):
                    here[j] = here[j] if here[j] > NOISE * NOISE else 0
                    total += here[j]
                total = 1 / total
                for j in range(n):
                    here[j] *= total
                    after_begin[j] = max(max(ratio[j], FLUSH) * after_end[j], CUT)
            for i in range(self.tables.n_semi):
                j = self.stays[i].state
                value = self.begin[t * n + j]
                after_begin[j] = self._after_begin(
                    &self.stays[i], t, n_steps - t, after_end[j], max(ratio[j], FLUSH), value
                )
                begins[j] = value * after_begin[j]
                top = max(top, self.stays[i].peak)
                if value * self.stays[i].dropped > CUT * TRUSTED:
                    return False
            for j in range(n):
                top = max(top, after_begin[j])
            if top > TRUSTED:
                return False
        return True

    cdef double _after_begin(self, Stays* stays, Py_ssize_t t, Py_ssize_t n_left,
                             double after_end, double ratio, double begin) noexcept nogil:
        """Takes in step t, counts the stays that begin there, and bounds what follows them."""
        cdef const double* pmf = &self.tables.pmf[stays.slot]
        cdef double total = 0
        expire(stays, t)
        stays.peak = max(stays.peak, after_end)
        # A weight that is only the bound of what was dropped is not worth an entry.
        if after_end > 1e10 * CUT:
            push(stays, t, after_end)
        else:
            stays.dropped = max(stays.dropped, after_end)
        weigh(stays, ratio)
        stays.dropped = max(stays.dropped * ratio, CUT)
        stays.peak = max(stays.peak, stays.dropped)
        stays.unfinished *= ratio
        if stays.unfinished < CUT or n_left > stays.limit:
            stays.unfinished = 0
        if not begin:
            return stays.peak
        cdef Py_ssize_t age = stays.first - t, n = stays.stop - stays.first
        if n:
            total = stays.scale * self.ops.dot(stays.weights + stays.first, pmf + age, n)
        if total > FLUSH and begin * total > NOISE:
            self.ops.add_products(&self.completed[stays.slot + age], begin * stays.scale,
                                  stays.weights + stays.first, pmf + age, n)
        if stays.unfinished:
            total += stays.unfinished * self.tables.tail[stays.slot + n_left - 1]
        return total + stays.dropped + stays.limit * FLUSH * stays.peak
