"""The four filters.

Each corrects a period in whitened terms. With the prior N(m, L L'), the coefficients that the rows
see are m + L u, and a filter finds the mean and covariance of u. So no prior covariance is ever
inverted, and the lags of a second-order walk cost nothing in a pass over the rows.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dgesv, dpocon

from skrel._core.blas cimport cholesky, product, solve_factored
from skrel.hazard._kernels.dense cimport advance, inner, set_identity, symmetrize
from skrel.hazard._kernels.passes cimport NEWTON, SCORING, UNSCENTED, VALUE, RowPasses, Task

METHODS = ("gma", "ekf", "ukf", "sma")

cdef enum:
    GMA, EKF, UKF, SMA

# Far above what any test needs: they only keep a broken objective from looping for ever.
cdef enum:
    MAX_NEWTON_STEPS = 500
    MAX_HALVINGS = 200

# Newton's tolerance grows with a period's information on the intercept, beyond this much.
cdef double FEW_EVENTS = 10
# A covariance worse than this has lost all but four of its digits.
cdef double MAX_CONDITION = 1e12
# Relative to a log-likelihood, changes below this are lost in its rounding.
cdef double ROUNDING = 1e-13


cdef class PeriodFilter:
    """Filters the periods that ``offsets`` cut out of ``rows``. For one thread at a time.

    At ``safe_coefs`` no row's hazard is extreme. ``sigma`` is the unscented
    filter's (c, extra covariance weight of the centre).
    """

    cdef RowPasses rows
    cdef const Py_ssize_t[::1] offsets
    cdef const double[::1] safe_coefs
    cdef int method, n_scoring_steps, d, q
    cdef double learning_rate, newton_tol, sigma_scale
    cdef double[::1] point_weights
    # Each period's last Newton pass, from which the next run starts without reading a row.
    cdef unsigned char[::1] remembered
    cdef double[:, ::1] anchors, anchor_sums

    # The period in hand.
    cdef Py_ssize_t first, stop
    cdef const double* prior_mean
    cdef double[::1] factor, u, cov, trial, step, coef, sums, hessian, work
    cdef int[::1] pivots
    cdef double log_posterior, half_log_det

    #: In the last run: periods redone by GMA, and periods whose mode was not reached.
    cdef readonly int n_redone, n_stalled

    def __init__(
        self, RowPasses rows not None, offsets, method, int n_states, safe_coefs, *,
        double learning_rate, int n_scoring_steps, sigma, double newton_tol,
    ):
        cdef int d = rows.width, k = 2 * d + 1
        if offsets[0] < 0 or (np.diff(offsets) < 0).any() or offsets.max() > rows.n_entries:
            raise ValueError("The offsets point outside the entries.")
        if n_states < d or len(safe_coefs) != d:
            raise ValueError("The state is too short for the features.")
        self.rows, self.offsets, self.safe_coefs = rows, offsets, safe_coefs
        self.d, self.q = d, n_states
        self.method, self.n_scoring_steps = METHODS.index(method), n_scoring_steps
        self.learning_rate, self.newton_tol = learning_rate, newton_tol
        # Sigma points along the lags look like the centre to every row, so they merge with it.
        weights = np.full(2 * k, 0.5 / sigma[0])
        weights[0], weights[k] = 1 - d / sigma[0], 1 - d / sigma[0] + sigma[1]
        self.sigma_scale, self.point_weights = sqrt(sigma[0]), weights
        n_periods = len(offsets) - 1
        self.remembered = np.zeros(n_periods, dtype=np.uint8)
        self.anchors = np.zeros((n_periods, d))
        self.anchor_sums = np.zeros((n_periods, 1 + d + d * d))
        self.u, self.trial, self.step, self.coef = np.zeros((4, d))
        self.factor, self.cov, self.hessian = np.zeros((3, d * d))
        self.sums, self.work = np.zeros((2, 1 + k + k * k))
        self.pivots = np.zeros(k, dtype=np.intc)

    def run(
        self, const double[::1] initial_mean, const double[:, ::1] initial_cov,
        const double[:, ::1] transition, const double[:, ::1] noise,
    ):
        """Filtered means and covariances for t = 0..T, and the log marginal likelihood."""
        cdef int q = self.q
        cdef Py_ssize_t t, n_periods = self.offsets.shape[0] - 1
        shapes = {np.shape(initial_cov), np.shape(transition), np.shape(noise)}
        if initial_mean.shape[0] != q or shapes != {(q, q)}:
            raise ValueError("The state's mean and matrices differ in size.")
        means, covs = np.empty((n_periods + 1, q)), np.empty((n_periods + 1, q, q))
        means[0], covs[0] = initial_mean, initial_cov
        cdef double[:, ::1] f = means
        cdef double[:, :, ::1] v = covs
        cdef double[:, ::1] work = np.empty((3, q * q))
        cdef double total = 0
        cdef bint sound = True
        self.n_redone = self.n_stalled = 0
        for t in range(n_periods):
            with nogil:
                advance(q, &transition[0, 0], &noise[0, 0], &f[t, 0], &v[t, 0, 0],
                        &f[t + 1, 0], &v[t + 1, 0, 0], &work[0, 0])
                memcpy(&work[0, 0], &v[t + 1, 0, 0], q * q * sizeof(double))
                sound = cholesky(&work[0, 0], q)
                if sound and self.offsets[t] < self.offsets[t + 1]:
                    sound = self._correct(t, &f[t + 1, 0], &v[t + 1, 0, 0], work)
                    total += self.log_posterior + self.half_log_det
            if not sound:
                raise np.linalg.LinAlgError(
                    f"The covariance of the coefficients is singular or overflows in period "
                    f"{t + 1}. Check the scale of transition, state_cov, initial_cov and "
                    "sample_weight, or leave them at None."
                )
            PyErr_CheckSignals()
        return means, covs, total

    cdef int _correct(
        self, Py_ssize_t t, double* mean, double* cov, double[:, ::1] work
    ) except -1 nogil:
        """Turns the prior, whose Cholesky factor is in work[0], into the posterior."""
        cdef int i, d = self.d, q = self.q
        cdef double* whole = &work[0, 0]
        self.first, self.stop, self.prior_mean = self.offsets[t], self.offsets[t + 1], mean
        for i in range(d):
            memcpy(&self.factor[i * d], whole + i * q, d * sizeof(double))
        if self.method == GMA or not self._approximate():
            self.n_redone += self.method != GMA
            if not self._find_mode(t):
                return False
        set_identity(&work[1, 0], q)
        for i in range(d):
            memcpy(&work[1, i * q], &self.cov[i * d], d * sizeof(double))
        for i in range(q):
            mean[i] += inner(whole + i * q, &self.u[0], d)
        product(b"N", b"N", q, q, q, whole, &work[1, 0], 0, &work[2, 0])
        product(b"N", b"T", q, q, q, &work[2, 0], whole, 0, cov)
        symmetrize(cov, q)
        return True

    cdef double _evaluate(self, Task task, const double* u) except? -1 nogil:
        """The log posterior at u. Leaves the coefficients in coef and the rows' sums in sums."""
        cdef int i, d = self.d
        for i in range(d):
            self.coef[i] = self.prior_mean[i] + inner(&self.factor[i * d], u, d)
        self.rows.add_up(task, self.first, self.stop, &self.coef[0], &self.sums[0])
        return self.sums[0] - 0.5 * inner(u, u, d)

    cdef void _whiten(self, const double* coef, double* u) noexcept nogil:
        cdef int i, d = self.d
        for i in range(d):
            u[i] = coef[i] - self.prior_mean[i] - inner(&self.factor[i * d], u, i)
            u[i] /= self.factor[i * d + i]

    cdef double _newton_step(self, const double* sums) noexcept nogil:
        """Sets step and the factored Hessian at u. Returns the decrement, or -1 on failure."""
        cdef int i, d = self.d
        cdef double* factor = &self.factor[0]
        cdef double ridge = 0
        product(b"N", b"N", d, d, d, sums + 1 + d, factor, 0, &self.work[0])
        while True:
            set_identity(&self.hessian[0], d)
            product(b"T", b"N", d, d, d, factor, &self.work[0], 1, &self.hessian[0])
            for i in range(d):
                self.hessian[i * d + i] *= 1 + ridge
            if cholesky(&self.hessian[0], d):
                break
            # One row's curvature can be so large that the prior's is lost in its rounding.
            ridge = 100 * ridge + 1e-14
            if ridge > 1:
                return -1
        product(b"T", b"N", d, 1, d, factor, sums + 1, 0, &self.work[0])
        for i in range(d):
            self.work[i] -= self.u[i]
            self.step[i] = self.work[i]
        solve_factored(&self.hessian[0], d, &self.step[0], 1)
        ridge = inner(&self.step[0], &self.work[0], d)
        return fabs(ridge) if isfinite(ridge) else -1

    cdef void _invert_hessian(self) noexcept nogil:
        cdef int i, d = self.d
        set_identity(&self.cov[0], d)
        solve_factored(&self.hessian[0], d, &self.cov[0], d)
        self.half_log_det = 0
        for i in range(d):
            self.half_log_det -= log(self.hessian[i * d + i])

    cdef void _accept(self, Py_ssize_t t, double log_posterior) noexcept nogil:
        """Moves to the trial point, which has just been evaluated."""
        cdef int d = self.d
        memcpy(&self.u[0], &self.trial[0], d * sizeof(double))
        memcpy(&self.anchors[t, 0], &self.coef[0], d * sizeof(double))
        memcpy(&self.anchor_sums[t, 0], &self.sums[0], (1 + d + d * d) * sizeof(double))
        self.log_posterior, self.remembered[t] = log_posterior, True

    cdef int _start_newton(self, Py_ssize_t t) except -1 nogil:
        cdef double value, decrement
        if self.remembered[t]:
            self._whiten(&self.anchors[t, 0], &self.u[0])
            self.log_posterior = self.anchor_sums[t, 0] - inner(&self.u[0], &self.u[0], self.d) / 2
            return 0
        memset(&self.trial[0], 0, self.d * sizeof(double))
        self._accept(t, self._evaluate(NEWTON, &self.trial[0]))
        decrement = self._newton_step(&self.sums[0])
        if not 0 <= decrement < 1e3 * self.d:
            # Newton crawls down an exponential, one unit a step.
            self._whiten(&self.safe_coefs[0], &self.trial[0])
            value = self._evaluate(NEWTON, &self.trial[0])
            if not value <= self.log_posterior:
                self._accept(t, value)
        return 0

    cdef int _find_mode(self, Py_ssize_t t) except -1 nogil:
        """GMA: Newton steps, each halved until the log posterior rises enough."""
        cdef int i, n_steps, _halving
        cdef double decrement, length, value, noise, events, tol, before = 1e300
        self._start_newton(t)
        for n_steps in range(MAX_NEWTON_STEPS + 1):
            decrement = self._newton_step(&self.anchor_sums[t, 0])
            if decrement < 0:
                return False
            noise = ROUNDING * (1 + fabs(self.log_posterior))
            # What a step spoils depends on its length in the predictor, not in standard deviations.
            events = self.anchor_sums[t, 1 + self.d]
            tol = self.newton_tol * max(1.0, events / FEW_EVENTS)
            if decrement < tol or 0.25 * before < decrement < 100 * noise:
                # So short a step needs no pass to confirm it.
                for i in range(self.d):
                    self.u[i] += self.step[i]
                self.log_posterior += decrement / 2
                break
            if n_steps == MAX_NEWTON_STEPS:
                self.n_stalled += 1
                break
            before, length = decrement, 1
            for _halving in range(MAX_HALVINGS):
                for i in range(self.d):
                    self.trial[i] = self.u[i] + length * self.step[i]
                value = self._evaluate(NEWTON, &self.trial[0])
                if value - self.log_posterior >= 1e-4 * length * decrement - noise:
                    self._accept(t, value)
                    break
                length /= 2
            else:
                self.n_stalled += 1
                break
        self._invert_hessian()
        return isfinite(self.log_posterior)

    cdef int _approximate(self) except -1 nogil:
        """Corrects by EKF, UKF or SMA. False if the result is not to be trusted."""
        cdef int i, _step, d = self.d
        cdef double at_prior, value
        memset(&self.u[0], 0, d * sizeof(double))
        at_prior = self._evaluate(SCORING if self.method == EKF else VALUE, &self.u[0])
        if self.method == EKF:
            for _step in range(self.n_scoring_steps):
                if _step:
                    self._evaluate(SCORING, &self.u[0])
                if self._newton_step(&self.sums[0]) < 0:
                    return False
                for i in range(d):
                    self.u[i] += self.learning_rate * self.step[i]
            self._invert_hessian()
        elif self.method == SMA:
            self.rows.sweep(self.first, self.stop, self.prior_mean, &self.factor[0],
                            self.learning_rate, &self.u[0], &self.cov[0])
        elif not self._unscented():
            return False
        if not isfinite(inner(&self.u[0], &self.u[0], d)) or not self._is_well_conditioned():
            return False
        self.log_posterior = value = self._evaluate(VALUE, &self.u[0])
        return isfinite(value) and value >= at_prior - self.q

    cdef bint _is_well_conditioned(self) noexcept nogil:
        """Also sets half_log_det from cov."""
        cdef int i, j, info, d = self.d
        cdef double total, reciprocal, norm = 0
        for i in range(d):
            total = 0
            for j in range(d):
                self.hessian[i * d + j] = self.cov[i * d + j]
                total += fabs(self.cov[i * d + j])
            norm = max(norm, total)
        if not cholesky(&self.hessian[0], d) or not isfinite(norm):
            return False
        self.half_log_det = 0
        for i in range(d):
            self.half_log_det += log(self.hessian[i * d + i])
        dpocon(b"U", &d, &self.hessian[0], &d, &norm, &reciprocal, &self.work[0],
               &self.pivots[0], &info)
        # The whitened prior has variance 1, so a tiny covariance is as suspect as a thin one.
        return reciprocal * min(norm, 1) * MAX_CONDITION > 1

    cdef int _unscented(self) except -1 nogil:
        cdef int i, j, info, d = self.d, k = 2 * d + 1
        cdef double* weight = &self.point_weights[k]
        cdef double* scatter = &self.sums[1 + k]
        cdef double* m = &self.work[0]
        cdef double* shift = m + k * k
        cdef double scale = self.sigma_scale
        for i in range(d * d):
            self.hessian[i] = scale * self.factor[i]
        self.rows.spread, self.rows.point_weights = &self.hessian[0], &self.point_weights[0]
        self.rows.add_up(UNSCENTED, self.first, self.stop, self.prior_mean, &self.sums[0])
        # M solves (I + diag(weight) scatter) M = diag(weight), which allows a weight of 0.
        for i in range(k):
            for j in range(k):
                scatter[j * k + i] = (i == j) + weight[i] * scatter[j * k + i]
                m[j * k + i] = (i == j) * weight[i]
        dgesv(&k, &k, scatter, &k, &self.pivots[0], m, &k, &info)
        product(b"N", b"N", k, 1, k, m, &self.sums[1], 0, shift)
        for i in range(1, d + 1):
            self.u[i - 1] = self.learning_rate * scale * (shift[i] - shift[i + d])
            for j in range(1, d + 1):
                self.cov[(i - 1) * d + j - 1] = scale * scale * (
                    m[i * k + j] - m[i * k + j + d] - m[(i + d) * k + j] + m[(i + d) * k + j + d]
                )
        symmetrize(&self.cov[0], d)
        return info == 0
