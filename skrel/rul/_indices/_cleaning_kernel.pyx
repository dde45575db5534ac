"""A causal filter that tames spikes and fills missing cells."""

import numpy as np

cimport cython
from libc.math cimport NAN, fabs, isnan

# Readings are in units of their noise. One further than this from the level is an outlier.
cdef double OUTLIER = 3.0
# The weight of a new reading in the level.
cdef double GAIN = 0.25
# The jitter reported when it cannot be measured: the mean of |a - b| for unit normals.
cdef double USUAL_JITTER = 1.128


@cython.final
cdef class Follower:
    """Moves the levels of unread sensors with the wear that the others show, by a factor model."""

    cdef const double[:, ::1] loadings
    cdef const double[::1] precision
    # The normal equations, with their right side as the last column.
    cdef double[:, ::1] system

    def __init__(self, const double[:, ::1] loadings, const double[::1] precision):
        self.loadings, self.precision = loadings, precision
        self.system = np.empty((loadings.shape[1], loadings.shape[1] + 1))

    cdef void follow(self, const double* readings, const double* moves,
                     double* levels) noexcept nogil:
        """``moves`` is NaN for the sensors that show nothing."""
        cdef Py_ssize_t i, a, b, c, k = self.loadings.shape[1]
        cdef double factor
        for a in range(k):
            for b in range(k + 1):
                self.system[a, b] = a == b
        for i in range(self.loadings.shape[0]):
            for a in range(0 if isnan(moves[i]) else k):
                factor = self.precision[i] * self.loadings[i, a]
                self.system[a, k] += factor * moves[i]
                for b in range(k):
                    self.system[a, b] += factor * self.loadings[i, b]
        for a in range(k):  # positive definite, so elimination needs no pivoting
            for b in range(k):
                factor = 0 if a == b else self.system[b, a] / self.system[a, a]
                for c in range(a, k + 1):
                    self.system[b, c] -= factor * self.system[a, c]
        for a in range(k):
            factor = self.system[a, k] / self.system[a, a]
            for i in range(self.loadings.shape[0]):
                if isnan(readings[i]):
                    levels[i] += factor * self.loadings[i, a]


def clean(const double[:, ::1] values, const Py_ssize_t[::1] offsets, const double[::1] reach,
          const double[:, ::1] loadings, const double[::1] precision, double[:, ::1] memory):
    """Returns the cleaned readings, then how much each jumped.

    An outlier is pulled in unless it confirms the reading before, which makes it a real step. A
    missing cell gets the sensor's level. Only sensors of finite `reach` tell of wear: a row is NaN
    if it has none of them, or if the first reading of one is beyond its reach from the level.
    The memory holds the levels, the last readings and the jitters; the last two start as NaN.
    """
    cdef Py_ssize_t p = values.shape[1], unit, t, i
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 3 * p):
        raise ValueError("The memory does not belong to these units and sensors.")
    if not reach.shape[0] == loadings.shape[0] == precision.shape[0] == p > 0:
        raise ValueError("The filter does not belong to these sensors.")
    cdef double[:, ::1] out = np.empty((values.shape[0], 2 * p))
    cdef double[::1] moves = np.empty(p)
    cdef Follower follower = Follower(loadings, precision)
    cdef double reading, bound, infinity = np.inf
    cdef double* level
    cdef double* last
    cdef double* jitter
    cdef bint telling, doubtful, incomplete
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            level, last, jitter = &memory[unit, 0], &memory[unit, p], &memory[unit, 2 * p]
            for t in range(offsets[unit], offsets[unit + 1]):
                telling = doubtful = incomplete = False
                for i in range(p):
                    reading, moves[i] = values[t, i], NAN
                    if isnan(reading):
                        incomplete = True
                        continue
                    telling |= reach[i] < infinity
                    if not isnan(jitter[i]):
                        bound = max(level[i], last[i]) + OUTLIER
                        out[t, i] = max(min(reading, bound), min(level[i], last[i]) - OUTLIER)
                        out[t, p + i] = min(fabs(reading - last[i]), 2 * OUTLIER)
                        moves[i] = GAIN * (out[t, i] - level[i])
                        level[i] += moves[i]
                        jitter[i] += GAIN * (out[t, p + i] - jitter[i])
                    elif isnan(last[i]) and fabs(reading - level[i]) > reach[i]:
                        doubtful = True
                    else:
                        out[t, i] = level[i] = reading
                        out[t, p + i] = jitter[i] = USUAL_JITTER
                    last[i] = reading
                if incomplete and telling:
                    follower.follow(&values[t, 0], &moves[0], level)
                if doubtful or not telling:
                    for i in range(2 * p):
                        out[t, i] = NAN
                elif incomplete:
                    for i in range(p):
                        if isnan(values[t, i]):
                            out[t, i] = level[i]
                            out[t, p + i] = USUAL_JITTER if isnan(jitter[i]) else jitter[i]
    return np.asarray(out)
