/* Squared lengths of rows after a triangular whitening, with AVX2. BLAS would multiply by the
   zeros above the diagonal too, and write every whitened row to memory. */

#include <stddef.h>

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

/* out[i] = |whitener columns[:, i] - centre|^2 for i < n, a multiple of 16. The whitener is lower
   triangular, p x p. Two of its rows go at once, so that each load feeds two multiply-adds. */
__attribute__((target("avx2,fma"))) static void
whitened_distances(double *out, const double *columns, ptrdiff_t stride, const double *whitener,
                   const double *centre, ptrdiff_t p, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 16) {
        __m256d sums[4] = {0};
        for (ptrdiff_t r = p - 1; r >= 0; r -= 2) {
            ptrdiff_t above = r ? r - 1 : r;
            __m256d a[4], b[4];
            for (int k = 0; k < 4; k++) {
                a[k] = _mm256_set1_pd(-centre[r]);
                b[k] = _mm256_set1_pd(-centre[above]);
            }
            for (ptrdiff_t c = 0; c <= r; c++) {
                __m256d wa = _mm256_set1_pd(whitener[r * p + c]);
                __m256d wb = _mm256_set1_pd(whitener[above * p + c]);
                for (int k = 0; k < 4; k++) {
                    __m256d x = _mm256_loadu_pd(columns + c * stride + i + 4 * k);
                    a[k] = _mm256_fmadd_pd(wa, x, a[k]);
                    b[k] = _mm256_fmadd_pd(wb, x, b[k]);
                }
            }
            for (int k = 0; k < 4; k++) {
                sums[k] = _mm256_fmadd_pd(a[k], a[k], sums[k]);
                if (r)
                    sums[k] = _mm256_fmadd_pd(b[k], b[k], sums[k]);
            }
        }
        for (int k = 0; k < 4; k++)
            _mm256_storeu_pd(out + i + 4 * k, sums[k]);
    }
}
#else
/* Never called: skrel._core.simd does not choose AVX2 here. */
#define whitened_distances(out, columns, stride, whitener, centre, p, n) ((void)0)
#endif
