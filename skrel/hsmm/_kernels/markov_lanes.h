/* The recursions of scaled_markov.pyx for four units at once, one in each lane of AVX2. Each step
   of one unit waits on the one before, so four cost little more than one. */

#include <math.h>
#include <stddef.h>

#include "simd_ops.h"

#define LANES 4

typedef struct {
    /* Row i has the entries first[i] to first[i + 1]. */
    const ptrdiff_t *first, *other;
    const double *weight;
} LaneEdges;

typedef struct {
    ptrdiff_t n_states, n_steps;
    LaneEdges incoming, outgoing;
    double flush, trusted;
    /* By lane. A unit shorter than n_steps goes on with steps that say nothing. */
    ptrdiff_t length[LANES];
    const double *log_density[LANES], *start[LANES];
    double *posterior[LANES];
    /* -inf where the result cannot be trusted. */
    double log_likelihood[LANES];
    /* With the lane as the last axis: by step and state, by step, by state and by edge. */
    double *density, *alpha, *inverse, *ahead, *behind, *flows;
} Lanes;

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define ALL _mm256_set1_pd
#define MAX _mm256_max_pd
#define BELOW(a, b) _mm256_cmp_pd(a, b, _CMP_LT_OQ)
#define SELECT(mask, yes, no) _mm256_blendv_pd(no, yes, mask)
#define FLUSHED(x, least) _mm256_and_pd(BELOW(least, x), x)

/* A vector that may lie anywhere among doubles. */
typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));

AVX2 static inline Vector lane_lengths(const Lanes *z)
{
    return (Vector){z->length[0], z->length[1], z->length[2], z->length[3]};
}

/* Densities over each step's largest; returns the log of the product of the largest. */
AVX2 static Vector lanes_densities(Lanes *z, const Ops *ops)
{
    const ptrdiff_t n = z->n_states;
    const Vector lengths = lane_lengths(z), least = ALL(log(z->flush));
    Vector total = ALL(0), *density = (Vector *)z->density;
    for (ptrdiff_t t = 0; t < z->n_steps; t++, density += n) {
        const double *row[LANES];
        for (int k = 0; k < LANES; k++)
            row[k] = z->log_density[k] + (t < z->length[k] ? t * n : 0);
        Vector top = ALL(-INFINITY), running = BELOW(ALL(t), lengths);
        for (ptrdiff_t j = 0; j < n; j++) {
            Vector logs = {row[0][j], row[1][j], row[2][j], row[3][j]};
            top = MAX(top, density[j] = _mm256_and_pd(running, logs));
        }
        total += top;
        for (ptrdiff_t j = 0; j < n; j++)
            density[j] = SELECT(BELOW(least, density[j] - top), density[j] - top, ALL(-INFINITY));
    }
    ops->exp(z->density, z->density, LANES * z->n_steps * n);
    return total;
}

/* Returns the log of the product of the steps' totals. */
AVX2 static Vector lanes_forward(Lanes *z)
{
    const ptrdiff_t n = z->n_states;
    const LaneEdges edges = z->incoming;
    const Vector flush = ALL(z->flush), least = ALL(1 / z->trusted), *density = (Vector *)z->density;
    Vector *alpha = (Vector *)z->alpha, product = ALL(1), logs = ALL(0);
    for (ptrdiff_t t = 0; t < z->n_steps; t++, alpha += n, density += n) {
        Vector total = ALL(0);
        for (ptrdiff_t j = 0; j < n; j++) {
            Vector value = ALL(0);
            if (t == 0)
                value = (Vector){z->start[0][j], z->start[1][j], z->start[2][j], z->start[3][j]};
            else
                for (ptrdiff_t e = edges.first[j], stop = edges.first[j + 1]; e < stop; e++)
                    value += edges.weight[e] * alpha[edges.other[e] - n];
            value = FLUSHED(value, flush) * density[j];
            total += alpha[j] = FLUSHED(value, flush);
        }
        logs = SELECT(BELOW(total, least), ALL(-INFINITY), logs);
        total = SELECT(BELOW(total, least), ALL(1), total);
        Vector inverse = ((Vector *)z->inverse)[t] = 1 / total;
        for (ptrdiff_t j = 0; j < n; j++)
            alpha[j] *= inverse;
        product *= total;
        if (t == z->n_steps - 1 || _mm256_movemask_pd(BELOW(product, flush))) {
            for (int k = 0; k < LANES; k++)
                logs[k] += log(product[k]);
            product = ALL(1);
        }
    }
    return logs;
}

/* Returns the largest scaled backward variable, or one above `trusted`. */
AVX2 static Vector lanes_backward(Lanes *z)
{
    const ptrdiff_t n = z->n_states, last = z->n_steps - 1;
    const LaneEdges edges = z->outgoing;
    const Vector flush = ALL(z->flush), cap = ALL(2 * z->trusted), lengths = lane_lengths(z);
    const Vector *density = (Vector *)z->density, *inverse = (Vector *)z->inverse;
    Vector *ahead = (Vector *)z->ahead, *behind = (Vector *)z->behind, *flows = (Vector *)z->flows;
    Vector *alpha = (Vector *)z->alpha, top = inverse[last];
    for (ptrdiff_t e = 0; e < edges.first[n]; e++)
        flows[e] = ALL(0);
    for (ptrdiff_t j = 0; j < n; j++)
        behind[j] = top;
    for (ptrdiff_t t = last - 1; t >= 0; t--) {
        Vector moves = BELOW(ALL(t + 1), lengths);
        for (ptrdiff_t j = 0; j < n; j++)
            ahead[j] = MAX(behind[j] * MAX(density[(t + 1) * n + j], flush), flush);
        for (ptrdiff_t j = 0; j < n; j++) {
            Vector here = _mm256_and_pd(moves, alpha[t * n + j]), total = ALL(0);
            for (ptrdiff_t e = edges.first[j], stop = edges.first[j + 1]; e < stop; e++) {
                Vector value = ahead[edges.other[e]];
                total += MAX(ALL(edges.weight[e]), flush) * value;
                flows[e] += here * value;
            }
            total = SELECT(moves, MAX(total, flush), ALL(1));
            alpha[t * n + j] *= total;
            top = MAX(top, behind[j] = _mm256_min_pd(total * inverse[t], cap));
        }
    }
    return top;
}

AVX2 static void run_lanes(Lanes *z, const Ops *ops)
{
    Vector logs = lanes_densities(z, ops);
    logs += lanes_forward(z);
    logs = SELECT(BELOW(ALL(z->trusted), lanes_backward(z)), ALL(-INFINITY), logs);
    for (int k = 0; k < LANES; k++) {
        z->log_likelihood[k] = logs[k];
        for (ptrdiff_t i = 0, stop = z->length[k] * z->n_states; i < stop; i++)
            z->posterior[k][i] = z->alpha[LANES * i + k];
    }
}

#undef AVX2
#undef ALL
#undef MAX
#undef BELOW
#undef SELECT
#undef FLUSHED
#else
/* Never called: skrel._core.simd does not choose AVX2 here. */
#define run_lanes(z, ops) ((void)0)
#endif
