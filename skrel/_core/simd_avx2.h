/* The vector primitives for AVX2 with FMA. Only these functions use those instructions. */

#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd
#define ALL _mm256_set1_pd
#define FMA _mm256_fmadd_pd
#define BELOW(a, b) _mm256_cmp_pd(a, b, _CMP_LT_OQ)

/* log(2) in two parts; the first times any exponent is exact. */
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33

AVX2 static inline double lane_sum(__m256d v)
{
    __m128d half = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
    return half[0] + half[1];
}

/* exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where a Taylor series of degree 12 is exact to
   2e-16. The terms are paired to shorten the chain of dependent operations. */
AVX2 static inline __m256d lane_exp(__m256d x, __m256d cutoff)
{
    const __m256d rounder = ALL(0x1.8p52);
    __m256d vanishes = BELOW(x, cutoff);
    x = _mm256_min_pd(ALL(709.0), _mm256_max_pd(cutoff, x));
    __m256d shifted = FMA(x, ALL(0x1.71547652b82fep0), rounder);
    __m256d k = shifted - rounder;
    __m256d r = FMA(k, ALL(-LN2_LOW), FMA(k, ALL(-LN2_HIGH), x));
    __m256d r2 = r * r, r4 = r2 * r2;
    __m256d low = FMA(FMA(r, ALL(1. / 120), ALL(1. / 24)), r2, FMA(r, ALL(1. / 6), ALL(.5)));
    __m256d middle = FMA(FMA(r, ALL(1. / 362880), ALL(1. / 40320)), r2,
                         FMA(r, ALL(1. / 5040), ALL(1. / 720)));
    __m256d high = FMA(ALL(1. / 479001600), r2, FMA(r, ALL(1. / 39916800), ALL(1. / 3628800)));
    __m256d series = FMA(FMA(FMA(high, r4, middle), r4, low), r2, r) + ALL(1.0);
    __m256i scaled = _mm256_add_epi64((__m256i)series, _mm256_slli_epi64((__m256i)shifted, 52));
    return _mm256_andnot_pd(vanishes, (__m256d)scaled);
}

/* log(x) = k log(2) + 2 atanh(s) with s = (m - 1) / (m + 1) and m within sqrt(2) of 1. */
AVX2 static inline __m256d lane_log(__m256d x)
{
    const long long one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    __m256i bits = _mm256_add_epi64((__m256i)x, _mm256_set1_epi64x(one - root_half));
    __m256i exponent = _mm256_or_si256(_mm256_srli_epi64(bits, 52), (__m256i)ALL(0x1p52));
    __m256d k = (__m256d)exponent - ALL(0x1p52 + 1023);
    __m256i fraction = _mm256_and_si256(bits, _mm256_set1_epi64x(0x000fffffffffffff));
    __m256d m = (__m256d)_mm256_add_epi64(fraction, _mm256_set1_epi64x(root_half));
    __m256d s = (m - ALL(1.0)) / (m + ALL(1.0));
    __m256d z = s * s, z2 = z * z, z4 = z2 * z2;
    __m256d low = FMA(FMA(z, ALL(2. / 9), ALL(2. / 7)), z2, FMA(z, ALL(2. / 5), ALL(2. / 3)));
    __m256d high = FMA(FMA(z, ALL(2. / 17), ALL(2. / 15)), z2, FMA(z, ALL(2. / 13), ALL(2. / 11)));
    __m256d series = FMA(FMA(ALL(2. / 19), z4, high), z4, low);
    __m256d result = FMA(k, ALL(LN2_HIGH), FMA(series, s * z, FMA(k, ALL(LN2_LOW), s + s)));
    return _mm256_blendv_pd(result, ALL(-INFINITY), BELOW(x, ALL(DBL_MIN)));
}

AVX2 static void avx2_exp(double *out, const double *x, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 4)
        STORE(out + i, lane_exp(LOAD(x + i), ALL(SKREL_EXP_FLOOR)));
}

AVX2 static void avx2_log(double *out, const double *x, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 4)
        STORE(out + i, lane_log(LOAD(x + i)));
}

AVX2 static double avx2_dot(const double *a, const double *b, ptrdiff_t n)
{
    __m256d s0 = ALL(0), s1 = s0, s2 = s0, s3 = s0;
    ptrdiff_t i = 0;
    for (; i + 16 <= n; i += 16) {
        s0 = FMA(LOAD(a + i), LOAD(b + i), s0);
        s1 = FMA(LOAD(a + i + 4), LOAD(b + i + 4), s1);
        s2 = FMA(LOAD(a + i + 8), LOAD(b + i + 8), s2);
        s3 = FMA(LOAD(a + i + 12), LOAD(b + i + 12), s3);
    }
    for (; i < n; i += 4)
        s0 = FMA(LOAD(a + i), LOAD(b + i), s0);
    return lane_sum((s0 + s1) + (s2 + s3));
}

AVX2 static void avx2_dot2(double *out, const double *a, const double *b, const double *c,
                           ptrdiff_t n)
{
    __m256d b0 = ALL(0), b1 = b0, c0 = b0, c1 = b0;
    ptrdiff_t i = 0;
    for (; i + 4 < n; i += 8) {
        __m256d a0 = LOAD(a + i), a1 = LOAD(a + i + 4);
        b0 = FMA(a0, LOAD(b + i), b0);
        c0 = FMA(a0, LOAD(c + i), c0);
        b1 = FMA(a1, LOAD(b + i + 4), b1);
        c1 = FMA(a1, LOAD(c + i + 4), c1);
    }
    if (i < n) {
        b0 = FMA(LOAD(a + i), LOAD(b + i), b0);
        c0 = FMA(LOAD(a + i), LOAD(c + i), c0);
    }
    out[0] = lane_sum(b0 + b1);
    out[1] = lane_sum(c0 + c1);
}

AVX2 static void avx2_add_scaled(double *out, double scale, const double *a, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 4)
        STORE(out + i, FMA(ALL(scale), LOAD(a + i), LOAD(out + i)));
}

AVX2 static void avx2_add_products(double *out, double scale, const double *a, const double *b,
                                   ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 4)
        STORE(out + i, FMA(ALL(scale) * LOAD(a + i), LOAD(b + i), LOAD(out + i)));
}

AVX2 static double avx2_max_sum(const double *a, const double *b, ptrdiff_t n)
{
    __m256d t0 = ALL(-INFINITY), t1 = t0;
    ptrdiff_t i = 0;
    for (; i + 4 < n; i += 8) {
        t0 = _mm256_max_pd(t0, LOAD(a + i) + LOAD(b + i));
        t1 = _mm256_max_pd(t1, LOAD(a + i + 4) + LOAD(b + i + 4));
    }
    if (i < n)
        t0 = _mm256_max_pd(t0, LOAD(a + i) + LOAD(b + i));
    t0 = _mm256_max_pd(t0, t1);
    __m128d half = _mm_max_pd(_mm256_castpd256_pd128(t0), _mm256_extractf128_pd(t0, 1));
    return half[0] > half[1] ? half[0] : half[1];
}

AVX2 static double avx2_exp_sum(double *out, const double *a, const double *b, double shift,
                                double cutoff, ptrdiff_t n)
{
    __m256d total = ALL(0);
    for (ptrdiff_t i = 0; i < n; i += 4) {
        __m256d x = LOAD(a + i) + LOAD(b + i) + ALL(shift), y = ALL(0);
        if (_mm256_movemask_pd(BELOW(x, ALL(cutoff))) != 15)
            y = lane_exp(x, ALL(cutoff));
        STORE(out + i, y);
        total += y;
    }
    return lane_sum(total);
}

AVX2 static void avx2_distances(double *out, const double *rows, ptrdiff_t stride,
                                const double *centre, const double *weight, ptrdiff_t n_rows,
                                ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i += 16) {
        __m256d sums[4] = {ALL(0), ALL(0), ALL(0), ALL(0)};
        for (ptrdiff_t r = 0; r < n_rows; r++)
            for (int k = 0; k < 4; k++) {
                __m256d z = (LOAD(rows + r * stride + i + 4 * k) - ALL(centre[r])) * ALL(weight[r]);
                sums[k] = FMA(z, z, sums[k]);
            }
        for (int k = 0; k < 4; k++)
            STORE(out + i + 4 * k, sums[k]);
    }
}

AVX2 static double avx2_scatter(const double *x, const double *weight, double centre, ptrdiff_t n)
{
    __m256d sums[4] = {ALL(0), ALL(0), ALL(0), ALL(0)};
    for (ptrdiff_t i = 0; i < n; i += 16)
        for (int k = 0; k < 4; k++) {
            __m256d z = LOAD(x + i + 4 * k) - ALL(centre);
            sums[k] = FMA(z * LOAD(weight + i + 4 * k), z, sums[k]);
        }
    return lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

#undef AVX2
#undef LOAD
#undef STORE
#undef ALL
#undef FMA
#undef BELOW
