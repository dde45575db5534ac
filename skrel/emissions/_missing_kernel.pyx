"""Conditions a Gaussian on the observed cells of incomplete rows.

With precision matrix P, the missing block m has covariance inv(P_mm) and mean
mean_m - inv(P_mm) P_mo (x_o - mean_o). The marginal density of the observed cells is the full
density at that mean, over the conditional density's peak. Only P_mm, which is usually tiny,
is factorised, once for each pattern of missing cells.
"""

import numpy as np

from libc.math cimport M_PI, log


cdef double _invert(double[:, ::1] matrix, Py_ssize_t n) noexcept nogil:
    """Inverts the leading positive definite block in place; returns its log determinant."""
    cdef Py_ssize_t i, j, k
    cdef double pivot, factor, log_determinant = 0
    for k in range(n):
        pivot = max(matrix[k, k], 1e-300)
        log_determinant += log(pivot)
        matrix[k, k] = 1
        for j in range(n):
            matrix[k, j] /= pivot
        for i in range(n):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0
                for j in range(n):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


def condition(const double[:, ::1] values, const Py_ssize_t[::1] patterns,
              const double[::1] mean, const double[:, ::1] precision,
              const double[::1] weights=None):
    """Returns the rows filled with conditional means, what to add to their log densities, and
    the sum of their conditional covariances times `weights`.

    Rows patterns[i] to patterns[i + 1] lack the same cells. Rows of weight 0 get the mean.
    """
    cdef Py_ssize_t p = values.shape[1], pattern, first, stop, n, t, i, j
    cdef double[:, ::1] filled = np.empty((values.shape[0], p))
    cdef double[::1] correction = np.zeros(values.shape[0])
    cdef double[:, ::1] uncertainty = np.zeros((p, p)), block = np.empty((p, p))
    cdef double[::1] residual = np.empty(p), pull = np.empty(p)
    cdef Py_ssize_t[::1] missing = np.empty(p, dtype=np.intp)
    cdef bint weighted = weights is not None
    cdef double total, log_peak, weight = 1
    with nogil:
        for pattern in range(patterns.shape[0] - 1):
            first, stop, n = patterns[pattern], patterns[pattern + 1], 0
            if weighted:
                weight = 0
                for t in range(first, stop):
                    weight += weights[t]
                if weight == 0:
                    for t in range(first, stop):
                        for i in range(p):
                            filled[t, i] = mean[i]
                    continue
            for i in range(p):
                if values[first, i] != values[first, i]:
                    missing[n] = i
                    n += 1
            for i in range(n):
                for j in range(n):
                    block[i, j] = precision[missing[i], missing[j]]
            log_peak = 0.5 * (_invert(block, n) - n * log(2 * M_PI))
            for i in range(n if weighted else 0):
                for j in range(n):
                    uncertainty[missing[i], missing[j]] += weight * block[i, j]
            for t in range(first, stop):
                correction[t] = -log_peak
                for i in range(p):
                    filled[t, i], residual[i] = values[t, i], values[t, i] - mean[i]
                for i in range(n):
                    residual[missing[i]] = 0
                for i in range(n):
                    total = 0
                    for j in range(p):
                        total += precision[missing[i], j] * residual[j]
                    pull[i] = total
                for i in range(n):
                    total = mean[missing[i]]
                    for j in range(n):
                        total -= block[i, j] * pull[j]
                    filled[t, missing[i]] = total
    return np.asarray(filled), np.asarray(correction), np.asarray(uncertainty)
