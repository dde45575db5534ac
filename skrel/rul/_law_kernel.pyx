"""Laws of life, each a row of quantiles at shared `levels` that run from 0 to 1.

Between two levels the quantile is linear, so mean, quantiles and survival agree exactly.
"""

import numpy as np

from libc.math cimport floor

# A table says little beyond this level, so a unit that outlives it keeps the life left there.
cdef double OVERDUE = 0.99


cdef inline Py_ssize_t count_up_to(const double* ordered, Py_ssize_t n, double x) noexcept nogil:
    cdef Py_ssize_t low = 0, high = n, middle
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline double interpolate(const double* xs, const double* ys, Py_ssize_t n,
                               double x) noexcept nogil:
    cdef Py_ssize_t i = count_up_to(xs, n, x)
    if i == 0 or i == n:
        return ys[0] if i == 0 else ys[n - 1]
    return min(ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1]), ys[i])


def look_up(const double[:, ::1] roots, double life_offset, const double[::1] levels,
            const double[::1] position, const double[::1] widening):
    """Laws at fractional rows of a table of sqrt(life + life_offset), widened at equal mean."""
    cdef Py_ssize_t n = levels.shape[0], row, below, k
    result = np.empty((position.shape[0], n))
    cdef double[:, ::1] laws = result
    cdef double[::1] masses = np.zeros(n)
    cdef double share, median, root, before, after
    cdef const double* low
    cdef const double* high
    cdef double* law
    with nogil:
        for k in range(n):
            masses[k] = (levels[min(k + 1, n - 1)] - levels[max(k - 1, 0)]) / 2
        for row in range(position.shape[0]):
            below = min(<Py_ssize_t>position[row], roots.shape[0] - 2)
            share, law = position[row] - below, &laws[row, 0]
            low, high = &roots[below, 0], &roots[below + 1, 0]
            if widening[row] == 1:
                for k in range(n):
                    root = (1 - share) * low[k] + share * high[k]
                    law[k] = max(root * root - life_offset, 0)
                continue
            median, before, after = (1 - share) * low[n // 2] + share * high[n // 2], 0, 0
            for k in range(n):
                root = (1 - share) * low[k] + share * high[k]
                before += masses[k] * max(root * root - life_offset, 0)
                if root >= median:
                    root = median + widening[row] * (root - median)
                else:  # as `stretch` does
                    root = median * root / (root + widening[row] * (median - root))
                law[k] = max(root * root - life_offset, 0)
                after += masses[k] * law[k]
            share = before / after if after > 0 else 1
            for k in range(n):
                law[k] *= share
    return result


def count_down(const double[:, ::1] laws, const double[::1] levels, const double[::1] elapsed):
    """What is left for units that are still alive `elapsed` later."""
    cdef Py_ssize_t n = levels.shape[0], row, k
    cdef double[:, ::1] left = np.empty((laws.shape[0], n))
    cdef double time, gone
    with nogil:
        for row in range(laws.shape[0]):
            time = min(elapsed[row], interpolate(&levels[0], &laws[row, 0], n, OVERDUE))
            gone = interpolate(&laws[row, 0], &levels[0], n, time) if time > 0 else 0
            for k in range(n):
                left[row, k] = max(
                    interpolate(&levels[0], &laws[row, 0], n, gone + (1 - gone) * levels[k]) - time,
                    0,
                )
    return np.asarray(left)


def mix(const double[:, ::1] first, const double[:, ::1] second, const double[::1] levels,
        const double[::1] weight):
    """The law of a life that follows `second` with the chance `weight`, and else `first`."""
    cdef Py_ssize_t n = levels.shape[0], row, i, j, k
    cdef double[:, ::1] mixed = np.empty((first.shape[0], n))
    cdef double[::1] lives = np.empty(2 * n), chances = np.empty(2 * n)
    cdef double a, b
    with nogil:
        for row in range(first.shape[0]):
            i = j = 0
            for k in range(2 * n):
                if j == n or (i < n and first[row, i] <= second[row, j]):
                    lives[k], i = first[row, i], i + 1
                else:
                    lives[k], j = second[row, j], j + 1
                a = interpolate(&first[row, 0], &levels[0], n, lives[k])
                b = interpolate(&second[row, 0], &levels[0], n, lives[k])
                chances[k] = (1 - weight[row]) * a + weight[row] * b
            for k in range(n):
                mixed[row, k] = interpolate(&chances[0], &lives[0], 2 * n, levels[k])
    return np.asarray(mixed)


cdef inline double reported(double life, double cap, bint whole) noexcept nogil:
    return min(<double><long long>(life + 0.5) if whole else life, cap)


cdef inline double integral(double life, double cap, double capped_from, bint whole) noexcept nogil:
    """Of `reported`, from 0."""
    cdef double free = min(life, capped_from)
    cdef double step = <double><long long>(free + 0.5) if whole else free
    return step * (free - step / 2) + (cap * (life - free) if life > free else 0)


def read(const double[:, ::1] laws, const double[::1] levels, double scale, double cap, bint whole,
         const double[::1] quantiles, const double[::1] times):
    """The mean, the quantiles and the chance of outlasting each time, in one row for each law.

    They are of the life times `scale`, rounded if `whole`, and then capped.
    """
    cdef Py_ssize_t n = levels.shape[0], q = quantiles.shape[0], row, k
    result = np.empty((laws.shape[0], 1 + q + times.shape[0]))
    cdef double[:, ::1] out = result
    cdef double capped_from = floor(cap) + 0.5 if whole else cap
    cdef double mean, start, stop, area, next_area, time
    cdef const double* law
    with nogil:
        for row in range(laws.shape[0]):
            law = &laws[row, 0]
            mean, stop = 0, scale * law[0]
            next_area = integral(stop, cap, capped_from, whole)
            for k in range(1, n):
                start, stop, area = stop, scale * law[k], next_area
                if start >= capped_from:
                    mean += (1 - levels[k - 1]) * cap
                    break
                next_area = integral(stop, cap, capped_from, whole)
                mean += (levels[k] - levels[k - 1]) * (
                    (next_area - area) / (stop - start) if stop - start > 1e-7 * stop
                    else reported(stop, cap, whole)
                )
            out[row, 0] = min(max(mean, 0), cap)
            for k in range(q):
                time = scale * interpolate(&levels[0], law, n, quantiles[k])
                out[row, 1 + k] = reported(time, cap, whole)
            for k in range(times.shape[0]):
                time = floor(times[k] + 1e-9) + 0.5 if whole else times[k]
                if times[k] < 0 or times[k] >= cap:
                    out[row, 1 + q + k] = times[k] < 0
                else:
                    out[row, 1 + q + k] = 1 - interpolate(law, &levels[0], n, time / scale)
    return result
