"""Passes over the rows at risk, in blocks that are gathered into the cache by column.

A pass fills ``sums`` with a value, a vector of length k and a (k, k) matrix, in that order.
"""

import numpy as np

from libc.math cimport expm1, fabs
from libc.string cimport memcpy, memset

from skrel._core.blas cimport product
from skrel._core.simd cimport Ops, current_ops, padded
from skrel.hazard._kernels.dense cimport inner, set_identity
from skrel.hazard._kernels.link_terms cimport (
    CLOGLOG,
    EXPONENTIAL,
    LOGIT,
    capped,
    cloglog_event_value,
    derivatives,
    rate_over_odds,
)

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define skrel_prefetch(address) __builtin_prefetch(address)
    #else
    #define skrel_prefetch(address)
    #endif
    """
    void skrel_prefetch(const void* address) nogil

#: The task that gives the log-likelihood with its gradient and observed curvature.
NEWTON_TASK = NEWTON

cdef enum:
    # So many rows of a few dozen columns stay in the first-level cache.
    BLOCK = 128
    # Shards do not depend on n_jobs, so neither does the order in which their sums are added.
    SHARD = 64 * BLOCK
    SHARDS_AT_ONCE = 16
    LOOK_AHEAD = 24
    # From this many columns on, BLAS beats dot products.
    WIDE = 24

# Where each vector of a block starts in the work space. The columns come last.
cdef enum:
    WEIGHT = 0
    ETA = BLOCK
    SLOPE = 2 * BLOCK
    CURVATURE = 3 * BLOCK
    RATE = 4 * BLOCK
    SPARE = 5 * BLOCK
    COLUMNS = 6 * BLOCK


cdef class RowPasses:
    """Entries that point into ``features``. ``run`` maps over threads, or is None."""

    def __init__(
        self, features, rows, events, weights, exposure, int link, double denom_term, run
    ):
        if any(len(part) != len(rows) for part in (events, weights, exposure) if part is not None):
            raise ValueError("Each entry needs one event, weight and exposure.")
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(features):
            raise ValueError("The entries point outside the features.")
        self.features, self.rows, self.events = features, rows, events.view(np.uint8)
        self.weights, self.weighted = weights, weights is not None
        self.exposure, self.exposed = exposure, exposure is not None
        self.link, self.denom_term, self.run = link, denom_term, run
        self.width, self.n_entries = features.shape[1] + 1, len(rows)
        n_points, n_slots = 2 * self.width + 1, 1 if run is None else SHARDS_AT_ONCE
        self.work = np.zeros((n_slots, COLUMNS + BLOCK * (self.width + 2 * n_points)))
        self.shard_sums = np.zeros((n_slots, 1 + n_points + n_points**2))

    def sums(
        self, Task task, Py_ssize_t first, Py_ssize_t stop, const double[::1] coef,
        const double[::1] spread=None, const double[::1] point_weights=None,
    ):
        """One pass over the entries ``first`` to ``stop``, for a filter in another process."""
        cdef Py_ssize_t d = self.width
        if not 0 <= first <= stop <= self.n_entries or coef.shape[0] != d:
            raise ValueError("The pass does not fit the entries.")
        if task == UNSCENTED:
            if np.shape(spread) != (d * d,) or np.shape(point_weights) != (4 * d + 2,):
                raise ValueError("The sigma points do not fit the features.")
            self.spread, self.point_weights = &spread[0], &point_weights[0]
        result = np.empty(_count_sums(task, d))
        cdef double[::1] cells = result
        with nogil:
            self.add_up(task, first, stop, &coef[0], &cells[0])
        return result

    cdef int add_up(
        self, Task task, Py_ssize_t first, Py_ssize_t stop, const double* coef, double* sums
    ) except -1 nogil:
        cdef Py_ssize_t n_shards, shard, i, size = _count_sums(task, self.width)
        self.task, self.first, self.stop, self.coef = task, first, stop, coef
        memset(sums, 0, size * sizeof(double))
        while self.first < stop:
            n_shards = min((stop - self.first + SHARD - 1) // SHARD, self.work.shape[0])
            if n_shards == 1:
                self._add_shard(0, &self.work[0, 0], &self.shard_sums[0, 0])
            else:
                with gil:
                    self.run(self._run_shard, range(n_shards))
            for shard in range(n_shards):
                for i in range(size):
                    sums[i] += self.shard_sums[shard, i]
            self.first += n_shards * SHARD
        return 0

    def _run_shard(self, Py_ssize_t shard):
        with nogil:
            self._add_shard(shard, &self.work[shard, 0], &self.shard_sums[shard, 0])

    cdef void _add_shard(self, Py_ssize_t shard, double* work, double* sums) noexcept nogil:
        cdef Py_ssize_t first = self.first + shard * SHARD
        cdef Py_ssize_t stop = min(first + SHARD, self.stop)
        cdef int n, i, j, k = 2 * self.width + 1 if self.task == UNSCENTED else self.width
        cdef double* columns = work + COLUMNS
        cdef double* matrix = sums + 1 + k
        memset(sums, 0, (1 + k + k * k) * sizeof(double))
        if self.task == UNSCENTED:
            columns += self.width * BLOCK
        while first < stop:
            n = min(BLOCK, stop - first)
            self._gather(first, n, work)
            if self.task == UNSCENTED:
                self._unscented_terms(first, n, work)
            else:
                sums[0] += self._likelihood_terms(first, n, work)
            if self.task != VALUE:
                _add_moments(columns, k, n, work, sums + 1, matrix)
            first += n
        for i in range(k):
            for j in range(i):
                matrix[j * k + i] = matrix[i * k + j]

    cdef void _gather(self, Py_ssize_t first, int n, double* work) noexcept nogil:
        """Fills the columns, weights and linear predictors of a block."""
        cdef const Ops* ops = current_ops()
        cdef double* columns = work + COLUMNS
        cdef const int* rows = &self.rows[first]
        cdef const double* features
        cdef const double* row[4]
        cdef double* cells
        cdef Py_ssize_t i, j, lane, n_features = self.width - 1
        cdef Py_ssize_t n_known = self.n_entries - first - LOOK_AHEAD
        if n_features:
            features = &self.features[0, 0]
            # Four rows at a time, since stores to neighbouring cells cost less than scattered ones.
            for i in range(0, n, 4):
                for lane in range(4):
                    if i + lane < n_known:
                        row[lane] = features + rows[i + lane + LOOK_AHEAD] * n_features
                        skrel_prefetch(row[lane])
                        skrel_prefetch(row[lane] + n_features - 1)
                    row[lane] = features + rows[min(i + lane, n - 1)] * n_features
                for j in range(n_features):
                    cells = columns + (j + 1) * BLOCK + i
                    cells[0], cells[1], cells[2], cells[3] = (
                        row[0][j], row[1][j], row[2][j], row[3][j]
                    )
        for i in range(BLOCK):
            columns[i] = work[WEIGHT + i] = 1
            work[ETA + i] = self.coef[0]
        if self.weighted:
            memcpy(work + WEIGHT, &self.weights[first], n * sizeof(double))
        for j in range(1, self.width):
            ops.add_scaled(work + ETA, self.coef[j], columns + j * BLOCK, n)

    cdef double _likelihood_terms(self, Py_ssize_t first, int n, double* work) noexcept nogil:
        """Fills the weighted slopes and curvatures of a block, and returns its log-likelihood."""
        cdef const Ops* ops = current_ops()
        cdef const unsigned char* event = &self.events[first]
        cdef double* eta = work + ETA
        cdef double* slope = work + SLOPE
        cdef double* curvature = work + CURVATURE
        cdef double* rate = work + RATE
        cdef double* value = work + SPARE
        cdef double share, variance
        cdef Py_ssize_t i
        if self.link == LOGIT:
            for i in range(n):
                rate[i] = -fabs(eta[i])
            ops.exp(rate, rate, n)
            for i in range(n):
                value[i] = 1 + rate[i]
                share = 1 / value[i]
                slope[i] = -rate[i] * share
                curvature[i] = rate[i] * share * share
            ops.log(value, value, n)
            for i in range(n):
                if eta[i] > 0:
                    slope[i] = (event[i] - 1) - slope[i]
                    value[i] += eta[i] * (1 - event[i])
                elif event[i]:
                    slope[i] += 1
                    value[i] -= eta[i]
        else:
            for i in range(n):
                rate[i] = capped(eta[i])
            ops.exp(rate, rate, n)
            if self.exposed:
                for i in range(n):
                    rate[i] *= self.exposure[first + i]
            for i in range(n):
                value[i] = curvature[i] = rate[i]
                slope[i] = -rate[i]
                if event[i] and self.link == EXPONENTIAL:
                    value[i] -= capped(eta[i])
                    slope[i] += 1
                elif event[i]:
                    value[i] = -cloglog_event_value(eta[i], rate[i])
                    derivatives(CLOGLOG, eta[i], True, 1, slope + i, curvature + i)

        if self.task == SCORING and (self.link == CLOGLOG or self.denom_term > 0):
            for i in range(n):
                variance = curvature[i]
                if self.link == CLOGLOG:
                    curvature[i] = rate[i] * rate_over_odds(rate[i])
                if self.denom_term > 0:
                    if self.link == CLOGLOG:
                        variance = -expm1(-rate[i]) * (1 + expm1(-rate[i]))
                    share = variance / (variance + self.denom_term)
                    slope[i] *= share
                    curvature[i] *= share
        if self.weighted:
            for i in range(n):
                slope[i] *= work[WEIGHT + i]
                curvature[i] *= work[WEIGHT + i]
        for i in range(n, padded(n)):
            value[i] = 0
        return -ops.dot(value, work + WEIGHT, n)

    cdef void _unscented_terms(self, Py_ssize_t first, int n, double* work) noexcept nogil:
        """Fills each sigma point's deviations from the mean outcome, and the rows' precisions."""
        cdef const Ops* ops = current_ops()
        cdef Py_ssize_t i, j, point, d = self.width, n_points = 2 * d + 1
        cdef double* points = work + COLUMNS + d * BLOCK
        cdef double* mean = work + SLOPE
        cdef double* variance = work + CURVATURE
        cdef double* row
        cdef double outcome
        memset(mean, 0, BLOCK * sizeof(double))
        memset(variance, 0, BLOCK * sizeof(double))
        for point in range(n_points):
            memcpy(points + point * BLOCK, work + ETA, BLOCK * sizeof(double))
        for point in range(d):
            row = points + (1 + point) * BLOCK
            for j in range(point, d):
                ops.add_scaled(row, self.spread[j * d + point], work + COLUMNS + j * BLOCK, n)
            for i in range(n):
                row[d * BLOCK + i] -= row[i] - work[ETA + i]
        for point in range(n_points):
            row = points + point * BLOCK
            for i in range(n):
                row[i] = capped(row[i])
            ops.exp(row, row, n)
            if self.link == LOGIT:
                for i in range(n):
                    outcome = 1 / (1 + row[i])
                    row[i] *= outcome
                    work[SPARE + i] = row[i] * outcome
            elif self.link == CLOGLOG:
                for i in range(n):
                    row[i] = -expm1(-row[i])
                    work[SPARE + i] = row[i] * (1 - row[i])
            else:
                for i in range(n):
                    if self.exposed:
                        row[i] *= self.exposure[first + i]
                    work[SPARE + i] = row[i]
            ops.add_scaled(mean, self.point_weights[point], row, n)
            ops.add_scaled(variance, self.point_weights[n_points + point], work + SPARE, n)
        for point in range(n_points):
            ops.add_scaled(points + point * BLOCK, -1, mean, n)
        for i in range(n):
            work[CURVATURE + i] = work[WEIGHT + i] / (variance[i] + self.denom_term)
            work[SLOPE + i] = (self.events[first + i] - mean[i]) * work[CURVATURE + i]

    cdef void sweep(
        self, Py_ssize_t first, Py_ssize_t stop, const double* prior_mean, const double* factor,
        double learning_rate, double* mean, double* cov,
    ) noexcept nogil:
        """The sequential mode approximation of u, where coefficients = prior_mean + factor u."""
        cdef int i, j, d = self.width
        cdef double* z = &self.work[0, COLUMNS]
        cdef double* gain = z + d
        cdef double centre, spread, x, weight, slope, curvature, shrink
        cdef Py_ssize_t entry
        memset(mean, 0, d * sizeof(double))
        set_identity(cov, d)
        for entry in range(first, stop):
            memset(z, 0, 2 * d * sizeof(double))
            centre, z[0] = prior_mean[0], factor[0]
            if d > 1 and entry + LOOK_AHEAD < stop:
                skrel_prefetch(&self.features[self.rows[entry + LOOK_AHEAD], 0])
            for i in range(1, d):
                x = self.features[self.rows[entry], i - 1]
                centre += x * prior_mean[i]
                for j in range(i + 1):
                    z[j] += x * factor[i * d + j]
            for i in range(d):
                gain[i] = inner(cov + i * d, z, d)
            centre += inner(z, mean, d)
            spread = inner(z, gain, d)
            if not spread > 0:
                continue
            weight = self.weights[entry] if self.weighted else 1
            x = _row_mode(
                self.link, centre, spread * weight, self.events[entry],
                self.exposure[entry] if self.exposed else 1, &slope, &curvature,
            )
            x *= learning_rate / spread
            shrink = weight * curvature / (1 + spread * weight * curvature)
            for i in range(d):
                mean[i] += x * gain[i]
                for j in range(d):
                    cov[i * d + j] -= shrink * gain[i] * gain[j]


cdef class RemotePasses(RowPasses):
    """Stands for rows that lie elsewhere. ``ask`` takes the arguments of ``sums``. Not for SMA."""

    cdef object ask

    def __init__(self, int width, Py_ssize_t n_entries, ask):
        self.width, self.n_entries, self.ask = width, n_entries, ask

    cdef int add_up(
        self, Task task, Py_ssize_t first, Py_ssize_t stop, const double* coef, double* sums
    ) except -1 nogil:
        with gil:
            self._fetch(task, first, stop, coef, sums)
        return 0

    cdef int _fetch(
        self, Task task, Py_ssize_t first, Py_ssize_t stop, const double* coef, double* sums
    ) except -1:
        cdef Py_ssize_t d = self.width, size = _count_sums(task, d)
        arrays = [_copied(coef, d)]
        if task == UNSCENTED:
            arrays += [_copied(self.spread, d * d), _copied(self.point_weights, 4 * d + 2)]
        cdef const double[::1] answer = self.ask(<int>task, first, stop, *arrays)
        if answer.shape[0] != size:
            raise ValueError("The sums do not fit the pass.")
        memcpy(sums, &answer[0], size * sizeof(double))
        return 0


cdef object _copied(const double* cells, Py_ssize_t n):
    return np.array([cells[i] for i in range(n)])


cdef inline Py_ssize_t _count_sums(Task task, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t k = 2 * width + 1 if task == UNSCENTED else width
    return 1 if task == VALUE else 1 + k + k * k


cdef double _row_mode(
    int link, double centre, double reach, bint event, double exposure,
    double* slope, double* curvature,
) noexcept nogil:
    """The root of move = reach slope(centre + move), by Newton steps inside a bracket."""
    cdef double move = 0, last_step = 1e300, low, high, excess, step
    cdef int _attempt
    derivatives(link, centre, event, exposure, slope, curvature)
    low, high = max(min(0, reach * slope[0]), -1e4), min(max(0, reach * slope[0]), 1e4)
    for _attempt in range(200):
        excess = move - reach * slope[0]
        step = -excess / (1 + reach * curvature[0])
        if fabs(step) < 1e-9:
            return move + step
        if excess > 0:
            high = move
        else:
            low = move
        if not low <= move + step <= high or fabs(step) > 0.5 * last_step:
            step = 0.5 * (low + high) - move
        move += step
        last_step = fabs(step)
        derivatives(link, centre + move, event, exposure, slope, curvature)
    return move


cdef void _add_moments(
    double* columns, int k, int n, double* work, double* vector, double* matrix
) noexcept nogil:
    """vector += columns slope, and the lower triangle of matrix += columns curvature columns'."""
    cdef const Ops* ops = current_ops()
    cdef double* scaled = columns + k * BLOCK
    cdef double* column
    cdef double[2] pair
    cdef Py_ssize_t i, j
    if n < BLOCK:
        # The tail holds leftovers, which may not be finite.
        for j in range(k):
            memset(columns + j * BLOCK + n, 0, (BLOCK - n) * sizeof(double))
        for i in range(n, BLOCK):
            work[SLOPE + i] = work[CURVATURE + i] = 0
    for j in range(k):
        vector[j] += ops.dot(columns + j * BLOCK, work + SLOPE, n)
        for i in range(BLOCK):
            scaled[j * BLOCK + i] = columns[j * BLOCK + i] * work[CURVATURE + i]
        if k < WIDE:
            # Two at a time. With an odd count, the last product is not wanted.
            for i in range(0, j + 1, 2):
                column = columns + i * BLOCK
                ops.dot2(pair, scaled + j * BLOCK, column, column + BLOCK, n)
                matrix[j * k + i] += pair[0]
                if i < j:
                    matrix[j * k + i + 1] += pair[1]
    if k >= WIDE:
        product(b"N", b"T", k, k, BLOCK, scaled, columns, 1, matrix)
