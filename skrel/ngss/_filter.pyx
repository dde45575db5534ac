"""The gamma filter. It knows no family: a row adds k to the shape and C to the rate."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, fmax, log, log1p
from scipy.special.cython_special cimport gammaln, psi

from skrel._core.simd cimport Ops, current_ops, padded

cdef double TINY = 1e-280
cdef double LARGE = 1e280

cdef enum:
    BLOCK = 256
    # Up to this whole k, gamma(p + k) / gamma(p) is multiplied out.
    MAX_FACTORS = 16


cdef struct Shape:
    double p, a
    # log a is log(base) + decay, which outlives the underflow of a in a run of zeros.
    double base, decay
    # lgamma(a) - lgamma(p) is rise + log(product); slope is its derivative in log p.
    double rise, product, slope, psi_a
    double last_p, last_k


cdef struct Rate:
    double b, log_b
    # log(b / q) and C / b.
    double growth, fill


cdef struct Discount:
    double gap, log_w, w


cdef inline void set_gap(Discount* d, double gap, double log_discount) noexcept nogil:
    if gap != d.gap:
        d.gap = gap
        d.log_w = gap * log_discount
        d.w = exp(d.log_w)


cdef inline void open_shape(Shape* s, double log_a) noexcept nogil:
    s.a, s.base, s.decay, s.last_k = exp(log_a), 1.0, log_a, -1.0
    s.rise = s.product = s.slope = s.psi_a = s.last_p = 0.0


cdef inline double stirling(double x) noexcept nogil:
    cdef double r = 1 / (x * x)
    return (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r / 1680))) / x


cdef inline double log_less_psi(double x) noexcept nogil:
    cdef double r = 1 / (x * x)
    return 0.5 / x + r * (1.0 / 12 - r * (1.0 / 120 - r * (1.0 / 252 - r / 240)))


cdef inline void rise(Shape* s, double k, bint need_psi) noexcept nogil:
    cdef double p = s.p, a = s.a, product, derivative, ratio, log_a
    cdef int i
    s.product = 1.0
    if not need_psi and k <= MAX_FACTORS and k == <int>k and TINY < p < 1e15:
        product, derivative = p, 1.0
        for i in range(1, <int>k):
            derivative = derivative * (p + i) + product
            product *= p + i
        s.rise, s.product, s.slope = 0.0, product, p * derivative / product
    elif p > 20:
        # Subtracting two large lgammas would lose the digits that the optimiser needs.
        ratio, log_a = log1p(k / p), log(a)
        s.rise = (p - 0.5) * ratio + k * (log_a - 1) + stirling(a) - stirling(p)
        s.slope = p * (ratio - log_less_psi(a) + log_less_psi(p))
        s.psi_a = log_a - log_less_psi(a)
    else:
        s.psi_a = psi(a)
        s.rise = log(s.base) + s.decay + gammaln(a) - gammaln(p + 1)
        s.slope = p * (s.psi_a - psi(p + 1)) + 1


cdef inline void step_shape(Shape* s, Discount* d, double k, bint need_psi) noexcept nogil:
    s.p = d.w * s.a
    s.a = s.p + k
    s.decay += d.log_w
    if not k > 0:
        s.rise, s.product, s.slope, s.last_k = 0.0, 1.0, 0.0, -1.0
        return
    # With a constant k the shape settles, and the special functions need no repeating.
    if k != s.last_k or s.p != s.last_p or s.p < TINY:
        rise(s, k, need_psi)
        s.last_p, s.last_k = s.p, k
    s.base, s.decay = s.a, 0.0


cdef inline void step_rate(Rate* r, Discount* d, double log_c) noexcept nogil:
    cdef double log_q = r.log_b + d.log_w, q = d.w * r.b, c = exp(log_c)
    if TINY < q < LARGE and c < LARGE:
        r.b = q + c
        r.fill = c / r.b
        r.log_b = log(r.b)
        r.growth = log1p(c / q) if c < q else r.log_b - log_q
    else:
        r.growth = fmax(log_c - log_q, 0) + log1p(exp(-fabs(log_c - log_q)))
        r.log_b = log_q + r.growth
        r.fill = exp(log_c - r.log_b)
        r.b = exp(r.log_b)


cdef struct Block:
    double[BLOCK] log_b
    double[BLOCK] growth
    double[BLOCK] fill
    double[BLOCK] p
    double[BLOCK] product
    double[BLOCK] slope
    double[BLOCK] psi_a
    # p / a, and the sum of the rows' ``rise``.
    double[BLOCK] kept
    double rise


cdef bint quick_rates(Block* out, Rate* r, const double* log_c, const double* gaps,
                      double log_discount, Py_ssize_t n, const Ops* ops) noexcept nogil:
    """``step_rate`` for n rows with vector exp and log; declines if a rate leaves their range."""
    cdef double[BLOCK] b, c
    cdef Discount d = Discount(0, 0, 1)
    cdef double rate = r.b, q
    cdef Py_ssize_t i
    for i in range(n):
        if not log_c[i] < 640:
            return False
        b[i] = log_c[i]
    for i in range(n, padded(n)):
        b[i] = 1.0
    ops.exp(c, b, n)
    for i in range(n):
        set_gap(&d, gaps[i], log_discount)
        q = d.w * rate
        if not TINY < q < LARGE:
            return False
        b[i] = rate = q + c[i]
        out.fill[i] = c[i] / rate
    ops.log(out.log_b, b, n)
    for i in range(n):
        q = out.fill[i]
        # A difference of logs would lose the digits of a small step, which a large p magnifies.
        if q < 1e-3:
            out.growth[i] = q * (1 + q * (1.0 / 2 + q * (1.0 / 3 + q * (1.0 / 4 + q / 5))))
        else:
            out.growth[i] = out.log_b[i] - r.log_b - gaps[i] * log_discount
        r.log_b = out.log_b[i]
    r.b = rate
    return True


cdef void block_rates(Block* out, Rate* r, const double* log_c, const double* gaps,
                      double log_discount, Py_ssize_t n, const Ops* ops) noexcept nogil:
    cdef Discount d = Discount(0, 0, 1)
    cdef Py_ssize_t i
    if quick_rates(out, r, log_c, gaps, log_discount, n, ops):
        return
    for i in range(n):
        set_gap(&d, gaps[i], log_discount)
        step_rate(r, &d, log_c[i])
        out.log_b[i], out.growth[i], out.fill[i] = r.log_b, r.growth, r.fill


cdef bint quick_shapes(Block* out, Shape* s, const double* k, const double* gaps,
                       double log_discount, Py_ssize_t n, bint need_psi) noexcept nogil:
    """``step_shape`` for n rows; declines if a shape leaves the range of the products.

    Rows are taken in groups of equal k, since a loop of random length is mispredicted at each row.
    """
    cdef unsigned char[MAX_FACTORS + 2][BLOCK] members
    cdef int[MAX_FACTORS + 2] sizes
    cdef Discount d = Discount(0, 0, 1)
    cdef double a = s.a, p, product, derivative, factor
    cdef int i, _factor, group, member, rest = MAX_FACTORS + 1
    cdef int largest = 0 if need_psi else MAX_FACTORS
    for group in range(rest + 1):
        sizes[group] = 0
    for i in range(n):
        set_gap(&d, gaps[i], log_discount)
        out.p[i] = p = d.w * a
        if not TINY < p < 1e15:
            return False
        a = p + k[i]
        out.kept[i] = p / a
        group = <int>k[i] if 0 <= k[i] <= largest else rest
        if group != k[i]:
            group = rest
        members[group][sizes[group]] = i
        sizes[group] += 1
    for member in range(sizes[0]):
        i = members[0][member]
        out.product[i], out.slope[i] = 1.0, 0.0
    for group in range(1, rest):
        for member in range(sizes[group]):
            i = members[group][member]
            product = factor = out.p[i]
            derivative = 1.0
            for _factor in range(1, group):
                factor += 1
                derivative = derivative * factor + product
                product *= factor
            out.product[i], out.slope[i] = product, out.p[i] * derivative / product
    out.rise = 0
    for member in range(sizes[rest]):
        i = members[rest][member]
        if k[i] != s.last_k or out.p[i] != s.last_p:
            s.p = s.base = s.last_p = out.p[i]
            s.a, s.decay, s.last_k = s.p + k[i], 0.0, k[i]
            rise(s, k[i], need_psi)
        out.product[i], out.slope[i], out.psi_a[i] = s.product, s.slope, s.psi_a
        out.rise += s.rise
    s.a, s.base, s.decay = a, a, 0.0
    return True


cdef void block_shapes(Block* out, Shape* s, const double* k, const double* gaps,
                       double log_discount, Py_ssize_t n, bint need_psi) noexcept nogil:
    cdef Discount d = Discount(0, 0, 1)
    cdef Py_ssize_t i
    if quick_shapes(out, s, k, gaps, log_discount, n, need_psi):
        return
    out.rise = 0
    for i in range(n):
        set_gap(&d, gaps[i], log_discount)
        step_shape(s, &d, k[i], need_psi)
        out.p[i], out.kept[i] = s.p, s.p / s.a if k[i] > 0 else 1.0
        out.product[i], out.slope[i], out.psi_a[i] = s.product, s.slope, s.psi_a
        out.rise += s.rise


cdef check_runs(const Py_ssize_t[::1] offsets, Py_ssize_t n, bint lengths_agree):
    cdef Py_ssize_t i, last = offsets.shape[0] - 1
    if not lengths_agree or last < 0 or offsets[0] != 0 or offsets[last] != n:
        raise ValueError("The arrays and their offsets disagree in length.")
    for i in range(last):
        if offsets[i] > offsets[i + 1]:
            raise ValueError("Offsets must not decrease.")


def run_filter(const double[::1] k, const double[::1] log_c, const double[::1] gaps,
               const Py_ssize_t[::1] offsets, double log_discount,
               const double[::1] log_a0, const double[::1] log_b0):
    """Per row: the logs of p, q, a and b, and the log density without its H."""
    cdef Py_ssize_t n = k.shape[0], n_runs = offsets.shape[0] - 1, run, t
    check_runs(offsets, n, log_c.shape[0] == n == gaps.shape[0]
               and log_a0.shape[0] == n_runs == log_b0.shape[0])
    result = np.empty((5, n))
    cdef double[:, ::1] out = result
    cdef Shape s
    cdef Rate r
    cdef Discount d = Discount(0, 0, 1)
    cdef double log_a
    with nogil:
        for run in range(n_runs):
            log_a = log_a0[run]
            open_shape(&s, log_a)
            r.log_b, r.b = log_b0[run], exp(log_b0[run])
            for t in range(offsets[run], offsets[run + 1]):
                set_gap(&d, gaps[t], log_discount)
                out[0, t], out[1, t] = log_a + d.log_w, r.log_b + d.log_w
                step_shape(&s, &d, k[t], False)
                step_rate(&r, &d, log_c[t])
                log_a = log(s.a) if k[t] > 0 else out[0, t]
                out[2, t], out[3, t] = log_a, r.log_b
                out[4, t] = s.rise + log(s.product) - s.p * r.growth - k[t] * r.log_b
    return result


def log_likelihood(const double[::1] k, const double[::1] log_c, const double[::1] gaps,
                   const Py_ssize_t[::1] offsets, double log_discount, double log_a0,
                   double log_b0, double[:, ::1] tape=None, bint need_k=False):
    """The log-likelihood without H, and its derivatives in log w, log b0 and a shared k.

    Derivatives need a ``tape`` of shape (4, n), whose first row is left holding those in log C.
    They come from a backward pass, so their cost does not grow with the number of parameters,
    and they are taken in logs, so they stay finite when a shape or a rate underflows.
    """
    cdef Py_ssize_t n = k.shape[0], run, t, i, first, size
    cdef bint record = tape is not None
    check_runs(offsets, n, log_c.shape[0] == n == gaps.shape[0]
               and (not record or (tape.shape[0] == 4 and tape.shape[1] == n)))
    cdef Shape s
    cdef Rate r
    cdef Block block
    cdef double[BLOCK] logs
    cdef const Ops* ops = current_ops()
    cdef double total = 0, term, by_w = 0, by_b0 = 0, by_k = 0, by_a, by_b, lost, fill, a
    with nogil:
        for run in range(offsets.shape[0] - 1):
            open_shape(&s, log_a0)
            r.log_b, r.b = log_b0, exp(log_b0)
            first = offsets[run]
            while first < offsets[run + 1]:
                size = min(<Py_ssize_t>BLOCK, offsets[run + 1] - first)
                block_rates(&block, &r, &log_c[first], &gaps[first], log_discount, size, ops)
                block_shapes(&block, &s, &k[first], &gaps[first], log_discount, size, need_k)
                for i in range(size, padded(size)):
                    block.product[i] = 1.0
                ops.log(logs, block.product, size)
                term = block.rise
                for i in range(size):
                    t, lost = first + i, block.p[i] * block.growth[i]
                    term += logs[i] - lost - k[t] * block.log_b[i]
                    if record:
                        tape[0, t], tape[1, t] = block.fill[i], block.p[i] + k[t]
                        tape[2, t], tape[3, t] = block.slope[i] - lost, block.kept[i]
                        if need_k and k[t] > 0:
                            by_k += block.psi_a[i] - block.log_b[i]
                total += term
                first += size
            if not record:
                continue
            by_a = by_b = 0
            for t in range(offsets[run + 1] - 1, offsets[run] - 1, -1):
                if need_k and k[t] > 0:
                    by_k += by_a / tape[1, t]
                fill, a = tape[0, t], tape[1, t]
                tape[0, t] = fill * (by_b - a)
                by_a = tape[2, t] + by_a * tape[3, t]
                # Arranged so that each row waits for one product and one sum of the row after.
                by_b = by_b * (1 - fill) + (fill * a - k[t])
                by_w += gaps[t] * (by_a + by_b)
            by_b0 += by_b
    return total, by_w, by_b0, by_k


def sweep(const double[::1] k, const double[:, ::1] c, const double[::1] gaps,
          const Py_ssize_t[::1] offsets, const double[::1] log_discounts, double log_a0,
          const double[::1] b0):
    """``log_likelihood`` for every discount and every column of C; not finite on underflow.

    The shapes are shared by the columns, and q is w times the b before it, which leaves one
    vector logarithm per row.
    """
    cdef Py_ssize_t n = k.shape[0], m = c.shape[1], i, j, run, t
    check_runs(offsets, n, c.shape[0] == n == gaps.shape[0] and b0.shape[0] == m and m > 0)
    result = np.zeros((log_discounts.shape[0], padded(m)))
    cdef double[:, ::1] out = result
    cdef double[::1] b = np.ones(padded(m)), log_b = np.zeros(padded(m))
    cdef const Ops* ops = current_ops()
    cdef Shape s
    cdef Discount d
    cdef double shared, owed, w
    with nogil:
        for i in range(log_discounts.shape[0]):
            d, shared = Discount(0, 0, 1), 0
            for run in range(offsets.shape[0] - 1):
                open_shape(&s, log_a0)
                owed = 0
                for j in range(m):
                    b[j] = b0[j]
                for t in range(offsets[run], offsets[run + 1]):
                    set_gap(&d, gaps[t], log_discounts[i])
                    step_shape(&s, &d, k[t], False)
                    shared += s.rise + log(s.product) + s.p * d.log_w
                    ops.log(&log_b[0], &b[0], m)
                    ops.add_scaled(&out[i, 0], s.p - owed, &log_b[0], m)
                    owed, w = s.a, d.w
                    for j in range(m):
                        b[j] = w * b[j] + c[t, j]
                ops.log(&log_b[0], &b[0], m)
                ops.add_scaled(&out[i, 0], -owed, &log_b[0], m)
            for j in range(m):
                out[i, j] += shared
    return result[:, :m]


def accumulate(double[:, ::1] values, const double[::1] factors, const Py_ssize_t[::1] offsets,
               bint backward):
    """In place and within each run, adds to every row its factor times the row just done."""
    cdef Py_ssize_t run, i, j, t, done
    check_runs(offsets, values.shape[0], factors.shape[0] == values.shape[0])
    with nogil:
        for run in range(offsets.shape[0] - 1):
            for i in range(1, offsets[run + 1] - offsets[run]):
                t = offsets[run + 1] - 1 - i if backward else offsets[run] + i
                done = t + 1 if backward else t - 1
                for j in range(values.shape[1]):
                    values[t, j] += factors[t] * values[done, j]


def discounted_log_sums(const double[:, ::1] log_terms, const double[::1] log_carry,
                        const Py_ssize_t[::1] offsets, const double[:, ::1] log_starts):
    """Logs of each column's discounted sum, before and after every row adds its term."""
    cdef Py_ssize_t n = log_terms.shape[0], m = log_terms.shape[1], run, t, j
    check_runs(offsets, n, log_carry.shape[0] == n and log_starts.shape[1] == m
               and log_starts.shape[0] == offsets.shape[0] - 1)
    result = np.empty((2, n, m))
    cdef double[:, :, ::1] out = result
    cdef double held, term
    with nogil:
        for run in range(offsets.shape[0] - 1):
            for t in range(offsets[run], offsets[run + 1]):
                for j in range(m):
                    held = log_starts[run, j] if t == offsets[run] else out[1, t - 1, j]
                    held, term = held + log_carry[t], log_terms[t, j]
                    out[0, t, j] = held
                    out[1, t, j] = fmax(held, term) + log1p(exp(-fabs(held - term)))
    return result


def survival(const double[::1] times, const double[::1] risks, const double[::1] starts,
             const double[::1] trend, const double[::1] discounts, const double[::1] shapes,
             const double[::1] scales):
    """Log survival and hazard at each (time, risk), averaged over the smoothed levels.

    An interval's hazard is the risk times its level times its ``trend``.
    """
    cdef Py_ssize_t n = times.shape[0], m = starts.shape[0], i, j
    if (risks.shape[0] != n or trend.shape[0] != m
            or not discounts.shape[0] == shapes.shape[0] == scales.shape[0] == m):
        raise ValueError("The arrays disagree in length.")
    result = np.empty((2, n))
    cdef double[:, ::1] out = result
    cdef double spent, pace, faded, stop, z, total, hazard
    with nogil:
        for i in range(n):
            spent = pace = faded = total = hazard = 0
            for j in range(m):
                spent *= discounts[j]
                pace *= discounts[j]
                stop = starts[j + 1] if j + 1 < m else INFINITY
                if times[i] > stop:
                    spent += trend[j] * (stop - starts[j])
                elif times[i] > starts[j] or j == 0:
                    spent += trend[j] * (times[i] - starts[j])
                    pace = trend[j]
                    faded = 1e-30 * pace
                elif pace <= faded:
                    break
                if shapes[j] > 0:
                    z = risks[i] * scales[j] * spent
                    total += shapes[j] * log1p(z)
                    hazard += shapes[j] * scales[j] * pace / (1 + z)
            out[0, i], out[1, i] = -total, hazard * risks[i]
    return result
