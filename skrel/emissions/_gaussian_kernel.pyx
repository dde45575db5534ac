"""Gaussian densities and weighted moments, in blocks of rows that stay in the cache.

Readings come as `columns`, one row per sensor, zero-padded to a multiple of ROW_MULTIPLE.
Results per component have the same shape. BLAS sees these C arrays as their transposes.
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from skrel._core.simd cimport Ops, current_ops

from skrel._core import simd


cdef extern from "_whiten_avx2.h" nogil:
    void whitened_distances(double* out, const double* columns, Py_ssize_t stride,
                            const double* whitener, const double* centre, Py_ssize_t p,
                            Py_ssize_t n)


ROW_MULTIPLE = 16

cdef enum:
    BLOCK = 128
    # Up to this many sensors, a block of rows stays in the first-level cache.
    MAX_NARROW = 32

# A row with this share of a component's largest weight adds nothing to its scatter.
cdef double NEGLIGIBLE = 1e-24
# Keeps a density positive where the squared distance overflows.
cdef double FARTHEST = 1e300


cdef inline void _to_log_density(double* out, double log_scale, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = log_scale - 0.5 * (out[i] if out[i] < FARTHEST else FARTHEST)


def diagonal_log_density(const double[:, ::1] columns, const double[:, ::1] means,
                         const double[:, ::1] inverse_std, const double[::1] log_scale):
    cdef Py_ssize_t p = columns.shape[0], n = columns.shape[1], start = 0, size, c
    cdef double[:, ::1] out = np.empty((means.shape[0], n))
    cdef const Ops* ops = current_ops()
    with nogil:
        while start < n:
            size = min(BLOCK, n - start)
            for c in range(means.shape[0]):
                ops.distances(&out[c, start], &columns[0, start], n, &means[c, 0],
                              &inverse_std[c, 0], p, size)
                _to_log_density(&out[c, start], log_scale[c], size)
            start += size
    return np.asarray(out)


def full_log_density(const double[:, ::1] columns, const double[:, ::1] white_means,
                     const double[:, :, ::1] whiteners, const double[::1] log_scale):
    if columns.shape[0] <= MAX_NARROW and simd.current() == "avx2":
        return _narrow_log_density(columns, white_means, whiteners, log_scale)
    return _wide_log_density(columns, white_means, whiteners, log_scale)


cdef _narrow_log_density(const double[:, ::1] columns, const double[:, ::1] white_means,
                         const double[:, :, ::1] whiteners, const double[::1] log_scale):
    cdef Py_ssize_t p = columns.shape[0], n = columns.shape[1], start = 0, size, c, i
    cdef double[:, ::1] out = np.empty((whiteners.shape[0], n))
    # A copy of the block that is aligned to the cache's lines and does not collide in its sets.
    cdef double[MAX_NARROW * BLOCK + 8] space
    cdef double* block = <double*>((<size_t>&space[0] + 63) & ~<size_t>63)
    with nogil:
        while start < n:
            size = min(BLOCK, n - start)
            for i in range(p):
                memcpy(block + i * BLOCK, &columns[i, start], size * sizeof(double))
            for c in range(whiteners.shape[0]):
                whitened_distances(&out[c, start], block, BLOCK, &whiteners[c, 0, 0],
                                   &white_means[c, 0], p, size)
                _to_log_density(&out[c, start], log_scale[c], size)
            start += size
    return np.asarray(out)


cdef _wide_log_density(const double[:, ::1] columns, const double[:, ::1] white_means,
                       const double[:, :, ::1] whiteners, const double[::1] log_scale):
    """One matrix product whitens a block for every component at once."""
    cdef int p = columns.shape[0], n = columns.shape[1], size, block = BLOCK
    cdef int n_white = whiteners.shape[0] * p
    cdef Py_ssize_t start = 0, c
    cdef double one = 1, zero = 0
    cdef double[:, ::1] out = np.empty((whiteners.shape[0], n))
    cdef double[:, ::1] white = np.empty((n_white, BLOCK))
    cdef double[::1] ones = np.ones(p)
    cdef const Ops* ops = current_ops()
    with nogil:
        while start < n:
            size = min(BLOCK, n - start)
            dgemm("N", "N", &size, &n_white, &p, &one, <double*>&columns[0, start], &n,
                  <double*>&whiteners[0, 0, 0], &p, &zero, &white[0, 0], &block)
            for c in range(whiteners.shape[0]):
                ops.distances(&out[c, start], &white[c * p, 0], BLOCK, &white_means[c, 0],
                              &ones[0], p, size)
                _to_log_density(&out[c, start], log_scale[c], size)
            start += size
    return np.asarray(out)


def diagonal_scatter(const double[:, ::1] columns, const double[:, ::1] weights,
                     const double[:, ::1] means):
    cdef Py_ssize_t p = columns.shape[0], n = columns.shape[1], start = 0, size, c, i
    cdef double[:, ::1] out = np.zeros((means.shape[0], p))
    cdef const Ops* ops = current_ops()
    with nogil:
        while start < n:
            size = min(2 * BLOCK, n - start)
            for c in range(means.shape[0]):
                for i in range(p):
                    out[c, i] += ops.scatter(&columns[i, start], &weights[c, start], means[c, i],
                                             size)
            start += size
    return np.asarray(out)


def full_scatter(const double[:, ::1] values, const double[:, ::1] weights,
                 const double[:, ::1] means):
    """Gathers the rows that carry weight, centred, and leaves their products to BLAS."""
    cdef int p = values.shape[1], used
    cdef Py_ssize_t n = values.shape[0], c, t, i
    cdef double one = 1, root, least
    cdef double[:, :, ::1] out = np.zeros((means.shape[0], p, p))
    cdef double[:, ::1] gathered = np.empty((BLOCK, p))
    cdef const double[::1] largest = np.max(weights, axis=1)
    cdef const double* row
    cdef const double* mean
    cdef double* target
    with nogil:
        for c in range(means.shape[0]):
            used, least, mean = 0, NEGLIGIBLE * largest[c], &means[c, 0]
            for t in range(n):
                if weights[c, t] > least:
                    root, row, target = sqrt(weights[c, t]), &values[t, 0], &gathered[used, 0]
                    for i in range(p):
                        target[i] = root * (row[i] - mean[i])
                    used += 1
                if used == BLOCK or (used and t == n - 1):
                    dsyrk("U", "N", &p, &used, &one, &gathered[0, 0], &p, &one, &out[c, 0, 0], &p)
                    used = 0
    return np.asarray(out) + np.tril(out, -1).transpose(0, 2, 1)


def mix_components(double[:, ::1] joint, const Py_ssize_t[::1] first, Py_ssize_t n_rows):
    """Returns log densities by (row, state), and turns `joint` into responsibilities.

    State j has the components first[j] to first[j + 1].
    """
    cdef Py_ssize_t n = joint.shape[1], start = 0, size, j, c, i
    cdef double[:, ::1] out = np.empty((n_rows, first.shape[0] - 1))
    cdef double[BLOCK] top, total, log_total
    cdef double* row
    cdef const Ops* ops = current_ops()
    with nogil:
        while start < n:
            size = min(BLOCK, n - start)
            for j in range(first.shape[0] - 1):
                if first[j + 1] - first[j] == 1:
                    row = &joint[first[j], start]
                    for i in range(min(size, n_rows - start)):
                        out[start + i, j], row[i] = row[i], 1
                    continue
                for i in range(size):
                    top[i], total[i] = -INFINITY, 0
                for c in range(first[j], first[j + 1]):
                    row = &joint[c, start]
                    for i in range(size):
                        top[i] = max(top[i], row[i])
                for c in range(first[j], first[j + 1]):
                    row = &joint[c, start]
                    for i in range(size):
                        row[i] -= top[i]
                    ops.exp(row, row, size)
                    ops.add_scaled(total, 1, row, size)
                ops.log(log_total, total, size)
                for c in range(first[j], first[j + 1]):
                    row = &joint[c, start]
                    for i in range(size):
                        row[i] /= total[i]
                for i in range(min(size, n_rows - start)):
                    out[start + i, j] = top[i] + log_total[i]
            start += size
    return np.asarray(out)


def weigh_components(double[:, ::1] responsibility, const Py_ssize_t[::1] first,
                     const double[:, ::1] posterior):
    """Multiplies each responsibility by its state's posterior, and zeroes the padding."""
    cdef Py_ssize_t n_rows = posterior.shape[0], j, c, t
    cdef double weight
    with nogil:
        for j in range(first.shape[0] - 1):
            for c in range(first[j], first[j + 1]):
                for t in range(n_rows):
                    weight = responsibility[c, t] * posterior[t, j]
                    responsibility[c, t] = weight if weight > 1e-150 else 0  # no subnormals
                for t in range(n_rows, responsibility.shape[1]):
                    responsibility[c, t] = 0
