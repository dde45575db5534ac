"""A causal filter that tames spikes and fills missing cells."""

import numpy as np

from libc.math cimport NAN, fabs

# Readings are in units of their noise. One further than this from the level is an outlier.
cdef double OUTLIER = 3.0
# The weight of a new reading in the level.
cdef double GAIN = 0.25
# The jitter reported when it cannot be measured: the mean of |a - b| for unit normals.
USUAL_JITTER = 1.128


def clean(const double[:, ::1] values, const Py_ssize_t[::1] offsets, const double[::1] typical,
          double[:, :] memory):
    """Returns the cleaned readings, then how much each jumped; NaN on rows with no reading.

    An outlier is pulled in unless it confirms the reading before, which makes it a real step. A
    missing cell gets the sensor's level, or `typical` before its first reading. The memory
    holds the levels, the last readings and the last jitters, and starts as NaN.
    """
    cdef Py_ssize_t p = values.shape[1], unit, t, i
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 3 * p):
        raise ValueError("The memory does not belong to these units and sensors.")
    cdef double[:, ::1] out = np.empty((values.shape[0], 2 * p))
    cdef double reading, level, last, bound, jitter, usual_jitter = USUAL_JITTER
    cdef bint any_reading
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            for t in range(offsets[unit], offsets[unit + 1]):
                any_reading = False
                for i in range(p):
                    reading, level, last = values[t, i], memory[unit, i], memory[unit, p + i]
                    if level != level:
                        out[t, i] = reading if reading == reading else typical[i]
                        out[t, p + i] = memory[unit, 2 * p + i] = usual_jitter
                        memory[unit, i] = reading
                    elif reading != reading:
                        out[t, i], out[t, p + i] = level, memory[unit, 2 * p + i]
                    else:
                        bound = max(level, last) + OUTLIER
                        out[t, i] = max(min(reading, bound), min(level, last) - OUTLIER)
                        out[t, p + i] = jitter = min(fabs(reading - last), 2 * OUTLIER)
                        memory[unit, i] += GAIN * (out[t, i] - level)
                        memory[unit, 2 * p + i] += GAIN * (jitter - memory[unit, 2 * p + i])
                    if reading == reading:
                        memory[unit, p + i], any_reading = reading, True
                if not any_reading:
                    for i in range(2 * p):
                        out[t, i] = NAN
    return np.asarray(out)
