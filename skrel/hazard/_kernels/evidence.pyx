"""The log evidence of a state-space model whose periods are frozen as Gaussian factors."""

import numpy as np

from libc.math cimport fabs, log
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dgesv

from skrel._core.blas cimport product
from skrel.hazard._kernels.dense cimport advance, inner, set_identity, symmetrize


def log_evidence(
    const double[:, ::1] centres, const double[:, ::1] slopes, const double[:, :, ::1] precisions,
    const double[::1] initial_mean, const double[:, ::1] initial_cov,
    const double[:, ::1] transition, const double[:, ::1] noise,
):
    """The log evidence and its gradient in ``noise``.

    Period t has the factor exp(slope'(s - centre) - (s - centre)' precision (s - centre) / 2).
    The gradient comes from the disturbance smoother, which inverts no covariance.
    """
    cdef Py_ssize_t t, n_periods = centres.shape[0]
    cdef int i, info = 0, q = centres.shape[1]
    shapes = {np.shape(initial_cov), np.shape(transition), np.shape(noise)}
    if (
        shapes != {(q, q)} or initial_mean.shape[0] != q
        or np.shape(slopes) != (n_periods, q) or np.shape(precisions) != (n_periods, q, q)
    ):
        raise ValueError("The factors and the state differ in size.")
    # discounts[t] is the inverse of I + precision P.
    cdef double[:, :, ::1] discounts = np.empty((n_periods, q, q))
    cdef double[:, ::1] residuals = np.empty((n_periods, q))
    cdef double[::1] mean = np.array(initial_mean), prior_mean = np.empty(q), gap = np.empty(q)
    cdef double[:, ::1] cov = np.array(initial_cov), prior_cov = np.empty((q, q))
    cdef double[:, ::1] work = np.empty((q, q)), carry = np.empty((q, q))
    cdef double[::1] pull = np.zeros(q)
    cdef double[:, ::1] stiffness = np.zeros((q, q)), gradient = np.zeros((q, q))
    cdef int[::1] pivots = np.empty(q, dtype=np.intc)
    cdef const double* precision
    cdef double* discount
    cdef double total = 0
    cdef int j
    with nogil:
        for t in range(n_periods):
            precision, discount = &precisions[t, 0, 0], &discounts[t, 0, 0]
            advance(q, &transition[0, 0], &noise[0, 0], &mean[0], &cov[0, 0],
                    &prior_mean[0], &prior_cov[0, 0], &work[0, 0])
            for i in range(q):
                gap[i] = prior_mean[i] - centres[t, i]
            for i in range(q):
                residuals[t, i] = slopes[t, i] - inner(precision + i * q, &gap[0], q)
                total += 0.5 * gap[i] * (slopes[t, i] + residuals[t, i])
            set_identity(&work[0, 0], q)
            product(b"N", b"N", q, q, q, precision, &prior_cov[0, 0], 1, &work[0, 0])
            set_identity(discount, q)
            dgesv(&q, &q, &work[0, 0], &q, &pivots[0], discount, &q, &info)
            product(b"N", b"N", q, q, q, &prior_cov[0, 0], discount, 0, &cov[0, 0])
            symmetrize(&cov[0, 0], q)
            for i in range(q):
                gap[i] = inner(&cov[i, 0], &residuals[t, 0], q)
                mean[i] = prior_mean[i] + gap[i]
                total += 0.5 * (gap[i] * residuals[t, i] - log(fabs(work[i, i])))

        for t in range(n_periods - 1, -1, -1):
            precision, discount = &precisions[t, 0, 0], &discounts[t, 0, 0]
            memcpy(&gap[0], &residuals[t, 0], q * sizeof(double))
            product(b"T", b"N", q, 1, q, &transition[0, 0], &pull[0], 1, &gap[0])
            product(b"N", b"N", q, 1, q, discount, &gap[0], 0, &pull[0])
            product(b"N", b"T", q, q, q, discount, &transition[0, 0], 0, &carry[0, 0])
            product(b"N", b"N", q, q, q, &carry[0, 0], &stiffness[0, 0], 0, &work[0, 0])
            product(b"N", b"T", q, q, q, &work[0, 0], &carry[0, 0], 0, &stiffness[0, 0])
            product(b"N", b"N", q, q, q, discount, precision, 1, &stiffness[0, 0])
            symmetrize(&stiffness[0, 0], q)
            for i in range(q):
                for j in range(q):
                    gradient[i, j] += 0.5 * (pull[i] * pull[j] - stiffness[i, j])
    return total, np.asarray(gradient)
