# BLAS and LAPACK on C-ordered matrices, which those libraries see as their transposes.

from cython cimport floating
from libc.math cimport isfinite
from scipy.linalg.cython_blas cimport dgemm, sgemm
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs


cdef inline void product(
    const char* turn_a, const char* turn_b, int m, int n, int k,
    const floating* a, const floating* b, double keep, floating* out,
) noexcept nogil:
    """out (m, n) = a b + keep out. A factor is transposed if its turn is 'T', and not if 'N'."""
    # BLAS refuses a leading dimension of 0, even where there is nothing to read.
    cdef int lda = max(m if turn_a[0] == b"T" else k, 1)
    cdef int ldb = max(k if turn_b[0] == b"T" else n, 1)
    cdef int ldc = max(n, 1)
    cdef floating one = 1, kept = <floating>keep
    if floating is float:
        sgemm(<char*>turn_b, <char*>turn_a, &n, &m, &k, &one, <float*>b, &ldb,
              <float*>a, &lda, &kept, out, &ldc)
    else:
        dgemm(<char*>turn_b, <char*>turn_a, &n, &m, &k, &one, <double*>b, &ldb,
              <double*>a, &lda, &kept, out, &ldc)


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
