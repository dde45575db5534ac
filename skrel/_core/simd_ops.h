/* The table through which kernels call the vector primitives. */

#ifndef SKREL_SIMD_OPS_H
#define SKREL_SIMD_OPS_H

#include <stddef.h>

#define SKREL_EXP_FLOOR (-700.0)

typedef struct {
    void (*exp)(double *, const double *, ptrdiff_t);
    void (*log)(double *, const double *, ptrdiff_t);
    double (*dot)(const double *, const double *, ptrdiff_t);
    void (*dot2)(double *, const double *, const double *, const double *, ptrdiff_t);
    void (*add_scaled)(double *, double, const double *, ptrdiff_t);
    void (*add_products)(double *, double, const double *, const double *, ptrdiff_t);
    double (*max_sum)(const double *, const double *, ptrdiff_t);
    double (*exp_sum)(double *, const double *, const double *, double, double, ptrdiff_t);
    void (*distances)(double *, const double *, ptrdiff_t, const double *, const double *,
                      ptrdiff_t, ptrdiff_t);
    double (*scatter)(const double *, const double *, double, ptrdiff_t);
} Ops;

#endif
