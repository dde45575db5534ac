"""The stays in progress in one semi-Markov state, by age, exact under underflow.

An entry's log weight is logs[i] + shift. `linear` holds exp(logs), so that a sum over age is
a dot product; when such a sum is too small to trust, it is redone from the logs. New entries
go in at falling addresses, so the live ones are always one slice in order of age. Everything
outside that slice is neutral (-inf and 0), which lets vector loops run past its end.
"""

from libc.math cimport INFINITY, log
from libc.string cimport memmove

from skrel._core.simd cimport Ops


cdef extern from *:
    """
    #define SKREL_LOG_FLUSH (-345.0)
    #define SKREL_LOG_HEADROOM 115.0
    #define SKREL_TRUSTED 1e-80
    """
    # Linear copies are 0 below this, so a product of two is never subnormal.
    const double LOG_FLUSH "SKREL_LOG_FLUSH"
    const double LOG_HEADROOM "SKREL_LOG_HEADROOM"
    # A flushed term is under exp(LOG_FLUSH + LOG_HEADROOM) = 1e-100, far below this.
    const double TRUSTED "SKREL_TRUSTED"


cdef struct Window:
    double* logs
    double* linear
    Py_ssize_t limit
    # Age 1 is at `head`. Ages first + 1 to stop are live; stop is 0 when none is.
    Py_ssize_t head, first, stop
    # An entry this far below another never matters while that one lasts. `peak` is the largest.
    double shift, slack, peak
    # All that has been moved from the logs into the shift, for those who follow `linear`.
    double rebased
    # Whether the unit ends before any entry can expire.
    bint lasting


cdef inline Py_ssize_t window_size(Py_ssize_t limit) noexcept nogil:
    return 2 * limit + 8


cdef inline void window_erase(Window* w, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(begin, end):
        w.logs[i] = -INFINITY
        w.linear[i] = 0


cdef inline void window_clear(Window* w) noexcept nogil:
    window_erase(w, w.head + w.first, w.head + w.stop)
    w.head = w.limit
    w.first = w.stop = 0
    w.shift, w.peak = 0, -INFINITY


cdef inline void window_add(Window* w, double increment) noexcept nogil:
    if increment == -INFINITY:
        window_clear(w)
    else:
        w.shift += increment


cdef inline void window_rebase(Window* w, double top, const Ops* ops,
                               const double* zeros) noexcept nogil:
    """Moves `top` from the logs into the shift."""
    cdef Py_ssize_t i, begin = w.head + w.first
    for i in range(begin, w.head + w.stop):
        w.logs[i] -= top
    w.shift += top
    w.peak -= top
    w.rebased += top
    ops.exp_sum(w.linear + begin, w.logs + begin, zeros, 0, LOG_FLUSH, w.stop - w.first)


cdef inline double window_push(Window* w, double value, const Ops* ops,
                               const double* zeros) noexcept nogil:
    """Ages every entry and adds one at age 1. The caller stores exp(result) at linear[head]."""
    cdef double entry = value - w.shift
    if w.lasting and w.stop and entry < w.peak - w.slack:
        entry = value = -INFINITY
    # The oldest entries go once they have expired or can never matter beside the new one.
    while w.stop > w.first and (
        w.stop == w.limit or w.logs[w.head + w.stop - 1] < entry - w.slack
    ):
        w.stop -= 1
        window_erase(w, w.head + w.stop, w.head + w.stop + 1)
    if w.stop == w.first:
        window_clear(w)
        if value == -INFINITY:
            return value
        entry, w.shift = 0, value
    elif entry > LOG_HEADROOM:
        window_rebase(w, entry, ops, zeros)
        entry, w.shift = 0, value
    if w.head == 0:
        memmove(w.logs + w.limit, w.logs, w.stop * sizeof(double))
        memmove(w.linear + w.limit, w.linear, w.stop * sizeof(double))
        window_erase(w, 0, w.stop)
        w.head = w.limit
    w.head -= 1
    w.stop += 1
    w.first = w.first + 1 if value == -INFINITY else 0
    w.logs[w.head] = entry
    w.peak = max(w.peak, entry)
    return entry


cdef inline double window_log_sum(Window* w, const double* log_table, double* terms,
                                  double* total, const Ops* ops,
                                  const double* zeros) noexcept nogil:
    """The log of the sum of entry x table, from logs. `terms` / `total` is each one's share."""
    cdef Py_ssize_t n = w.stop - w.first
    cdef const double* logs = w.logs + w.head + w.first
    cdef double top = ops.max_sum(logs, zeros, n)
    if top == -INFINITY:
        return top
    if top < -20:
        window_rebase(w, top, ops, zeros)
    top = ops.max_sum(logs, log_table + w.first, n)
    if top == -INFINITY:
        return top
    total[0] = ops.exp_sum(terms, logs, log_table + w.first, -top, -50, n)
    return w.shift + top + log(total[0])
