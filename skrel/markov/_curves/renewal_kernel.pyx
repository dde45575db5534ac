"""Sums of non-negative terms: the renewal recursion, convolutions and remaining life."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

from skrel._core.simd cimport Ops, current_ops, padded

# Results below this become zero, because subnormal numbers are slow.
cdef double TINY = 1e-305
# Multiplications between two looks at Ctrl-C.
cdef Py_ssize_t BURST = 200_000_000


def recur(
    const Py_ssize_t[:, ::1] pairs, const double[:, ::1] kernel, const double[:, ::1] forcing
):
    """Solves x_i(k) = forcing_i(k) + the sum over pairs (i, j) and d >= 1 of kernel(d) x_j(k - d).

    ``kernel`` has a row for each pair, from d = 0, which is ignored.
    """
    cdef Py_ssize_t n = forcing.shape[1], n_pairs = pairs.shape[0], width = kernel.shape[1] - 1
    cdef Py_ssize_t k, pair, state, first, burst = BURST // (n_pairs * width + 1) + 1
    cdef const Ops* ops = current_ops()
    # Time runs backwards in x and is followed by zeros, so each sum is a plain dot product.
    backward = np.zeros((forcing.shape[0], n + 4))
    backward[:, :n] = np.asarray(forcing)[:, ::-1]
    cdef double[:, ::1] x = backward
    cdef double[:, ::1] q = np.zeros((n_pairs, width + 4))
    np.asarray(q)[:, :width] = np.asarray(kernel)[:, 1:]
    cdef Py_ssize_t[::1] widths = np.full(n_pairs, width, dtype=np.intp)
    for pair in range(n_pairs):
        while widths[pair] and q[pair, widths[pair] - 1] == 0:
            widths[pair] -= 1
    for first in range(1, n, burst):
        with nogil:
            for k in range(first, min(first + burst, n)):
                for pair in range(n_pairs):
                    x[pairs[pair, 0], n - 1 - k] += ops.dot(
                        &q[pair, 0], &x[pairs[pair, 1], n - k], padded(min(k, widths[pair]))
                    )
                for state in range(x.shape[0]):
                    if x[state, n - 1 - k] < TINY:
                        x[state, n - 1 - k] = 0
        PyErr_CheckSignals()
    return np.ascontiguousarray(backward[:, :n][:, ::-1])


def convolve_at(
    const double[:, ::1] filters, const double[::1] series, const Py_ssize_t[::1] times
):
    """Each filter convolved with the series, at the given times within the series."""
    cdef Py_ssize_t n = series.shape[0], width = filters.shape[1], row, t
    cdef const Ops* ops = current_ops()
    if times.shape[0] and not 0 <= np.min(times) <= np.max(times) < n:
        raise ValueError("times must lie within the series.")
    cdef double[::1] x = np.append(np.asarray(series)[::-1], np.zeros(4))
    cdef double[:, ::1] f = np.zeros((filters.shape[0], width + 4))
    np.asarray(f)[:, :width] = filters
    result = np.empty((filters.shape[0], times.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for row in range(f.shape[0]):
            for t in range(times.shape[0]):
                out[row, t] = ops.dot(
                    &f[row, 0], &x[n - 1 - times[t]], padded(min(times[t] + 1, width))
                )
    return result


cdef double _survival(
    const double[::1] stay,
    const double[:, ::1] leave,
    const double[:, ::1] after,
    Py_ssize_t age,
    Py_ssize_t k,
) noexcept nogil:
    cdef double staying = 1, total = 0, moved
    cdef Py_ssize_t m, j
    for m in range(k):
        moved = 0
        for j in range(leave.shape[1]):
            moved += leave[age - 1 + m, j] * after[k - 1 - m, j]
        total += staying * moved
        staying *= stay[age - 1 + m]
        if staying <= 1e-17 * total + TINY:
            return total
    return total + staying


cdef int _check_life(stay, leave, after, ages) except -1:
    fits = len(stay) == len(leave) and leave.shape[1] == after.shape[1]
    if not fits or np.min(ages) < 1 or np.max(ages) - 1 + len(after) > len(stay):
        raise ValueError("The tables do not reach these ages.")
    return 0


def life_survival(
    const double[::1] stay,
    const double[:, ::1] leave,
    const double[:, ::1] after,
    const Py_ssize_t[::1] ages,
    const Py_ssize_t[::1] times,
):
    """P(life > time) for each age in one state.

    At index d - 1, ``stay`` is the chance that a stay of d steps goes on, and ``leave`` that it
    ends for each up state. ``after[k]`` is the reliability at k from each of those.
    """
    _check_life(stay, leave, after, ages)
    if np.max(times) > after.shape[0]:
        raise ValueError("The tables do not reach these times.")
    result = np.empty((ages.shape[0], times.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t a, t
    for a in range(ages.shape[0]):
        with nogil:
            for t in range(times.shape[0]):
                out[a, t] = min(_survival(stay, leave, after, ages[a], times[t]), 1)
        PyErr_CheckSignals()
    return result


def life_quantiles(
    const double[::1] stay,
    const double[:, ::1] leave,
    const double[:, ::1] after,
    const Py_ssize_t[::1] ages,
    double level,
):
    """The first time at which :func:`life_survival` is at most the level; -1 beyond the tables."""
    _check_life(stay, leave, after, ages)
    result = np.empty(ages.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] out = result
    cdef Py_ssize_t a, low, high, stride, probe = 1, last = after.shape[0]
    for a in range(ages.shape[0]):
        with nogil:
            # Gallop away from the neighbouring age's answer, then bisect.
            low, high, stride = 0, last + 1, 1
            while high - low > 1:
                if not low < probe < high:
                    probe, stride = (low + high) // 2, last
                if _survival(stay, leave, after, ages[a], probe) <= level:
                    high, probe = probe, probe - stride
                else:
                    low, probe = probe, probe + stride
                stride = min(2 * stride, last)
            out[a], probe = high if high <= last else -1, min(high, last)
        PyErr_CheckSignals()
    return result
