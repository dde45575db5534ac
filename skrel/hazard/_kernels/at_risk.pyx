"""Lists who is at risk in each period, from start-stop rows sorted by unit and time.

Times count periods from the origin, so period t is (t, t + 1].
"""

import numpy as np

from libc.math cimport ceil, floor


cdef inline Py_ssize_t _clipped(double period, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
    return high if period > high else <Py_ssize_t>period if period > low else low


cdef inline double _watched(
    const double[::1] start, const double[::1] stop, Py_ssize_t row, Py_ssize_t end_row,
    double close,
) noexcept nogil:
    """The share of the period up to ``close`` that this row and the unit's later ones cover."""
    cdef double share = stop[row] - (close - 1)
    row += 1
    while row < end_row and start[row] < close:
        share += min(stop[row], close) - start[row]
        row += 1
    return share if share < 1 - 1e-9 else 1


def spans(
    const double[::1] start, const double[::1] stop, const unsigned char[::1] failed,
    const Py_ssize_t[::1] units, Py_ssize_t first_period, Py_ssize_t end_period, bint continuous,
    bint keeps_partial,
):
    """Each row's first period at risk and its count of them; then, of the last of those, whether
    it has an event and the share of it for which the unit was watched.

    Without ``keeps_partial`` every share is 1, and a period in which a unit is censored is dropped.
    """
    cdef Py_ssize_t n = start.shape[0], unit, row, low, high, taken
    if stop.shape[0] != n or failed.shape[0] != n or np.min(units) < 0 or np.max(units) > n:
        raise ValueError("The rows' arrays differ in length.")
    firsts, counts = np.zeros((2, n), dtype=np.intc)
    endings = np.zeros(n, dtype=np.uint8)
    shares = np.ones(n)
    cdef double[::1] share = shares
    cdef int[::1] first = firsts, count = counts
    cdef unsigned char[::1] event = endings
    cdef double next_failure
    with nogil:
        for unit in range(units.shape[0] - 1):
            next_failure, taken = 1e300, end_period
            for row in range(units[unit + 1] - 1, units[unit] - 1, -1):
                if continuous:
                    low = _clipped(floor(start[row]), first_period, end_period)
                    high = _clipped(ceil(stop[row]), first_period, end_period)
                    event[row] = failed[row] and stop[row] <= high
                else:
                    if failed[row]:
                        next_failure = stop[row]
                    low = _clipped(ceil(start[row]), first_period, end_period)
                    high = _clipped(ceil(stop[row]), first_period, taken)
                    event[row] = next_failure <= high
                    if not event[row] and stop[row] < high and low < high:
                        if keeps_partial:
                            share[row] = _watched(start, stop, row, units[unit + 1], high)
                        elif stop[units[unit + 1] - 1] < high:
                            high -= 1
                    if high > low:
                        taken = low
                first[row], count[row] = low - first_period, max(high - low, 0)
    return firsts, counts, endings, shares


def by_period(
    const int[::1] first, const int[::1] count, const unsigned char[::1] event, Py_ssize_t n_periods
):
    """The offsets of the periods, and the row and event of each entry. Rows stay in order.

    Last comes each row's final entry, or -1.
    """
    cdef Py_ssize_t n = first.shape[0], row, t
    if count.shape[0] != n or event.shape[0] != n:
        raise ValueError("The rows' arrays differ in length.")
    offsets = np.zeros(n_periods + 2, dtype=np.intp)
    cdef Py_ssize_t[::1] cursor = offsets
    for row in range(n):
        if count[row] > 0:
            if first[row] < 0 or count[row] > n_periods - first[row]:
                raise ValueError("A row lies outside the periods.")
            cursor[first[row] + 1] += 1
            cursor[first[row] + count[row] + 1] -= 1
    offsets = offsets.cumsum().cumsum()[:n_periods + 1]
    cursor = offsets.copy()
    all_rows = np.empty(offsets[n_periods], dtype=np.intc)
    all_events = np.zeros(offsets[n_periods], dtype=np.uint8)
    all_finals = np.full(n, -1, dtype=np.intp)
    cdef Py_ssize_t[::1] final = all_finals
    cdef int[::1] rows = all_rows
    cdef unsigned char[::1] events = all_events
    with nogil:
        for row in range(n):
            for t in range(first[row], first[row] + count[row]):
                rows[cursor[t]] = row
                cursor[t] += 1
            if count[row] > 0:
                final[row] = cursor[first[row] + count[row] - 1] - 1
                events[final[row]] = event[row]
    return offsets, all_rows, all_events.view(bool), all_finals


def renumber(const int[::1] rows, Py_ssize_t n_rows):
    """The rows in order of first appearance, and each entry's place among them."""
    if rows.shape[0] and not 0 <= np.min(rows) <= np.max(rows) < n_rows:
        raise ValueError("The entries point outside the rows.")
    all_used, all_places = np.empty(n_rows, dtype=np.intc), np.empty(rows.shape[0], dtype=np.intc)
    cdef int[::1] used = all_used, places = all_places, place = np.full(n_rows, -1, dtype=np.intc)
    cdef Py_ssize_t entry
    cdef int n_used = 0
    with nogil:
        for entry in range(rows.shape[0]):
            if place[rows[entry]] < 0:
                place[rows[entry]], used[n_used] = n_used, rows[entry]
                n_used += 1
            places[entry] = place[rows[entry]]
    return all_used[:n_used], all_places
