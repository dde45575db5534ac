"""Forward-backward in ordinary arithmetic, for chains whose states are all Markov.

It needs no logs, but going forward it drops whatever falls below FLUSH. A dropped term's share
of the likelihood is at most FLUSH times its scaled backward variable. Going backward, small terms
are raised to FLUSH instead, which makes those variables upper bounds: if all are under TRUSTED,
the result is exact. Otherwise the unit is left to the smoother in logs.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log
from libc.stddef cimport ptrdiff_t

from skrel._core.simd cimport Ops, current_ops
from skrel.hsmm._kernels.tables cimport Edges, Tables

from skrel._core import simd


cdef extern from "markov_lanes.h" nogil:
    enum:
        LANES

    ctypedef struct LaneEdges:
        const ptrdiff_t* first
        const ptrdiff_t* other
        const double* weight

    ctypedef struct Lanes:
        ptrdiff_t n_states, n_steps
        LaneEdges incoming, outgoing
        double flush, trusted
        ptrdiff_t length[LANES]
        const double* log_density[LANES]
        const double* start[LANES]
        double* posterior[LANES]
        double log_likelihood[LANES]
        double* density
        double* alpha
        double* inverse
        double* ahead
        double* behind
        double* flows

    void run_lanes(Lanes* lanes, const Ops* ops)


cdef double FLUSH = 1e-150
cdef double TRUSTED = 1e120
# What raising small terms can add to a count; a move that cannot happen must count exactly 0.
cdef double NOISE = 1e-22


@cython.final
cdef class ScaledMarkov:
    def __init__(self, Tables tables, Py_ssize_t n_steps):
        cdef Py_ssize_t n = tables.n_states
        self.tables, self.ops = tables, current_ops()
        self.density, self.inverse = np.zeros(n_steps * n + 4), np.zeros(n_steps)
        self.start = np.exp(tables.log_start)
        self.ahead, self.behind = np.zeros((2, n))
        self.flows = np.zeros(tables.outgoing.first[n] + 1)

    cdef double run(self, const double* log_density, Py_ssize_t n_steps, Py_ssize_t start,
                    double* posterior, double* flows) noexcept nogil:
        """The log-likelihood, or -inf if the result cannot be trusted."""
        cdef Py_ssize_t edge
        cdef double flow, total = relative_densities(
            self.ops, &self.density[0], log_density, n_steps, self.tables.n_states, FLUSH
        )
        if total > -INFINITY:
            total += self._forward(n_steps, start, posterior)
        if total == -INFINITY or not self._backward(n_steps, posterior):
            return -INFINITY
        for edge in range(self.flows.shape[0] - 1):
            flow = self.flows[edge] * self.tables.outgoing.weight[edge]
            flows[edge] += flow if flow > NOISE else 0
        return total

    cdef double _forward(self, Py_ssize_t n_steps, Py_ssize_t start, double* alpha) noexcept nogil:
        cdef Edges edges = self.tables.incoming
        cdef Py_ssize_t t, j, edge, n = self.tables.n_states
        cdef const double* density = &self.density[0]
        cdef double value, total, product = 1, log_product = 0
        for t in range(n_steps):
            total = 0
            for j in range(n):
                value = 0 if t else self.start[start, j]
                for edge in range(edges.first[j], edges.first[j + 1] if t else 0):
                    value += edges.weight[edge] * alpha[edges.other[edge] - n]
                value = (value if value > FLUSH else 0) * density[j]
                alpha[j] = value if value > FLUSH else 0
                total += alpha[j]
            if total * TRUSTED < 1:
                return -INFINITY
            self.inverse[t] = value = 1 / total
            for j in range(n):
                alpha[j] *= value
            product *= total
            if product < FLUSH:
                log_product, product = log_product + log(product), 1
            alpha += n
            density += n
        return log_product + log(product)

    cdef bint _backward(self, Py_ssize_t n_steps, double* posterior) noexcept nogil:
        cdef Edges edges = self.tables.outgoing
        cdef Py_ssize_t t, j, edge, n = self.tables.n_states
        cdef double* ahead = &self.ahead[0]
        cdef double* behind = &self.behind[0]
        cdef double* flows = &self.flows[0]
        cdef double value, alpha, total, top = self.inverse[n_steps - 1]
        for edge in range(self.flows.shape[0]):
            flows[edge] = 0
        for j in range(n):
            behind[j] = top
        for t in range(n_steps - 2, -1, -1):
            for j in range(n):
                ahead[j] = max(behind[j] * max(self.density[(t + 1) * n + j], FLUSH), FLUSH)
            for j in range(n):
                alpha, total = posterior[t * n + j], 0
                for edge in range(edges.first[j], edges.first[j + 1]):
                    value = ahead[edges.other[edge]]
                    total += max(edges.weight[edge], FLUSH) * value
                    flows[edge] += alpha * value
                total = max(total, FLUSH)
                posterior[t * n + j] = alpha * total
                behind[j] = total * self.inverse[t]
                top = max(top, behind[j])
            if top > TRUSTED:
                return False
        return True


cdef inline LaneEdges for_lanes(Edges edges) noexcept:
    return LaneEdges(<const ptrdiff_t*>edges.first, <const ptrdiff_t*>edges.other, edges.weight)


cdef int run_in_lanes(Tables tables, const double[:, ::1] log_density,
                      const Py_ssize_t[::1] offsets, const Py_ssize_t[::1] starts,
                      double[::1] log_likelihood, double[:, ::1] posterior,
                      double* flows) except -1:
    """Does what it can of the units, four of like length at a time, and leaves the rest as is."""
    cdef Py_ssize_t k, edge, unit, done = 0, n = tables.n_states, n_units = starts.shape[0]
    cdef Py_ssize_t n_edges = tables.outgoing.first[n]
    if n_units < LANES or simd.current() != "avx2":
        return 0
    lengths = np.diff(offsets)
    cdef const Py_ssize_t[::1] order = np.argsort(lengths, kind="stable")
    cdef Py_ssize_t longest = lengths[order[n_units - n_units % LANES - 1]]
    cdef double[::1] space = np.empty(LANES * (2 * n * (longest + 1) + longest + n_edges + 1))
    cdef const double[:, ::1] start = np.exp(tables.log_start)
    cdef const Ops* ops = current_ops()
    cdef double flow
    cdef Lanes lanes
    lanes.n_states, lanes.flush, lanes.trusted = n, FLUSH, TRUSTED
    lanes.incoming, lanes.outgoing = for_lanes(tables.incoming), for_lanes(tables.outgoing)
    lanes.density = <double*>((<size_t>&space[0] + 31) & ~<size_t>31)
    lanes.alpha = lanes.density + LANES * n * longest
    lanes.inverse = lanes.alpha + LANES * n * longest
    lanes.ahead = lanes.inverse + LANES * longest
    lanes.behind, lanes.flows = lanes.ahead + LANES * n, lanes.ahead + 2 * LANES * n
    with nogil:
        while done + LANES <= n_units:
            for k in range(LANES):
                unit = order[done + k]
                lanes.length[k] = lanes.n_steps = offsets[unit + 1] - offsets[unit]
                lanes.log_density[k] = &log_density[offsets[unit], 0]
                lanes.start[k] = &start[starts[unit], 0]
                lanes.posterior[k] = &posterior[offsets[unit], 0]
            run_lanes(&lanes, ops)
            for k in range(LANES):
                log_likelihood[order[done + k]] = lanes.log_likelihood[k]
                for edge in range(n_edges if lanes.log_likelihood[k] > -INFINITY else 0):
                    flow = lanes.flows[LANES * edge + k] * tables.outgoing.weight[edge]
                    flows[edge] += flow if flow > NOISE else 0
            done += LANES
    return 0
