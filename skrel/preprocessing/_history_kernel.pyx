"""Causal summaries of each unit's readings. `memory` has a row per unit and is kept up to date."""

import numpy as np

from libc.math cimport NAN, pow


def running_baseline(const double[:, ::1] values, const Py_ssize_t[::1] offsets,
                     Py_ssize_t n_rows, double[:, :] memory):
    """The mean of each sensor's first n_rows readings so far; NaN before the first.

    The memory holds the counts, then the means.
    """
    cdef Py_ssize_t p = values.shape[1], unit, t, i
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 2 * p):
        raise ValueError("The memory does not belong to these units and sensors.")
    cdef double[:, ::1] out = np.empty((values.shape[0], p))
    cdef double reading
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            for t in range(offsets[unit], offsets[unit + 1]):
                for i in range(p):
                    reading = values[t, i]
                    if memory[unit, i] < n_rows and reading == reading:
                        memory[unit, i] += 1
                        # Unlike a sum, this leaves a constant sensor exactly constant.
                        memory[unit, p + i] += (reading - memory[unit, p + i]) / memory[unit, i]
                    out[t, i] = memory[unit, p + i] if memory[unit, i] else NAN
    return np.asarray(out)


def weighted_means(const double[:, ::1] values, const Py_ssize_t[::1] offsets,
                   const double[::1] gaps, double span, double[:, :] memory):
    """Exponentially weighted means whose weights fade with time; NaN before the first reading.

    The memory holds the total weights, then the means.
    """
    cdef Py_ssize_t p = values.shape[1], unit, t, i
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 2 * p):
        raise ValueError("The memory does not belong to these units and sensors.")
    cdef double[:, ::1] out = np.empty((values.shape[0], p))
    cdef double reading, weight, fade, per_step = 1 - 2 / (span + 1)
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            for t in range(offsets[unit], offsets[unit + 1]):
                fade = per_step if gaps[t] == 1 else pow(per_step, gaps[t])
                for i in range(p):
                    reading, weight = values[t, i], memory[unit, i]
                    if weight > 0:  # however long the gap, the old mean is all there is
                        weight = max(weight * fade, 1e-100)
                    if reading == reading:
                        weight += 1
                        memory[unit, p + i] += (reading - memory[unit, p + i]) / weight
                    memory[unit, i] = weight
                    out[t, i] = memory[unit, p + i] if weight else NAN
    return np.asarray(out)
