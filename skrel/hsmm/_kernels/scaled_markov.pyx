"""Forward-backward in ordinary arithmetic, for chains whose states are all Markov.

It needs no logs, but going forward it drops whatever falls below FLUSH. A dropped term's share
of the likelihood is at most FLUSH times its scaled backward variable. Going backward, small terms
are raised to FLUSH instead, which makes those variables upper bounds: if all are under TRUSTED,
the result is exact. Otherwise the unit is left to the smoother in logs.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log

from skrel._core.simd cimport current_ops
from skrel.hsmm._kernels.tables cimport Edges, Tables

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
