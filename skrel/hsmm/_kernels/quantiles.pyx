"""Quantiles of remaining life without the law of the wait, which is as long as max_duration.

Every stay that has begun leads to failure by one tabulated curve, whatever has happened since.
Those that have ended are then subtracted, by another curve. Both sums run only over the steps
since the oldest live stay began. Subtracting can lose digits, so the search keeps a bound of its
error, and gives up when a level lies within it.
"""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport ceil, exp, fabs
from libc.string cimport memmove

from skrel.hsmm._kernels.window cimport LOG_FLUSH, TRUSTED, Window

# Whatever is less likely than this goes into the error. One step holds about 1e-4 of the
# probability of a long life, so about one search in 10,000 gives up for that.
cdef double UNLIKELY = 1e-8
# The rounding in a long dot product, relative to the sum of its terms.
cdef double ROUNDING = 1e-13
cdef Py_ssize_t MAX_PROBES = 40
# Long sums lose their unlikely ends in pieces of this length, which pays for a call.
cdef Py_ssize_t PIECE = 64


@cython.final
cdef class QuantileSearch:
    """`curves[0 or 1, j, r]` is the chance of lasting over r steps from entering or leaving j."""

    def __cinit__(self, Tables tables not None, const double[:, :, ::1] curves):
        self.tables, self.curves = tables, curves
        self.terms = <Term*>PyMem_Malloc(tables.n_states * sizeof(Term))
        if self.terms == NULL:
            raise MemoryError()
        self.ones = np.ones(tables.longest + 8)
        self.ended = np.zeros((tables.n_semi, 2 * tables.longest + 8))
        self.rebased, self.head = np.zeros(tables.n_semi), tables.longest

    def __dealloc__(self):
        PyMem_Free(self.terms)

    cdef void follow(self, Filter state, Py_ssize_t failure) noexcept nogil:
        """Call it after every step of the filter."""
        cdef Py_ssize_t j, semi = 0, longest = self.tables.longest
        cdef bint is_semi
        if self.head == 0:
            for j in range(self.tables.n_semi):
                memmove(&self.ended[j, longest], &self.ended[j, 0], longest * sizeof(double))
            self.head = longest
        self.head -= 1
        self.n_terms, self.error, self.last_time = 0, ROUNDING, self.curves.shape[2] - 8
        for j in range(self.tables.n_states):
            is_semi = semi < self.tables.n_semi and self.tables.semi[semi] == j
            if is_semi:
                self._add_stays(state, semi)
                semi += 1
            elif j != failure and state.proba[j] > 0:
                self.terms[self.n_terms] = Term(
                    begun=NULL, ended=NULL, from_entry=&self.curves[0, j, 0], after_leaving=NULL,
                    n_begun=0, n_ended=0, weight=state.proba[j],
                )
                self.n_terms += 1

    cdef void _add_stays(self, Filter state, Py_ssize_t semi) noexcept nogil:
        cdef Window* w = &state.windows[semi]
        cdef Py_ssize_t k, j = self.tables.semi[semi], n = w.stop - w.first
        cdef double* ended = &self.ended[semi, self.head]
        cdef double value, weight
        cdef double[2] sums
        if w.rebased != self.rebased[semi]:
            value = exp(min(self.rebased[semi] - w.rebased, -LOG_FLUSH))
            for k in range(1, w.stop):
                ended[k] = min(ended[k] * value, 1e100) if ended[k] > 1e-150 else 0
            self.rebased[semi] = w.rebased
        value = state.end[j] - w.shift
        ended[0] = exp(min(value, 200.0)) if value > LOG_FLUSH else 0
        # What earlier stays or units left behind must not be read as padding.
        for k in range(max(w.stop, 1), w.stop + 4):
            ended[k] = 0
        if state.proba[j] > UNLIKELY:
            state.ops.dot2(sums, w.linear + w.head + w.first, &self.ones[0],
                           &self.tables.tail[self.tables.slot[j] + w.first], n)
        if state.proba[j] <= UNLIKELY or sums[1] < TRUSTED:
            self.error += state.proba[j]
            return
        weight = state.proba[j] / sums[1]
        # Begun less ended must be what still lasts. It is not if stays have expired or began
        # before this call, and the difference is then the error.
        value = sums[0] - state.ops.dot(ended + 1, &self.ones[0], w.stop - 1) - sums[1]
        self.error += weight * (fabs(value) + ROUNDING * sums[0])
        if w.stop > state.n_steps:
            self.error += state.proba[j]
        self.last_time = min(self.last_time, self.curves.shape[2] - 8 - w.stop)
        self.terms[self.n_terms] = Term(
            begun=w.linear + w.head + w.first, ended=ended + 1,
            from_entry=&self.curves[0, j, 0] + w.first, after_leaving=&self.curves[1, j, 0],
            n_begun=n, n_ended=w.stop - 1, weight=weight,
        )
        cdef Term* term = &self.terms[self.n_terms]
        self._trim(state.ops, &term.begun, &term.from_entry, &term.n_begun, weight)
        self._trim(state.ops, &term.ended, &term.after_leaving, &term.n_ended, weight)
        self.n_terms += 1

    cdef void _trim(self, const Ops* ops, const double** weights, const double** curve,
                    Py_ssize_t* n, double weight) noexcept nogil:
        """Moves what is unlikely at either end of a sum into the error."""
        cdef double piece
        while n[0] > PIECE:
            piece = weight * ops.dot(weights[0], &self.ones[0], PIECE)
            if piece > UNLIKELY:
                break
            self.error += piece
            weights[0], curve[0], n[0] = weights[0] + PIECE, curve[0] + PIECE, n[0] - PIECE
        while n[0] > PIECE:
            piece = weight * ops.dot(weights[0] + n[0] - PIECE, &self.ones[0], PIECE)
            if piece > UNLIKELY:
                break
            self.error += piece
            n[0] -= PIECE

    cdef Py_ssize_t find(self, const Ops* ops, double target, Py_ssize_t guess) noexcept nogil:
        """The first time at which survival is at most `target`, or -1 if that is not sure.

        Each probe gives survival at two times in a row, and so a slope for Newton's step.
        """
        cdef Py_ssize_t k, low = 1, high = self.last_time, time = guess
        cdef double before, after, step
        cdef double[2] begun, ended
        cdef Term* term
        for _ in range(MAX_PROBES):
            if low > high:
                break
            time = min(max(time, low), high)
            before = after = -target
            for k in range(self.n_terms):
                term = &self.terms[k]
                if term.begun == NULL:
                    before += term.weight * term.from_entry[time - 1]
                    after += term.weight * term.from_entry[time]
                    continue
                ops.dot2(begun, term.begun, term.from_entry + time - 1, term.from_entry + time,
                         term.n_begun)
                ops.dot2(ended, term.ended, term.after_leaving + time - 1,
                         term.after_leaving + time, term.n_ended)
                before += term.weight * (begun[0] - ended[0])
                after += term.weight * (begun[1] - ended[1])
            if after > self.error:
                low = time + 1
            elif before < -self.error:
                high = time - 1
            else:
                return time if before > self.error and after < -self.error else -1
            step = ceil(after / max(before - after, 1e-30))
            if low <= time + step <= high:
                time += <Py_ssize_t>step
            else:
                time = min((low + high) // 2, 2 * time + 8)
        return -1
