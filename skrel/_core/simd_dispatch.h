/* Builds one table per instruction set, and asks the processor which it can run. */

#include <float.h>
#include <math.h>

#include "simd_ops.h"
#include "simd_portable.h"

#define SKREL_TABLE(p)                                                                        \
    {p##_exp, p##_log, p##_dot, p##_dot2, p##_add_scaled, p##_add_products, p##_max_sum,      \
     p##_exp_sum, p##_distances, p##_scatter}

static const Ops *portable_ops(void)
{
    static const Ops table = SKREL_TABLE(portable);
    return &table;
}

#if defined(__x86_64__) && defined(__GNUC__)
#include "simd_avx2.h"

static const Ops *avx2_ops(void)
{
    static const Ops table = SKREL_TABLE(avx2);
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? &table : NULL;
}
#else
static const Ops *avx2_ops(void) { return NULL; }
#endif
