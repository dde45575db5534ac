"""The Kalman filter of a Wiener process whose drift differs from unit to unit."""

import numpy as np

from libc.math cimport fabs, isnan, log


def follow(const double[::1] readings, const double[::1] noise, const double[::1] clock,
           const Py_ssize_t[::1] offsets, double diffusion, double reached, double wander,
           double[:, :] memory):
    """Each row's state given the readings so far, and their log-likelihood up to a constant.

    A state, like the memory, is: clock, level, drift, and the level's variance, the covariance
    and the drift's variance. `noise` is the variance of each reading. Beyond the level `reached`,
    the log of the drift gains the variance `wander` for each unit of level.
    """
    cdef Py_ssize_t unit, t
    if (memory.shape[0], memory.shape[1]) != (offsets.shape[0] - 1, 6):
        raise ValueError("The memory does not belong to these units.")
    result = np.empty((readings.shape[0], 6))
    cdef double[:, ::1] states = result
    cdef double now, level, drift, a, b, c, elapsed, error, variance, log_likelihood = 0
    with nogil:
        for unit in range(offsets.shape[0] - 1):
            now, level, drift = memory[unit, 0], memory[unit, 1], memory[unit, 2]
            a, b, c = memory[unit, 3], memory[unit, 4], memory[unit, 5]
            for t in range(offsets[unit], offsets[unit + 1]):
                elapsed, now = clock[t] - now, clock[t]
                level += drift * elapsed
                a += elapsed * (2 * b + elapsed * c + diffusion)
                b += elapsed * c
                if level > reached:
                    c += wander * drift * drift * fabs(drift) * elapsed
                if not isnan(readings[t]):
                    error, variance = readings[t] - level, a + noise[t]
                    log_likelihood -= (log(variance) + error * error / variance) / 2
                    level += a / variance * error
                    drift += b / variance * error
                    c = max(c - b * b / variance, 0)
                    a, b = a * noise[t] / variance, b * noise[t] / variance
                states[t, 0], states[t, 1], states[t, 2] = now, level, drift
                states[t, 3], states[t, 4], states[t, 5] = a, b, c
            memory[unit, 0], memory[unit, 1], memory[unit, 2] = now, level, drift
            memory[unit, 3], memory[unit, 4], memory[unit, 5] = a, b, c
    return result, log_likelihood
