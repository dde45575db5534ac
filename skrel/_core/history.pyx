"""Causal summaries of each unit's readings. `memory` has a row per unit and is kept up to date."""

import numpy as np

from libc.math cimport NAN, pow


def running_total(const double[::1] amounts, const Py_ssize_t[::1] offsets, double[:] memory):
    """Each unit's sum so far. Unlike one long cumsum, it is the same in a batch and a stream."""
    cdef Py_ssize_t unit, t
    if memory.shape[0] != offsets.shape[0] - 1:
        raise ValueError("The memory does not belong to these units.")
    out = np.empty(amounts.shape[0])
    cdef double[::1] total = out
    for unit in range(offsets.shape[0] - 1):
        for t in range(offsets[unit], offsets[unit + 1]):
            memory[unit] += amounts[t]
            total[t] = memory[unit]
    return out


def summarise(const double[:, ::1] values, const Py_ssize_t[::1] offsets, const double[::1] gaps,
              const double[::1] spans, Py_ssize_t baseline_rows, const unsigned char[::1] early,
              double[:, :] memory):
    """The baseline and then a mean for each span, of shape (n_rows, 1 + n_spans, n_columns).

    The baseline is the mean of a column's first `baseline_rows` readings, of which all but the
    first must be in `early` rows, if those are given. The other means have weights that fade with
    time. Each is NaN before the first reading. For each, the memory holds the total weights and
    then the means.
    """
    cdef Py_ssize_t p = values.shape[1], n_spans = spans.shape[0], unit, t, i, k, at
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 2 * p * (1 + n_spans)):
        raise ValueError("The memory does not belong to these units and sensors.")
    result = np.empty((values.shape[0], 1 + n_spans, p))
    cdef double[:, :, ::1] out = result
    cdef double reading, weight, fade, most
    cdef bint always_early = early is None
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            for t in range(offsets[unit], offsets[unit + 1]):
                most = baseline_rows if always_early or early[t] else 1
                for i in range(p):
                    reading = values[t, i]
                    if memory[unit, i] < most and reading == reading:
                        memory[unit, i] += 1
                        # Unlike a sum, this leaves a constant sensor exactly constant.
                        memory[unit, p + i] += (reading - memory[unit, p + i]) / memory[unit, i]
                    out[t, 0, i] = memory[unit, p + i] if memory[unit, i] else NAN
                for k in range(n_spans):
                    fade, at = 1 - 2 / (spans[k] + 1), 2 * p * (k + 1)
                    if gaps[t] != 1:
                        fade = pow(fade, gaps[t])
                    for i in range(p):
                        reading, weight = values[t, i], memory[unit, at + i]
                        if weight > 0:  # however long the gap, the old mean is all there is
                            weight = max(weight * fade, 1e-100)
                        if reading == reading:
                            weight += 1
                            memory[unit, at + p + i] += (
                                (reading - memory[unit, at + p + i]) / weight
                            )
                        memory[unit, at + i] = weight
                        out[t, k + 1, i] = memory[unit, at + p + i] if weight else NAN
    return result
