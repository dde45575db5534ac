/* The vector primitives in plain C. simd.pxd says what each one computes. */

#define PADDED(n) (((n) + 3) & ~3)

static void portable_exp(double *out, const double *x, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        out[i] = x[i] < SKREL_EXP_FLOOR ? 0.0 : exp(x[i]);
}

static void portable_log(double *out, const double *x, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        out[i] = x[i] < DBL_MIN ? -INFINITY : log(x[i]);
}

static double portable_dot(const double *a, const double *b, ptrdiff_t n)
{
    double lanes[4] = {0, 0, 0, 0};
    for (ptrdiff_t i = 0; i < n; i += 4)
        for (int k = 0; k < 4; k++)
            lanes[k] += a[i + k] * b[i + k];
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}

static void portable_dot2(double *out, const double *a, const double *b, const double *c,
                          ptrdiff_t n)
{
    out[0] = portable_dot(a, b, n);
    out[1] = portable_dot(a, c, n);
}

static void portable_add_scaled(double *out, double scale, const double *a, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        out[i] += scale * a[i];
}

static void portable_add_products(double *out, double scale, const double *a, const double *b,
                                  ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        out[i] += scale * a[i] * b[i];
}

static double portable_max_sum(const double *a, const double *b, ptrdiff_t n)
{
    double top = -INFINITY;
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        if (a[i] + b[i] > top)
            top = a[i] + b[i];
    return top;
}

static double portable_exp_sum(double *out, const double *a, const double *b, double shift,
                               double cutoff, ptrdiff_t n)
{
    double total = 0;
    for (ptrdiff_t i = 0; i < PADDED(n); i++) {
        double x = a[i] + b[i] + shift;
        out[i] = x < cutoff ? 0.0 : exp(x);
        total += out[i];
    }
    return total;
}

static void portable_distances(double *out, const double *rows, ptrdiff_t stride,
                               const double *centre, const double *weight, ptrdiff_t n_rows,
                               ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < PADDED(n); i++)
        out[i] = 0;
    for (ptrdiff_t r = 0; r < n_rows; r++)
        for (ptrdiff_t i = 0; i < PADDED(n); i++) {
            double z = (rows[r * stride + i] - centre[r]) * weight[r];
            out[i] += z * z;
        }
}

static double portable_scatter(const double *x, const double *weight, double centre, ptrdiff_t n)
{
    double lanes[4] = {0, 0, 0, 0};
    for (ptrdiff_t i = 0; i < n; i += 4)
        for (int k = 0; k < 4; k++)
            lanes[k] += weight[i + k] * (x[i + k] - centre) * (x[i + k] - centre);
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}
