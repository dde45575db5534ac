# Small dense steps of the filters, on C-ordered matrices.

from skrel._core.blas cimport product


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
