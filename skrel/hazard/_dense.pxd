# BLAS and LAPACK on C-ordered matrices, which those libraries see as their transposes.

from libc.math cimport isfinite
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs


cdef inline void product(
    char turn_a, char turn_b, int m, int n, int k,
    const double* a, const double* b, double keep, double* out,
) noexcept nogil:
    """out (m, n) = a b + keep out. A factor is transposed if its turn is 'T', and not if 'N'."""
    cdef int lda = m if turn_a == b"T" else k
    cdef int ldb = k if turn_b == b"T" else n
    cdef double one = 1
    dgemm(&turn_b, &turn_a, &n, &m, &k, &one, <double*>b, &ldb, <double*>a, &lda, &keep, out, &n)


cdef inline bint cholesky(double* a, int n) noexcept nogil:
    """Replaces a by its lower factor. False unless a is finite and positive definite."""
    cdef int i, j, info
    dpotrf(b"U", &n, a, &n, &info)
    for i in range(n):
        if not isfinite(a[i * n + i]):
            return False
        for j in range(i + 1, n):
            a[i * n + j] = 0
    return info == 0


cdef inline void solve_factored(double* factor, int n, double* rows, int n_rows) noexcept nogil:
    """Multiplies each of rows by the inverse of the matrix that has this Cholesky factor."""
    cdef int info
    dpotrs(b"U", &n, &n_rows, factor, &n, rows, &n, &info)


cdef inline void set_identity(double* a, int n) noexcept nogil:
    cdef int i
    for i in range(n * n):
        a[i] = 0
    for i in range(n):
        a[i * n + i] = 1


cdef inline void symmetrize(double* a, int n) noexcept nogil:
    cdef int i, j
    for i in range(n):
        for j in range(i):
            a[i * n + j] = a[j * n + i] = 0.5 * (a[i * n + j] + a[j * n + i])


cdef inline double inner(const double* a, const double* b, int n) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline void advance(
    int n, const double* transition, const double* noise, const double* mean, const double* cov,
    double* next_mean, double* next_cov, double* work,
) noexcept nogil:
    """The prediction step: F mean, and F cov F' + W."""
    cdef int i
    product(b"N", b"N", n, 1, n, transition, mean, 0, next_mean)
    product(b"N", b"N", n, n, n, transition, cov, 0, work)
    for i in range(n * n):
        next_cov[i] = noise[i]
    product(b"N", b"T", n, n, n, work, transition, 1, next_cov)
    symmetrize(next_cov, n)
